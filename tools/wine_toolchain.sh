#!/usr/bin/env bash
# Makes, in the given folder, what Debian 12's Wine lacks for running Rust's programs.
set -euo pipefail
mkdir -p "$1"
cd "$1"

# Rust takes its random numbers from a library that is newer than Wine 8.
x86_64-w64-mingw32-gcc -shared -o bcryptprimitives.dll -x c - -ladvapi32 <<'C'
#include <windows.h>
#include <ntsecapi.h>
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE bytes, SIZE_T count) {
    return RtlGenRandom(bytes, count);
}
C
