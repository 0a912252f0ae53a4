.PHONY: test-arm

ARM = build/arm
ARM_TARGET = aarch64-unknown-linux-gnu

$(ARM)/installed: tools/arm_toolchain.sh
	$< $(@D)
	touch $@

# Emulation is slow, so the property tests get few cases.
test-arm: export RUSTC = /usr/bin/rustc
test-arm: export PROPTEST_CASES = 12
test-arm: export CARGO_PROFILE_DEV_DEBUG = false
test-arm: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER = aarch64-linux-gnu-gcc
test-arm: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER = qemu-aarch64 -L /usr/aarch64-linux-gnu
test-arm: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS = --sysroot $(abspath $(ARM))/usr
test-arm: $(ARM)/installed ## Run the kernels' tests for aarch64 under QEMU; needs Debian 12
	cargo test --locked --lib --features xla --target $(ARM_TARGET) --target-dir $(ARM)/target -- \
		cpu:: threads:: xla:: builder::
