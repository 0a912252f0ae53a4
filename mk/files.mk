.PHONY: fuzz

FUZZ_SECONDS ?= 600
FUZZ_HOST = $(shell rustc --print host-tuple)
# The coverage that libFuzzer steers by. The parser has no unsafe code, so it needs no sanitizer,
# and with that no nightly compiler. Naming the target keeps the flags from build scripts.
FUZZ_FLAGS = --cfg fuzzing -Cpasses=sancov-module $(addprefix -Cllvm-args=-sanitizer-coverage-, \
	level=4 inline-8bit-counters pc-table trace-compares)

fuzz: ## Fuzz the wmat reader and writer for FUZZ_SECONDS; needs a C++ compiler
	mkdir -p fuzz/corpus fuzz/artifacts
	cd fuzz && RUSTFLAGS="$(FUZZ_FLAGS)" SPIKEMAT_NUM_THREADS=1 \
		cargo run --release --target $(FUZZ_HOST) -- corpus seeds -dict=wmat.dict \
		-artifact_prefix=artifacts/ -max_total_time=$(FUZZ_SECONDS) -max_len=2048 -timeout=20
