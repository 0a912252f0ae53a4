//! The launches for spikes in flight.

use super::modules::Kernel;
use super::params::{self, Pieces, Zeros};
use super::region::Region;
use super::scratch::ScratchParts;
use super::stream::{Grid, Stream, launch};
use crate::Result;
use crate::calls::AdvanceCall;

fn kernel(name: &'static str, wide: bool) -> Kernel {
    Kernel { source: "delays", name, weight: None, wide: Some(wide) }
}

/// How many groups an array of their ends delimits.
fn groups(ends: Region, wide: bool) -> usize {
    ends.bytes() / if wide { 8 } else { 4 } - 1
}

/// Takes in the spikes, and overwrites `arrived` with the bundles that a spike reaches now.
///
/// # Safety
/// The regions have the types and lengths that `kernels/delays.cu` gives them.
pub(crate) unsafe fn advance<T>(
    stream: &Stream,
    call: AdvanceCall<T>,
    region: impl Fn(T) -> Region,
) -> Result<()> {
    let AdvanceCall { cursors, soonest, arrived, now, spikes, delays, firsts, buffers, wide } =
        call;
    let all = [cursors, soonest, arrived, now, spikes, delays, firsts, buffers].map(region);
    let [cursors, _, arrived, now, spikes, delays, firsts, _] = all;
    let (samples, grid) = (now.bytes() / 2, Grid::threads(spikes.bytes()));
    let [room, words] = [cursors, arrived].map(|region| region.bytes() / 4 / samples.max(1));
    let (neurons, bundles) = (groups(firsts, wide), delays.bytes() / 2);
    stream.clear(arrived)?;
    let [cursors, soonest, arrived, now, spikes, delays, firsts, rooms] = all.map(Region::address);
    let timing = params::TimingParam { delays, firsts, neurons, bundles };
    let flight =
        params::FlightParam { rooms, cursors, soonest, arrived, now, spikes, room, words, samples };
    // SAFETY: the parameters are as in kernels/delays.cu.
    unsafe { launch!(stream, kernel("advance", wide), grid, timing, flight) }
}

/// What leads from the bundles of one sample to the cells of its ring.
#[derive(Clone, Copy)]
pub(crate) struct RingRegions {
    pub(crate) steps: usize,
    pub(crate) delays: Region,
    pub(crate) now: Region,
    /// A bit for each bundle that counts.
    pub(crate) gate: Region,
}

/// Clears `zeros`, and lists the pieces of the bundles that count in a call along arrivals.
///
/// # Safety
/// The arguments are those of a sound [`Call`](super::Call), and of its route.
pub(super) unsafe fn list_arrivals(
    stream: &Stream,
    [x, indptr, firsts]: [Region; 3],
    ring: Option<RingRegions>,
    entries: usize,
    wide: bool,
    zeros: Zeros,
    scratch: ScratchParts,
) -> Result<Pieces> {
    // Without a ring, the kernel reads neither the delays nor the time.
    let [arrived, now, delays] = ring.map_or([x.address(), 0, 0], |ring| {
        [ring.gate, ring.now, ring.delays].map(Region::address)
    });
    let (neurons, bundles) = (groups(firsts, wide), groups(indptr, wide));
    let timing = params::TimingParam { delays, firsts: firsts.address(), neurons, bundles };
    let arrivals = params::ArrivalsParam { arrived, now, rows: ring.map_or(0, |ring| ring.steps) };
    let (kernel, pieces) = (kernel("list_arrivals", wide), scratch.pieces(bundles.div_ceil(32)));
    let (grid, indptr) = (Grid::listing(pieces.sections.count, zeros), indptr.address());
    // SAFETY: the parameters are as in kernels/delays.cu.
    unsafe { launch!(stream, kernel, grid, zeros, timing, arrivals, indptr, entries, pieces)? };
    Ok(pieces)
}
