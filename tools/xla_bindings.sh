#!/usr/bin/env bash
# Prints src/xla/sys.rs: bindgen's output for the XLA FFI header of the installed jaxlib.
# Usage: xla_bindings.sh PYTHON BINDGEN
set -euo pipefail
include=$("$1" -c 'import jax.ffi; print(jax.ffi.include_dir())')
"$2" "$include/xla/ffi/api/c_api.h" \
    --allowlist-type 'XLA_FFI_(CallFrame|Buffer|Scalar|Metadata_Extension|Handler_TraitsBits)' \
    --allowlist-var 'XLA_FFI_API_M(AJ|IN)OR' \
    --no-doc-comments --no-layout-tests --no-prepend-enum-name --no-derive-debug \
    --rust-edition 2024 --rust-target 1.85 --formatter none |
    rustfmt --edition 2024
