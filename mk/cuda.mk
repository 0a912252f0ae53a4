.PHONY: ptx check-ptx emulator test-emulated test-cuda gpu-counts gpu-report xla-gpu-compile

CUDA_TOOLKIT = build/cuda/toolkit
CUDA_PLUGIN = build/cuda/plugins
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

emulator: $(READY) $(CUDA_TOOLKIT)/installed
	cargo build $(CUDA_DRIVER) --release --locked

test-emulated: emulator
	$(PY) -m pytest -p cuda.emulator -n 2 -m "operators or emulated"

# The tests on four devices read the compiled program, so they need XLA's default passes.
test-cuda: check-ptx test-emulated ## Run the operator tests on an emulated GPU, and on a real one if any
	XLA_FLAGS= $(PY) -m pytest -p cuda.emulator -n 2 tests/sharding/four_devices.py -k "not explicit and not large"
	if $(PY) -c "import jax; exit(jax.default_backend() != 'gpu')"; then \
		$(PY) -m pytest -m operators; fi

gpu-counts: emulator ## Count launches and memory transactions on the emulated GPU; ONLY="stdp ..." picks
	$(PY) benches/gpu_counts.py $(ONLY)

gpu-report: ## On a real GPU, run the checks and the benchmarks, and write build/gpu-report.md
	@$(PYTHON) benches/gpu_report.py build/gpu-report.md --jax "$(or $(JAX),jax[cuda12])"

xla-gpu-compile: $(READY) .venv-between/between.installed .venv-newest/newest.installed ## Compile calls and whole models for an H100 with three JAXes; fetches 1.5 GB
	for python in .venv/bin/python .venv-between/bin/python .venv-newest/bin/python; do \
		version=$$($$python -c "import jaxlib; print(jaxlib.__version__)"); \
		test -d $(CUDA_PLUGIN)/$$version || $$python $(PIP) --no-deps --target $(CUDA_PLUGIN)/$$version \
			jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version \
			"nvidia-cuda-nvcc==13.*" "nvidia-nvvm==13.*" || exit; \
		for option in --plugin-first --steps; do \
			$$python tests/cuda/xla_compile.py $(CUDA_PLUGIN)/$$version $$option || exit; \
		done; \
	done
