#!/usr/bin/env bash
# Prints src/xla/sys.rs: bindgen's output for the XLA FFI header of the oldest supported jaxlib.
# Usage: xla_bindings.sh PYTHON FOLDER, where the tools are installed in FOLDER.
set -euo pipefail
python=$1 tools=$2
[ -d "$tools/python" ] || "$python" -m pip install --quiet --no-deps --no-compile \
    --target "$tools/python" jaxlib==0.10.2 libclang==18.1.1 >&2
[ -x "$tools/bin/bindgen" ] || CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --debug --locked \
    --no-default-features --features runtime --root "$tools" bindgen-cli@0.72.1 >&2
LIBCLANG_PATH="$tools/python/clang/native" "$tools/bin/bindgen" \
    "$tools/python/jaxlib/include/xla/ffi/api/c_api.h" \
    --allowlist-type 'XLA_FFI_(CallFrame|Buffer|Scalar|Metadata_Extension|Handler_TraitsBits)' \
    --allowlist-var 'XLA_FFI_API_M(AJ|IN)OR' \
    --no-doc-comments --no-layout-tests --no-prepend-enum-name --no-derive-debug \
    --rust-edition 2024 --rust-target 1.85 --formatter none \
    -- -isystem "$(cc -print-file-name=include)" |
    rustfmt --edition 2024
