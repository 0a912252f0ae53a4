#!/usr/bin/env bash
# Installs the given Debian packages if any is missing, which needs root.
set -euo pipefail
if ! dpkg --status "$@" > /dev/null 2>&1; then
    apt-get -qq update
    DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "$@"
fi
