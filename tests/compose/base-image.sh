#!/bin/sh
# Prints the name of a base image for the Dockerfile: the official one, or, where no image can be
# pulled, one made from Debian's packages. Making it takes root and debootstrap.
set -eu

official=$(sed -n 's/^ARG BASE_IMAGE=//p' "$(dirname "$0")/../../Dockerfile")
local=tertia-base:bookworm

for image in "$official" "$local"; do
    if docker image inspect "$image" >/dev/null 2>&1; then
        echo "$image"
        exit
    fi
done
if timeout 300 docker pull "$official" >&2; then
    echo "$official"
    exit
fi

if [ "$(id -u)" != 0 ] || ! command -v debootstrap >/dev/null; then
    echo "$official cannot be pulled, and making a base image needs root and debootstrap." >&2
    exit 1
fi
echo "Making $local with debootstrap; this takes a few minutes." >&2
root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"
debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$root" \
    ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"} | tail -n 3 >&2
test -x "$root/usr/bin/python3"
rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/* "$root"/usr/share/doc

# A machine that cannot pull images often reaches its packages through a proxy with its own authority.
bundle=/etc/ssl/certs/ca-certificates.crt
cp "${SSL_CERT_FILE:-$bundle}" "$root$bundle"
tar -C "$root" -c . | docker import --change "ENV PIP_CERT=$bundle" \
    --change "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin" - "$local" >&2
echo "$local"
