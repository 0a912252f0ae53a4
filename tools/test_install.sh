#!/usr/bin/env bash
# Installs spikemat as users do, outside the checkout, and runs the demo from each installation.
# Usage: test_install.sh PYTHON, where PYTHON has maturin and the wheel is in build/wheel.
set -euo pipefail
project=$PWD work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$1" -m maturin sdist --out "$work"
"$1" -m venv "$work/venv"
cd "$work"
for source in "$project"/build/wheel/*.whl "$work"/*.tar.gz "git+file://$project"; do
    echo "== $source"
    venv/bin/pip install --quiet --no-cache-dir "$source" matplotlib
    venv/bin/spikemat demo --seconds 1
    test -s raster.png
    rm raster.png
    venv/bin/pip uninstall --quiet --yes spikemat
done
