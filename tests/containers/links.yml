# Gives the link service settings of the test's, in place of deploy/settings.yaml.
services:
  link:
    volumes: ["${LINK_SETTINGS}:/etc/downrange/settings.yaml:ro"]
