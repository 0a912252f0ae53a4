//! Regions of device memory.

use super::params::Address;
use crate::Result;
use crate::error::ensure;

/// Each part that is taken from a region starts on a cache line.
const ALIGNMENT: usize = 128;

/// Some bytes of a device's memory.
#[derive(Clone, Copy)]
pub(crate) struct Region {
    address: Address,
    bytes: usize,
}

impl Region {
    /// # Safety
    /// These bytes stay allocated until the work that is enqueued on them has finished.
    pub(crate) unsafe fn new(address: Address, bytes: usize) -> Self {
        Self { address, bytes }
    }

    pub(super) fn address(self) -> Address {
        self.address
    }

    pub(super) fn bytes(self) -> usize {
        self.bytes
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        let end = |region: Self| region.address + region.bytes as Address;
        self.address.max(other.address) < end(self).min(end(other))
    }

    /// Splits off the first `bytes`.
    pub(super) fn take(&mut self, bytes: usize) -> Result<Self> {
        ensure!(bytes <= self.bytes, "the scratch buffer is too small for this call");
        let (taken, used) = (Self { bytes, ..*self }, padded(bytes).min(self.bytes));
        *self = Self { address: self.address + used as Address, bytes: self.bytes - used };
        Ok(taken)
    }
}

pub(super) fn padded(bytes: usize) -> usize {
    bytes.next_multiple_of(ALIGNMENT)
}
