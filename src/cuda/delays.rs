//! The launches for spikes in flight.

use super::modules::Kernel;
use super::params::{self, Address, Pieces, Zeros};
use super::region::Region;
use super::scratch::Scratch;
use super::stream::{Grid, Stream, launch};
use crate::Result;

/// What a queue needs to know of its matrix.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    /// The delay of each bundle.
    pub(crate) delays: Region,
    /// Each neuron's first bundle, and the end of the last one's.
    pub(crate) firsts: Region,
    /// Whether indices are `i64` rather than `i32`.
    pub(crate) wide: bool,
}

impl Timing {
    fn params(self) -> params::Timing {
        let neurons = self.firsts.bytes() / if self.wide { 8 } else { 4 } - 1;
        let (delays, firsts) = (self.delays.address(), self.firsts.address());
        params::Timing { delays, firsts, neurons, bundles: self.delays.bytes() / 2 }
    }

    fn kernel(self, name: &'static str) -> Kernel {
        Kernel { source: "delays", name, weight: None, wide: Some(self.wide) }
    }
}

/// The spikes in flight. All but `rooms` have a row for each sample.
pub(crate) struct Flight {
    pub(crate) rooms: Region,
    pub(crate) cursors: Region,
    pub(crate) soonest: Region,
    pub(crate) arrived: Region,
    pub(crate) now: Region,
    pub(crate) spikes: Region,
}

/// Takes in the spikes, and overwrites `arrived` with the bundles that a spike reaches now.
///
/// # Safety
/// The regions have the types and lengths that `kernels/delays.cu` gives them.
pub(crate) unsafe fn advance(stream: &Stream, timing: Timing, flight: Flight) -> Result<()> {
    let samples = flight.now.bytes() / 2;
    let words = |region: Region| region.bytes() / 4 / samples.max(1);
    stream.clear(flight.arrived)?;
    let (room, words) = (words(flight.cursors), words(flight.arrived));
    let Flight { rooms, cursors, soonest, arrived, now, spikes } = flight;
    let [rooms, cursors, soonest, arrived, now, spikes] =
        [rooms, cursors, soonest, arrived, now, spikes].map(Region::address);
    let all =
        params::Flight { rooms, cursors, soonest, arrived, now, spikes, room, words, samples };
    let grid = Grid::threads(flight.spikes.bytes());
    // SAFETY: the parameters are as in kernels/delays.cu.
    unsafe { launch!(stream, timing.kernel("advance"), grid, timing.params(), all) }
}

/// The bundles that spikes reach in one sample, which stand for an operator's active inputs.
#[derive(Clone, Copy)]
pub(crate) struct Arrivals {
    pub(crate) timing: Timing,
    pub(crate) arrived: Region,
    pub(crate) now: Region,
    /// The steps in the ring whose cells are the inputs, or 0 if the bundles themselves are.
    pub(crate) rows: usize,
}

impl Arrivals {
    /// Clears `zeros`, and lists their pieces.
    ///
    /// # Safety
    /// As for [`advance`]. `indptr` delimits every bundle.
    pub(super) unsafe fn list(
        self,
        stream: &Stream,
        zeros: Zeros,
        indptr: Address,
        entries: usize,
        scratch: Scratch,
    ) -> Result<Pieces> {
        let Self { timing, arrived, now, rows } = self;
        let (kernel, timing) = (timing.kernel("list_arrivals"), timing.params());
        let pieces = scratch.pieces(timing.bundles.div_ceil(32));
        let grid = Grid::listing(pieces.sections.count, zeros);
        let arrivals = params::Arrivals { arrived: arrived.address(), now: now.address(), rows };
        // SAFETY: the parameters are as in kernels/delays.cu.
        unsafe { launch!(stream, kernel, grid, zeros, timing, arrivals, indptr, entries, pieces)? };
        Ok(pieces)
    }
}
