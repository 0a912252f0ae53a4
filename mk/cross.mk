# Other platforms, with Debian 12's compiler. It has a standard library for Arm Linux. Those for
# Windows and macOS are built from its sources, which takes a flag that is not yet stable.

.PHONY: cross-toolchain test-arm check-targets test-wine

CROSS = build/cross
CROSS_CARGO = RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 CARGO_PROFILE_DEV_DEBUG=false \
	CARGO_TARGET_DIR=$(CROSS)/target cargo

cross-toolchain: $(CROSS)/arm/installed

$(CROSS)/arm/installed: tools/arm_toolchain.sh
	tools/debian_packages.sh rustc-web rust-web-src gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
	$< $(@D)
	touch $@

$(CROSS)/wine/installed: tools/wine_toolchain.sh
	tools/debian_packages.sh rustc-web rust-web-src gcc-mingw-w64-x86-64-win32 wine wine64
	$< $(@D)
	touch $@

# Emulation is slow, so the property tests get few cases.
test-arm: export PROPTEST_CASES = 12
test-arm: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER = aarch64-linux-gnu-gcc
test-arm: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER = qemu-aarch64 -L /usr/aarch64-linux-gnu
test-arm: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS = --sysroot $(abspath $(CROSS))/arm/usr
test-arm: cross-toolchain ## Run the kernels' tests for aarch64 under QEMU; needs Debian 12
	$(CROSS_CARGO) test --locked --lib --features xla --target aarch64-unknown-linux-gnu -- \
		cpu:: threads:: xla:: builder::

check-targets: export PYO3_NO_PYTHON = 1
check-targets: export RUSTFLAGS = -D warnings
check-targets: cross-toolchain ## Type-check the extension for Windows and macOS; needs Debian 12
	$(CROSS_CARGO) check --locked --features python -Zbuild-std=std \
		--target x86_64-pc-windows-msvc --target aarch64-apple-darwin

test-wine: export WINEPREFIX = $(abspath $(CROSS))/wine/prefix
test-wine: export WINEPATH = $(abspath $(CROSS))/wine
test-wine: export WINEDEBUG = -all
test-wine: export CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER = wine
test-wine: $(CROSS)/wine/installed ## Run the Rust tests for Windows under Wine; needs Debian 12
	$(CROSS_CARGO) test --locked --tests --features xla -Zbuild-std --target x86_64-pc-windows-gnu
