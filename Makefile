# Every target sets up what it needs, under .venv* and build/. `make help` lists them.

PYTHON ?= python3
# The newest JAX, and the benchmark's peers, need a newer Python than spikemat does.
NEWEST_PYTHON ?= $(shell tools/newest_python.sh)

PY = .venv/bin/python
READY = .venv/test.installed
WHEEL = build/wheel/built
SOURCES := Cargo.toml Cargo.lock build.rs pyproject.toml \
	$(shell find src python kernels -type f -not -name '*.pyc' -not -name '*.so')
PIP = -m pip install --quiet --disable-pip-version-check

.PHONY: help demo test test-rust test-python test-newest test-random test-wheel test-install \
	lint lint-rust lint-python lint-scripts wheel docs bench
.DELETE_ON_ERROR:
.SECONDARY:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

demo: .venv/demo.installed ## Simulate the Vogels-Abbott network; FILES="EE EI IE II" names wmat files
	$(PY) -m spikemat demo $(FILES)

test: test-rust test-python ## Run the Rust and Python tests

test-rust:
	cargo test --locked --features xla

test-python: $(READY)
	$(PY) -m pytest -n auto --maxprocesses 8

test-newest: .venv-newest/newest.installed ## Run the Python tests on the newest Python and JAX
	.venv-newest/bin/python -m pytest -n auto --maxprocesses 8

ROUNDS ?= 15

test-random: $(READY) .venv-newest/newest.installed ## Check the rewrite of scan, native rules and their derivatives, on ROUNDS times as many random programs
	for env in .venv .venv-newest; do \
		SPIKEMAT_RANDOM_ROUNDS=$(ROUNDS) $$env/bin/python -m pytest -n auto --maxprocesses 8 \
			tests/rewrite tests/ops/test_native_rules.py tests/ops/test_rule_operations.py || exit 1; \
	done
	SPIKEMAT_RANDOM_ROUNDS=$(ROUNDS) PYTEST_ADDOPTS="-k 'random_rules or plastic_networks'" $(MAKE) test-emulated

test-wheel: $(WHEEL) ## Install the wheel in a new environment without Rust, and try it
	$(PY) tools/test_install.py build/wheel/*.whl

test-install: test-wheel ## The same, and from an sdist and a git URL
	rm -rf build/sdist
	$(PY) -m maturin sdist --out build/sdist
	$(PY) tools/test_install.py build/sdist/*.tar.gz git+file://localhost$(CURDIR)

lint: lint-rust lint-python lint-scripts ## Lint the Rust, the Python, the scripts and the workflow

# Nothing is linked, so the fuzz target can do without the minute that libFuzzer takes to build.
lint-rust: export CUSTOM_LIBFUZZER_PATH = $(CURDIR)/build/libunused.a
lint-rust: .venv/pyvenv.cfg
	for crate in . fuzz tests/cuda/driver; do \
		cargo fmt --manifest-path $$crate/Cargo.toml --check && \
		PYO3_PYTHON=$(abspath $(PY)) cargo clippy --manifest-path $$crate/Cargo.toml --locked \
			--target-dir target --all-targets --all-features -- -D warnings || exit 1; \
	done
	cargo clippy --locked -- -D warnings
	$(PY) tools/rust_layers.py
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps

lint-python: .venv/lint.installed
	$(PY) -m ruff format --check
	$(PY) -m ruff check
	$(PY) -m mypy
	PYTHONPATH=python .venv/bin/lint-imports --no-cache --no-logo

lint-scripts: .venv/lint.group build/conda/linters/installed
	$(LINTERS)/bin/shellcheck .ci/run tools/*.sh
	$(LINTERS)/bin/actionlint -shellcheck $(LINTERS)/bin/shellcheck .github/workflows/*.yml
	.venv/bin/zizmor --offline --quiet --persona pedantic .github/workflows

docs: .venv/docs.installed ## Build the manual as a site, in build/docs; a broken link fails it
	rm -rf build/docs docs/reference
	$(PY) -m sphinx --quiet --fail-on-warning --doctree-dir build/docs/.trees docs build/docs

bench: .venv-bench/bench.installed .venv-bench-coo/bench-coo.group ## Run the benchmarks; ONLY="operators ..." picks
	$(if $(JAX),for env in .venv-bench .venv-bench-coo; do $$env/bin/python $(PIP) "$(JAX)"; done)
	@for part in $(or $(ONLY),models advice operators rules rule_gradients online ordinary eager training procedural network first_result delays brainpy_networks busy scaling simd poisson sweep memory files edges matrices monitor); do \
		.venv-bench/bin/python benches/$$part.py || exit 1; \
	done

wheel: $(WHEEL) ## Build the wheel, in build/wheel

$(WHEEL): tools/build_wheel.py $(SOURCES) .venv/wheel.group
	$(PY) $< $(@D)
	touch $@

.venv/pyvenv.cfg:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'make needs PYTHON=python3.11 or later')"
	$(PYTHON) -m venv $(@D)
	$(PY) $(PIP) "pip>=25.1"
	mkdir -p build

.venv-%/pyvenv.cfg:
	$(NEWEST_PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP) "pip>=25.1"

# ENVIRONMENT/NAME.group installs that dependency group of pyproject.toml, and NAME.installed
# adds spikemat itself.
.SECONDEXPANSION:
%.group: pyproject.toml $$(@D)/pyvenv.cfg
	$(@D)/bin/python $(PIP) --group $(*F)
	touch $@

%.installed: %.group $(WHEEL)
	$(@D)/bin/python $(PIP) --force-reinstall --no-deps build/wheel/*.whl
	touch $@

include mk/*.mk
