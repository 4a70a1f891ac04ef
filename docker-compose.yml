# Only the broker and the gateway are published, and on loopback unless DOWNRANGE_BIND is set.
# docs/deploying.md lists the variables.
name: downrange

x-container: &container
  restart: unless-stopped
  # A service finishes the messages in hand, for up to 25 s.
  stop_grace_period: 30s
  # Bounded, and in a form that Podman knows too.
  logging: {driver: json-file, options: {max-size: 20m, max-file: "5"}}

x-image: &image
  <<: *container
  image: downrange:local
  # The gateway builds it. The name is no registry's.
  pull_policy: never
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-database: &database
  DOWNRANGE_MONGO_URL: mongodb://downrange:${DOWNRANGE_MONGO_PASSWORD:-${DOWNRANGE_PASSWORD}}@mongodb:27017/?replicaSet=downrange

x-environment: &environment
  <<: *database
  DOWNRANGE_AMQP_URL: amqp://downrange:${DOWNRANGE_PASSWORD:?set DOWNRANGE_PASSWORD}@rabbitmq:5672/
  DOWNRANGE_CONFIG: /etc/downrange/settings.yaml
  DOWNRANGE_MONITOR: 0.0.0.0:9464

x-service: &service
  <<: *image
  environment: *environment
  volumes:
    - &settings ./deploy/settings.yaml:/etc/downrange/settings.yaml:ro
  networks: [default, database]
  depends_on:
    mongodb-init: {condition: service_completed_successfully}
    rabbitmq: {condition: service_healthy}
  healthcheck:
    # One line for a shell, because Podman 4 splits the arguments of a list at their spaces.
    test: >-
      python -c 'import http.client, sys;
      monitor = http.client.HTTPConnection("127.0.0.1:9464");
      monitor.request("GET", "/readyz");
      sys.exit(monitor.getresponse().status != 200)'
    interval: 10s
    timeout: 8s
    start_period: 60s

services:
  mongodb:
    <<: *container
    image: mongo:${DOWNRANGE_MONGO_VERSION:-8.0.30}
    entrypoint: [bash, /etc/downrange/mongodb/start.sh]
    command: [mongod, --config, /etc/downrange/mongodb/mongod.yaml]
    environment:
      # The image sets 0, with which MongoDB 8 may crash or refuse to start from Linux 6.19 on.
      GLIBC_TUNABLES: glibc.pthread.rseq=1
    volumes:
      - ./deploy/mongodb:/etc/downrange/mongodb:ro
      - mongodb:/data/db
    networks: [database]
    ulimits: {nofile: 64000}
    healthcheck:
      test: [CMD, bash, -c, "</dev/tcp/127.0.0.1/27017"]
      interval: 5s
      start_period: 10m

  # Ends once MongoDB is primary and has its user. Only loopback may create the first user.
  mongodb-init:
    <<: *image
    restart: "no"
    command: [init-mongodb]
    environment: *database
    network_mode: service:mongodb
    depends_on:
      mongodb: {condition: service_healthy}

  rabbitmq:
    <<: *container
    # The default opens our releases' volumes. A new deployment picks a newer series.
    image: rabbitmq:${DOWNRANGE_RABBITMQ_VERSION:-4.2.9}
    # Its data is filed under the host's name.
    hostname: rabbitmq
    entrypoint: [bash, /etc/downrange/rabbitmq/start.sh]
    command: [rabbitmq-server]
    environment:
      DOWNRANGE_PASSWORD: ${DOWNRANGE_PASSWORD:?set DOWNRANGE_PASSWORD}
    volumes:
      - ./deploy/rabbitmq:/etc/downrange/rabbitmq:ro
      - ./deploy/rabbitmq/rabbitmq.conf:/etc/rabbitmq/conf.d/50-downrange.conf:ro
      - ./deploy/rabbitmq/listener.conf:/etc/rabbitmq/conf.d/60-listener.conf:ro
      - ./deploy/rabbitmq/advanced.config:/etc/rabbitmq/advanced.config:ro
      - rabbitmq:/var/lib/rabbitmq
    ports: ["${DOWNRANGE_BIND:-127.0.0.1}:${DOWNRANGE_AMQP_PORT:-5672}:5672"]
    ulimits: {nofile: 64000}
    healthcheck:
      # It listens only once it has recovered its queues.
      test: [CMD, bash, -c, "</dev/tcp/127.0.0.1/5672"]
      interval: 5s
      start_period: 10m

  ingest:
    <<: *service
    command: [serve, ingest]
    deploy: {replicas: "${DOWNRANGE_INGEST_REPLICAS:-1}"}

  backfiller:
    <<: *service
    command: [serve, backfiller]
    deploy: {replicas: "${DOWNRANGE_BACKFILLER_REPLICAS:-1}"}

  planner:
    <<: *service
    command: [serve, planner]
    deploy: {replicas: "${DOWNRANGE_PLANNER_REPLICAS:-1}"}

  catalog:
    <<: *service
    command: [serve, catalog]
    deploy: {replicas: "${DOWNRANGE_CATALOG_REPLICAS:-1}"}
    volumes:
      - *settings
      # A vehicle's products go into products/N here.
      - products:/home/downrange/products

  quota:
    <<: *service
    command: [serve, quota]
    deploy: {replicas: "${DOWNRANGE_QUOTA_REPLICAS:-1}"}

  alarms:
    <<: *service
    command: [serve, alarms]
    deploy: {replicas: "${DOWNRANGE_ALARMS_REPLICAS:-1}"}

  # It runs the `links:` of the settings, and deploy/link/compose.yml publishes a port for one.
  # A second replica stands by, because the first holds each link's spool.
  link:
    <<: *service
    command: [serve, link]
    deploy: {replicas: "${DOWNRANGE_LINK_REPLICAS:-1}"}
    volumes:
      - *settings
      - spool:/home/downrange/spool

  gateway:
    <<: *service
    build: {context: ., dockerfile: deploy/Dockerfile}
    pull_policy: build
    command: [serve, gateway]
    deploy: {replicas: "${DOWNRANGE_GATEWAY_REPLICAS:-1}"}
    environment:
      <<: *environment
      DOWNRANGE_TOKEN: ${DOWNRANGE_TOKEN:?set DOWNRANGE_TOKEN}
      DOWNRANGE_READ_TOKEN: ${DOWNRANGE_READ_TOKEN:-}
    # Replicas need a port each: give a range, as 8080-8081.
    ports: ["${DOWNRANGE_BIND:-127.0.0.1}:${DOWNRANGE_HTTP_PORT:-8080}:8080"]

networks:
  database: {internal: true}

volumes:
  products:
  spool:
  mongodb:
  rabbitmq:
