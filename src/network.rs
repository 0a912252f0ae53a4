//! The synapses of a procedural matrix, as both backends take them.
//!
//! `docs/procedural.md` defines the drawing. A seed names one network for good, so nothing that
//! bears on it may change, here or in the three versions of it: `cpu/drawing.rs`,
//! `kernels/procedural.cu` and `_ops/drawing.py`.

use std::ops::Range;

use crate::Result;
use crate::error::ensure;

/// What follows from the probability of a synapse.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Law {
    /// A row is cut into *segments* of `1 << log_width` columns, each with a stream of its own.
    pub(crate) log_width: u32,
    /// The low bits of a gap, which are drawn uniformly because a float cannot resolve them.
    pub(crate) dither: u32,
    /// `-1 / log₂(1 - p)`
    pub(crate) scale: f32,
}

impl Law {
    /// From `log_width`, `dither` and the bits of `scale`.
    pub(crate) fn new([log_width, dither, scale]: [usize; 3]) -> Result<Self> {
        let scale = f32::from_bits(scale as u32);
        let valid = log_width <= 30 && dither < 1 << log_width && (0.0..f32::MAX).contains(&scale);
        ensure!(valid, "no probability gives the law {log_width}, {dither}, {scale}");
        Ok(Self { log_width: log_width as u32, dither: dither as u32, scale })
    }

    /// The segments that hold `columns`.
    pub(crate) fn segments(self, columns: &Range<usize>) -> Range<usize> {
        columns.start >> self.log_width..columns.end.div_ceil(1 << self.log_width)
    }
}

/// Some columns of a network, which has no last row or column.
#[derive(Clone, Debug)]
pub(crate) struct Network {
    pub(crate) law: Law,
    pub(crate) seed: [u32; 2],
    pub(crate) columns: Range<usize>,
}

impl Network {
    /// From the two words of the seed and the first column.
    pub(crate) fn new(law: Law, [high, low, first]: [u32; 3], columns: usize) -> Self {
        Self { law, seed: [high, low], columns: first as usize..first as usize + columns }
    }
}
