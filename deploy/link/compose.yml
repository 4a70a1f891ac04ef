# Publishes a port for the link in deploy/settings.yaml that listens on 0.0.0.0:50000:
#   docker compose -f docker-compose.yml -f deploy/link/compose.yml up --detach
# Whoever reaches it can send data, so it is on loopback unless DOWNRANGE_LINK_BIND is set.
services:
  link:
    ports:
      - "${DOWNRANGE_LINK_BIND:-127.0.0.1}:${DOWNRANGE_LINK_PORT:-50000}:50000/tcp"
      - "${DOWNRANGE_LINK_BIND:-127.0.0.1}:${DOWNRANGE_LINK_PORT:-50000}:50000/udp"
