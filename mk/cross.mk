# Other platforms. A standard library suits only the compiler that built it, so both are installed.

.PHONY: cross-toolchain test-arm check-targets test-wine

CROSS = build/cross
CROSS_RUST = build/conda/rust
CROSS_CARGO = RUSTC=$(abspath $(CROSS_RUST))/bin/rustc CARGO_PROFILE_DEV_DEBUG=false \
	CARGO_TARGET_DIR=$(CROSS)/target $(CROSS_RUST)/bin/cargo
CHECKED_TARGETS = x86_64-pc-windows-msvc aarch64-apple-darwin

cross-toolchain: $(CROSS_RUST)/installed $(CROSS)/arm/installed

$(CROSS_RUST)/installed: PACKAGES = $(addsuffix =1.94.0, \
	rust rust-src $(addprefix rust-std-, $(CHECKED_TARGETS) aarch64-unknown-linux-gnu))
$(CROSS_RUST)/installed: mk/cross.mk

$(CROSS)/arm/installed:
	tools/debian_packages.sh gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
	mkdir -p $(@D) && touch $@

$(CROSS)/wine/installed: tools/wine_toolchain.sh
	tools/debian_packages.sh gcc-mingw-w64-x86-64-win32 wine wine64
	$< $(@D)
	touch $@

# Emulation is slow, so the property tests get few cases. ARM_SKIP names tests to leave out.
test-arm: export PROPTEST_CASES = 12
test-arm: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER = aarch64-linux-gnu-gcc
test-arm: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER = qemu-aarch64 -L /usr/aarch64-linux-gnu
test-arm: cross-toolchain ## Run the kernels' tests for aarch64 under QEMU; needs Debian
	$(CROSS_CARGO) test --locked --lib --features xla --target aarch64-unknown-linux-gnu -- \
		cpu:: threads:: xla:: builder:: $(addprefix --skip , $(ARM_SKIP))

check-targets: export PYO3_NO_PYTHON = 1
check-targets: $(CROSS_RUST)/installed ## Lint the extension as built for Windows and macOS
	PATH=$(abspath $(CROSS_RUST))/bin:"$$PATH" $(CROSS_CARGO) clippy --locked --features python \
		$(addprefix --target , $(CHECKED_TARGETS)) -- -D warnings

# MinGW's standard library is built from source, which takes a flag that is not yet stable.
test-wine: export RUSTC_BOOTSTRAP = 1
test-wine: export WINEPREFIX = $(abspath $(CROSS))/wine/prefix
test-wine: export WINEPATH = $(abspath $(CROSS))/wine
test-wine: export WINEDEBUG = -all
test-wine: export CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER = wine
test-wine: $(CROSS_RUST)/installed $(CROSS)/wine/installed ## Run the Rust tests for Windows under Wine; needs Debian
	$(CROSS_CARGO) test --locked --tests --features xla -Zbuild-std --target x86_64-pc-windows-gnu
