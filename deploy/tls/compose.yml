# TLS to MongoDB, RabbitMQ and the gateway, which then take no plain connection:
#   docker compose -f docker-compose.yml -f deploy/tls/compose.yml up --detach
# Paths start at docker-compose.yml. Each container is given its own key and no other.

x-database: &database
  DOWNRANGE_MONGO_URL: mongodb://downrange:${DOWNRANGE_MONGO_PASSWORD:-${DOWNRANGE_PASSWORD}}@mongodb:27017/?replicaSet=downrange&tls=true
  DOWNRANGE_CA_FILE: /run/secrets/ca

x-environment: &environment
  <<: *database
  DOWNRANGE_AMQP_URL: amqps://downrange:${DOWNRANGE_PASSWORD}@rabbitmq:5672/

x-service: &service
  environment: *environment
  secrets: [ca]

services:
  mongodb:
    command:
      - mongod
      - --config=/etc/downrange/mongodb/mongod.yaml
      - --tlsMode=requireTLS
      - --tlsCertificateKeyFile=/run/secrets/mongodb
      - --tlsCAFile=/run/secrets/ca
      - --tlsAllowConnectionsWithoutCertificates
    secrets: [ca, mongodb]

  mongodb-init:
    environment: *database
    secrets: [ca]

  rabbitmq:
    volumes: ["./deploy/tls/listener.conf:/etc/rabbitmq/conf.d/60-listener.conf:ro"]
    secrets: [ca, rabbitmq]

  ingest: *service
  backfiller: *service
  planner: *service
  catalog: *service
  quota: *service
  link: *service
  alarms: *service

  gateway:
    environment:
      <<: *environment
      DOWNRANGE_TLS_CERTIFICATE: /run/secrets/gateway
      DOWNRANGE_TLS_KEY: /run/secrets/gateway
    secrets: [ca, gateway]

secrets:
  ca: {file: "${DOWNRANGE_CERTIFICATES:?set DOWNRANGE_CERTIFICATES}/ca.crt"}
  mongodb: {file: "${DOWNRANGE_CERTIFICATES}/mongodb.pem"}
  rabbitmq: {file: "${DOWNRANGE_CERTIFICATES}/rabbitmq.pem"}
  gateway: {file: "${DOWNRANGE_CERTIFICATES}/gateway.pem"}
