#!/bin/bash
# Adds an account that may only publish telemetry. The password comes on standard input.
#   station.sh NAME [KEYS]    KEYS is a regular expression for the routing keys that it may use
set -euo pipefail

if [[ $# -lt 1 || $# -gt 2 || $1 == -* ]]; then
    echo "Usage: station.sh NAME [KEYS] < PASSWORD_FILE" >&2
    exit 2
fi
# Without the line end that an editor or `echo` adds.
password=$(tr -d '\r\n')
if [[ ! $password =~ ^[A-Za-z0-9._~-]{12,}$ ]]; then
    echo "Give a password on standard input: 12 or more letters, digits or any of . _ ~ -" >&2
    exit 2
fi

# This fails for a name that exists, so no other account loses its rights.
# With any option, RabbitMQ 4 would wait for the password for ever, and not read it.
printf '%s\n' "$password" | rabbitmqctl add_user "$1" >/dev/null
# Permissions come last: until then the account can do nothing.
rabbitmqctl --silent set_topic_permissions "$1" downrange.telemetry "^(${2:-.*})\$" '^$'
# It may make and read a queue that the broker names, for ingest's answers. To bind one takes more.
rabbitmqctl --silent set_permissions "$1" '^amq\.gen-' '^downrange\.telemetry$' '^amq\.gen-'
echo "$1 may publish to downrange.telemetry."
