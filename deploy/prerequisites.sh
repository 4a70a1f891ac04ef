#!/bin/sh
# Installs the system packages that are missing, and says so first.
#   prerequisites.sh python PYTHON    a Python that can make a virtual environment
#   prerequisites.sh servers          the local stack's servers, where conda-forge is out of reach
#   prerequisites.sh browser          Chromium, for the tests of the console
#   prerequisites.sh npm              npm, which fetches Open MCT for the slow tests
#   prerequisites.sh containers       Podman and debootstrap, for `make containers`
set -eu

install() {
    if ! command -v apt-get >/dev/null; then
        echo "Downrange needs $*. Install that with your package manager, and run make again." >&2
        return 1
    fi
    echo "Installing $* with apt-get, because Downrange needs it and it is missing." >&2
    as_root=""
    [ "$(id -u)" = 0 ] || as_root=sudo
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

has_library() {
    PATH="$PATH:/sbin" ldconfig -p | grep -qF "$1"
}

case "$1" in
python)
    "$2" -c 'import ensurepip' 2>/dev/null || install python3 python3-venv
    "$2" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
        echo "Downrange needs Python 3.11 or newer. Name one: make PYTHON=python3.12" >&2
        exit 1
    }
    ;;
servers)
    # Elsewhere `downrange up` names what is missing, and the tests can use containers.
    command -v apt-get >/dev/null || exit 0
    if [ -z "${DOWNRANGE_AMQP_URL:-}" ] && [ ! -x /usr/lib/rabbitmq/bin/rabbitmq-server ] &&
        ! command -v rabbitmq-server >/dev/null; then
        install rabbitmq-server
    fi
    # The mongod of the extra `old-mongodb` links to it.
    has_library libcurl.so.4 || install libcurl4
    ;;
browser)
    command -v chromium >/dev/null || command -v chromium-browser >/dev/null ||
        command -v google-chrome >/dev/null || install chromium
    # The driver that comes with Playwright links to it.
    ! command -v apt-get >/dev/null || has_library libatomic.so.1 || install libatomic1
    ;;
npm)
    command -v npm >/dev/null || install npm
    ;;
containers)
    for program in podman runc catatonit iptables debootstrap aardvark-dns; do
        PATH="$PATH:/usr/sbin:/usr/lib/podman:/usr/libexec/podman" command -v $program >/dev/null ||
            install podman runc catatonit iptables debootstrap aardvark-dns netavark
    done
    ;;
esac
