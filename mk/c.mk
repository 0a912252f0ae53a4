# The C ABI that spikemat exports, and that of XLA which it uses.

.PHONY: c-library bindings check-bindings build/bindings/sys.rs

C_PROFILE ?= release
C_FEATURES ?= cuda
C_LIBRARY = libspikemat.$(if $(filter Darwin,$(shell uname)),dylib,so)

c-library: ## Build the C header and the shared library of XLA's handlers into build/c; needs no Python
	cargo rustc --locked --profile $(C_PROFILE) --lib --features $(C_FEATURES) --crate-type cdylib
	mkdir -p build/c/lib build/c/include
	cp $(or $(CARGO_TARGET_DIR),target)/$(C_PROFILE:dev=debug)/$(C_LIBRARY) build/c/lib/
	cp python/spikemat/include/spikemat.h build/c/include/

# third_party holds a copy of this header from the oldest supported jaxlib, which the tests pin.
XLA_HEADER = xla/ffi/api/c_api.h
JAXLIB_HEADER = "$$($(PY) -c 'import jaxlib; print(*jaxlib.__path__)')/include/$(XLA_HEADER)"

bindings: .venv/test.group ## Regenerate src/xla/sys.rs
	cp $(JAXLIB_HEADER) third_party/$(XLA_HEADER)
	$(MAKE) build/bindings/sys.rs
	cp build/bindings/sys.rs src/xla/sys.rs

check-bindings: .venv/test.group build/bindings/sys.rs
	diff -u third_party/$(XLA_HEADER) $(JAXLIB_HEADER)
	diff -u src/xla/sys.rs build/bindings/sys.rs

build/bindings/installed: | .venv/pyvenv.cfg
	$(PY) $(PIP) --no-deps --upgrade --target $(@D) libclang==18.1.1
	touch $@

# Cargo compiles bindgen again if these change, so linting sets them too, though it needs no libclang.
lint-rust build/bindings/sys.rs: export LIBCLANG_PATH = $(abspath build/bindings/clang/native)
lint-rust build/bindings/sys.rs: export BINDGEN_EXTRA_CLANG_ARGS = -isystem $(shell $(CC) -print-file-name=include)

# `make lint` has built the dependencies for these features. The lines are wide enough for one layout
# test each.
build/bindings/sys.rs: export PYO3_PYTHON = $(abspath $(PY))
build/bindings/sys.rs: build/bindings/installed
	SPIKEMAT_BINDINGS=$@ cargo check --locked --all-features
	rustfmt --edition 2024 --config max_width=180 $@
