# Inside a container, loopback is out of everyone's reach.
gateway:
  host: 0.0.0.0
  port: 8080
  # Where a browser gets Open MCT from: see docs/openmct.md.
  # origins: ["https://mct.example.org"]

# Whoever reaches a link's port can send it data: see docs/links.md.
# links:
#   flatsat: {vehicle: 1, listen: "tcp://0.0.0.0:50000", framing: tm, uplink: true}
