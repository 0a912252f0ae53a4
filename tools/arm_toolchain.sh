#!/usr/bin/env bash
# Sets up cross-compiling for aarch64 from Debian 12's packages. The programs are installed if they
# are missing, which needs root. Arm's standard library is only unpacked, into the given folder.
set -euo pipefail
mkdir -p "$1/lists/partial"
cd "$1"

programs=(rustc-web gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user)
if ! dpkg --status "${programs[@]}" > /dev/null 2>&1; then
    apt-get -qq update
    DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "${programs[@]}"
fi

# A standard library suits only the compiler that built it.
version=$(dpkg-query --show --showformat '${Version}' rustc-web)
arm=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::Cache="$PWD"
    -o Dir::State::Lists="$PWD/lists" -o Dir::State::status=/dev/null)
"${arm[@]}" update
"${arm[@]}" download "libstd-rust-web-dev=$version"
dpkg --extract libstd-rust-web-dev_*.deb .
rm -r lists ./*.deb
