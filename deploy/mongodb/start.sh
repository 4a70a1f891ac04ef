#!/bin/bash
# A replica set with authentication needs a key file. One member shares it with nobody, so it is
# made anew each time. The image's entry point gives it to the server's user.
set -euo pipefail

(umask 077 && head -c 48 /dev/urandom | base64 >/data/configdb/key)
exec docker-entrypoint.sh "$@" --bind_ip 0.0.0.0
