#!/bin/sh
# Makes a private CA in FOLDER, unless it has one, and new certificates for the three servers.
#   certificates.sh FOLDER [NAME]...    a NAME is a host name or an address that clients use
set -eu

if [ $# -eq 0 ]; then
    echo "Usage: certificates.sh FOLDER [NAME]..." >&2
    exit 2
fi
folder=$1
shift
names=DNS:localhost,IP:127.0.0.1
for name; do
    case $name in
    "" | *[!A-Za-z0-9.:*-]*)
        echo "'$name' is neither a host name nor an address." >&2
        exit 2
        ;;
    *:*) names="$names,IP:$name" ;;
    *[!0-9.]*) names="$names,DNS:$name" ;;
    *) names="$names,IP:$name" ;;
    esac
done

umask 077
mkdir -p -- "$folder"
chmod 700 -- "$folder"
cd -- "$folder"

certify() {
    # Without the system's configuration, a certificate has only the extensions named here.
    said=$(openssl req -config /dev/null -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
        -noenc -addext subjectKeyIdentifier=hash "$@" 2>&1) || {
        echo "$said" >&2
        exit 1
    }
}

[ -e ca.crt ] || certify -days 3650 -subj "/CN=Downrange CA" -keyout ca.key -out ca.crt \
    -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign

for server in mongodb rabbitmq gateway; do
    # mongod is also a client of itself.
    certify -days 825 -subj "/O=Downrange/CN=$server" -CA ca.crt -CAkey ca.key \
        -keyout new.key -out new.crt -addext authorityKeyIdentifier=keyid \
        -addext "subjectAltName=DNS:$server,$names" -addext extendedKeyUsage=serverAuth,clientAuth
    cat new.crt new.key >"$server.pem"
    rm new.crt new.key
done
# The containers read them as users of their own. On the host, the folder keeps others out.
chmod 644 ca.crt mongodb.pem rabbitmq.pem gateway.pem
echo "The certificates are in $PWD. Clients need ca.crt alone."
