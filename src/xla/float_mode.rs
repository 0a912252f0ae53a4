//! Keeps the processor from flushing subnormal numbers to zero while a handler runs.
//!
//! XLA's threads flush them and spikemat's workers do not, so a result would depend on
//! which thread took a task. Rust also assumes the default mode.

/// Keeps this thread from flushing subnormals until it is dropped.
pub(super) struct KeepSubnormals(register::Bits);

impl KeepSubnormals {
    pub(super) fn new() -> Self {
        let before = register::read();
        register::write(before & !register::FLUSH);
        Self(before)
    }
}

impl Drop for KeepSubnormals {
    fn drop(&mut self) {
        register::write(self.0);
    }
}

#[cfg(target_arch = "x86_64")]
mod register {
    use std::arch::asm;

    pub type Bits = u32;
    /// MXCSR's flush-to-zero and denormals-are-zero bits.
    pub const FLUSH: Bits = 0x8040;

    pub fn read() -> Bits {
        let mut bits = 0;
        // SAFETY: this stores four bytes to `bits`.
        unsafe { asm!("stmxcsr [{}]", in(reg) &raw mut bits, options(nostack)) };
        bits
    }

    pub fn write(bits: Bits) {
        // SAFETY: `bits` came from `read`, at most with `FLUSH` cleared.
        unsafe { asm!("ldmxcsr [{}]", in(reg) &raw const bits, options(nostack)) };
    }
}

#[cfg(target_arch = "aarch64")]
mod register {
    use std::arch::asm;

    pub type Bits = u64;
    /// FPCR's flush-to-zero bit.
    pub const FLUSH: Bits = 1 << 24;

    pub fn read() -> Bits {
        let bits: Bits;
        // SAFETY: any program may read this register.
        unsafe { asm!("mrs {}, fpcr", out(reg) bits, options(nostack)) };
        bits
    }

    pub fn write(bits: Bits) {
        // SAFETY: `bits` came from `read`, at most with `FLUSH` cleared.
        unsafe { asm!("msr fpcr, {}", in(reg) bits, options(nostack)) };
    }
}

/// XLA leaves the mode alone on other processors.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
mod register {
    pub type Bits = u8;
    pub const FLUSH: Bits = 0;

    pub fn read() -> Bits {
        0
    }

    pub fn write(_: Bits) {}
}
