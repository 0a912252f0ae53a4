.PHONY: fuzz

FUZZ_SECONDS ?= 600
FUZZ_HOST = $(shell rustc --print host-tuple)
# The coverage that libFuzzer steers by. The parsers have no unsafe code, so they need no sanitizer,
# and with that no nightly compiler. Naming the target keeps the flags from build scripts.
FUZZ_FLAGS = --cfg fuzzing -Cpasses=sancov-module $(addprefix -Cllvm-args=-sanitizer-coverage-, \
	level=4 inline-8bit-counters pc-table trace-compares)

fuzz: $(READY) ## Fuzz each parser for FUZZ_SECONDS; needs a C++ compiler
	mkdir -p fuzz/corpus/wmat fuzz/corpus/table fuzz/artifacts
	cd fuzz && for parser in wmat table; do \
		RUSTFLAGS="$(FUZZ_FLAGS)" SPIKEMAT_NUM_THREADS=1 \
		cargo run --release --target $(FUZZ_HOST) --bin $$parser -- corpus/$$parser seeds \
			-dict=words.dict -artifact_prefix=artifacts/ -max_total_time=$(FUZZ_SECONDS) \
			-max_len=2048 -timeout=20 || exit 1; \
	done
	SPIKEMAT_FUZZ_ROUNDS=$(FUZZ_SECONDS)000 $(PY) -m pytest tests/io -k is_refused_or
