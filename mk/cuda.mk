.PHONY: ptx check-ptx test-cuda gpu-counts gpu-report xla-gpu-compile

CUDA_TOOLKIT = build/cuda/toolkit
CUDA_PLUGIN = build/cuda/xla
CUDA_DRIVER = --manifest-path tests/cuda/driver/Cargo.toml --target-dir build/cuda/driver
CUDA_INSTALL = $(PY) $(PIP) --no-deps --target

$(CUDA_TOOLKIT)/installed: kernels/requirements.txt | .venv/pyvenv.cfg
	rm -rf $(@D)
	$(CUDA_INSTALL) $(@D) --requirement $<
	touch $@

ptx: $(CUDA_TOOLKIT)/installed ## Compile kernels/*.cu to the committed PTX; needs no GPU
	$(PY) kernels/build.py $(CUDA_TOOLKIT)

check-ptx: $(CUDA_TOOLKIT)/installed ## Compare the PTX with its sources, and assemble it
	$(PY) kernels/build.py $(CUDA_TOOLKIT) --check

# The tests on four devices read the compiled program, so they need XLA's default passes.
test-cuda: $(READY) check-ptx ## Run the operator tests on an emulated GPU, and on a real one if any
	cargo build $(CUDA_DRIVER) --release --locked
	$(PY) -m pytest -p cuda.emulator -n 2 -m "operators or emulated"
	XLA_FLAGS= $(PY) -m pytest -p cuda.emulator -n 2 tests/sharding/four_devices.py -k "not explicit and not large"
	if $(PY) -c "import jax; exit(jax.default_backend() != 'gpu')"; then \
		$(PY) -m pytest -m operators; fi

gpu-counts: $(READY) ## Count launches and memory transactions on the emulated GPU; ONLY="stdp ..." picks
	cargo build $(CUDA_DRIVER) --release --locked
	$(PY) benches/gpu_counts.py $(ONLY)

gpu-report: ## On a real GPU, run the checks and the benchmarks, and write build/gpu-report.md
	@$(PYTHON) benches/gpu_report.py build/gpu-report.md $(if $(JAX),--jax "$(JAX)")

xla-gpu-compile: $(READY) $(CUDA_TOOLKIT)/installed ## Compile for an A100 with XLA; fetches 450 MB
	version=$$($(PY) -c "import jaxlib; print(jaxlib.__version__)"); \
	test -d $(CUDA_PLUGIN)/$$version || $(CUDA_INSTALL) $(CUDA_PLUGIN)/$$version \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version; \
	for order in "" --plugin-first; do \
		$(PY) tests/cuda/xla_compile.py $(CUDA_PLUGIN)/$$version $(CUDA_TOOLKIT) $$order || exit; \
	done
