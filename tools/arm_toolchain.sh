#!/usr/bin/env bash
# Unpacks the standard library for aarch64 of Debian's rustc-web into the given folder.
set -euo pipefail
mkdir -p "$1/lists/partial"
cd "$1"

# A standard library suits only the compiler that built it.
version=$(dpkg-query --show --showformat '${Version}' rustc-web)
arm=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::Cache="$PWD"
    -o Dir::State::Lists="$PWD/lists" -o Dir::State::status=/dev/null)
"${arm[@]}" update
"${arm[@]}" download "libstd-rust-web-dev=$version"
dpkg --extract libstd-rust-web-dev_*.deb .
rm -r lists ./*.deb
