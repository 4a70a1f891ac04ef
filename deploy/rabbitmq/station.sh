#!/bin/bash
# Adds an account that may only send what a station or a link sends: telemetry, files and the link's
# status. The password comes on standard input.
#   station.sh [--commands] NAME [KEYS]
# KEYS is a regular expression for telemetry's routing keys, as '(realtime|dump)\.(7|8)'. Its end
# names the vehicles for all else. With --commands, a link may also receive their commands.
set -euo pipefail

commands=
if [[ ${1:-} == --commands ]]; then
    commands=yes
    shift
fi
if [[ $# -lt 1 || $# -gt 2 || $1 == -* || ${2:-} == --* ]]; then
    echo "Usage: station.sh [--commands] NAME [KEYS] < PASSWORD_FILE" >&2
    exit 2
fi
name=$1
keys=${2:-.*}
vehicles=
ending='\\\.([0-9]+|\([0-9]+(\|[0-9]+)*\))$'
if [[ $# -eq 1 ]]; then
    vehicles='[0-9]+'
elif [[ $keys =~ $ending ]]; then
    vehicles=${BASH_REMATCH[1]}
elif [[ $commands ]]; then
    echo "With --commands, KEYS must end in the vehicles, as in 'realtime\.(7|8)'." >&2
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
printf '%s\n' "$password" | rabbitmqctl add_user "$name" >/dev/null
rabbitmqctl --silent set_topic_permissions "$name" downrange.telemetry "^($keys)\$" '^$'
# It may make and read a queue that the broker names, for answers. To bind one takes more.
write='downrange\.telemetry$'
read='amq\.gen-'
if [[ $vehicles ]]; then
    # A file packet goes to `downlink.own` when a subscriber's full queue has refused it.
    for exchange in downlink downlink.own links; do
        rabbitmqctl --silent set_topic_permissions "$name" "downrange.$exchange" "^$vehicles\$" '^$'
    done
    write='downrange\.(telemetry|downlink|downlink\.own|links)$'
fi
if [[ $commands ]]; then
    rabbitmqctl --silent set_topic_permissions "$name" downrange.uplink '^$' "^$vehicles\\.[0-9a-f]+\$"
    write+='|amq\.gen-'
    read+='|downrange\.uplink$'
fi
# Permissions come last: until then the account can do nothing.
rabbitmqctl --silent set_permissions "$name" '^amq\.gen-' "^($write)" "^($read)"
echo "$name may publish to downrange.telemetry."
if [[ $vehicles ]]; then
    echo "It may run a link, which sends files and its status${commands:+, and receives commands}."
else
    echo "It may not run a link, because KEYS does not end in vehicles, as '\.(7|8)' does."
fi
