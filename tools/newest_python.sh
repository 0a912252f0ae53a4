#!/usr/bin/env bash
# Prints the path of the newest Python, 3.12 or later, that is on PATH or that pyenv has.
for minor in 14 13 12; do
    for python in "python3.$minor" "${PYENV_ROOT:-$HOME/.pyenv}/versions/3.$minor".*/bin/python; do
        "$python" -c 'import sys; print(sys.executable)' 2>/dev/null && exit
    done
done
echo "this needs Python 3.12 or later: name one with NEWEST_PYTHON=..." >&2
echo false
