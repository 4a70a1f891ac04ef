# Inside a container, loopback is out of everyone's reach.
gateway:
  host: 0.0.0.0
  port: 8080
