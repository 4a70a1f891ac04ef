# Only the broker and the gateway are published, and on loopback alone.
name: downrange

x-service: &service
  build: {context: ., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  stop_grace_period: 15s
  environment:
    DOWNRANGE_AMQP_URL: amqp://downrange:${DOWNRANGE_PASSWORD:?set DOWNRANGE_PASSWORD}@rabbitmq/
    DOWNRANGE_MONGO_URL: mongodb://mongodb/?replicaSet=downrange
    DOWNRANGE_TOKEN: ${DOWNRANGE_TOKEN:?set DOWNRANGE_TOKEN}
    DOWNRANGE_CONFIG: /etc/downrange/settings.yaml
  volumes: ["./deploy/settings.yaml:/etc/downrange/settings.yaml:ro"]
  networks: [default, database]
  depends_on:
    mongodb: {condition: service_healthy}
    rabbitmq: {condition: service_healthy}

services:
  mongodb:
    image: mongo:8.0
    command: [--replSet, downrange, --bind_ip_all]
    restart: unless-stopped
    volumes: ["mongodb:/data/db"]
    networks: [database]
    healthcheck:
      test:
        - CMD
        - mongosh
        - --quiet
        - --eval
        - >-
          try { rs.initiate({_id: "downrange", members: [{_id: 0, host: "mongodb:27017"}]}) } catch {};
          quit(db.hello().isWritablePrimary ? 0 : 1)
      interval: 5s
      retries: 20

  rabbitmq:
    image: rabbitmq:4.1
    # Its data is filed under the host's name.
    hostname: rabbitmq
    restart: unless-stopped
    environment:
      RABBITMQ_DEFAULT_USER: downrange
      RABBITMQ_DEFAULT_PASS: ${DOWNRANGE_PASSWORD:?set DOWNRANGE_PASSWORD}
    volumes: ["rabbitmq:/var/lib/rabbitmq"]
    ports: ["127.0.0.1:5672:5672"]
    healthcheck:
      test: [CMD, bash, -c, "</dev/tcp/localhost/5672"]
      interval: 5s
      retries: 20

  ingest:
    <<: *service
    command: [serve, ingest]

  backfiller:
    <<: *service
    command: [serve, backfiller]

  planner:
    <<: *service
    command: [serve, planner]

  catalog:
    <<: *service
    command: [serve, catalog]
    # A vehicle's products go into products/N here.
    volumes:
      - ./deploy/settings.yaml:/etc/downrange/settings.yaml:ro
      - products:/home/downrange/products

  quota:
    <<: *service
    command: [serve, quota]

  gateway:
    <<: *service
    command: [serve, gateway]
    ports: ["127.0.0.1:8080:8080"]

networks:
  database: {internal: true}

volumes:
  products:
  mongodb:
  rabbitmq:
