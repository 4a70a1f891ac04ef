#!/bin/bash
# Puts the hash of DOWNRANGE_PASSWORD into the definitions, so that each start sets the password.
# printf is built into the shell, so the password is in no command line.
set -euo pipefail

salt=$(head -c 3 /dev/urandom | base64)
hash=$({
    printf %s "$salt"
    printf %s "$salt$DOWNRANGE_PASSWORD" | openssl dgst -sha256 -binary
} | base64)
definitions=$(</etc/downrange/rabbitmq/definitions.json)
(umask 077 && printf '%s\n' "${definitions/PASSWORD_HASH/$hash}" >/var/lib/rabbitmq/definitions.json)
unset DOWNRANGE_PASSWORD
exec docker-entrypoint.sh "$@"
