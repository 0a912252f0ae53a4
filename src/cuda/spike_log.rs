//! The launches that append to spike logs: one, and one more before it for very many neurons.

use bytemuck::NoUninit;

use super::modules::Kernel;
use super::params::Address;
use super::region::Region;
use super::stream::{BLOCK, Grid, Stream, launch};
use crate::Result;
use crate::calls::AppendCall;

/// The most neurons that one block takes alone. That is 64 loads for each thread.
const ONE_SECTION: usize = 1 << 18;
/// The fewest neurons in a section, if there are several.
const SECTION: usize = 1 << 14;

/// The twin of the type in `kernels/append.cu`.
#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
struct Logs {
    entries: Address,
    counts: Address,
    steps: Address,
    fired: Address,
    tallies: Address,
    logs: usize,
    neurons: usize,
    capacity: usize,
    sections: usize,
}

fn sections(neurons: usize) -> usize {
    if neurons <= ONE_SECTION { 1 } else { (neurons / SECTION).min(BLOCK) }
}

/// The scratch that [`append`] needs.
pub(crate) fn append_bytes(logs: usize, neurons: usize) -> usize {
    match sections(neurons) {
        1 => 0,
        sections => logs * (sections + 2) * size_of::<i32>(),
    }
}

/// # Safety
/// The call's sizes and types are those of its regions.
pub(crate) unsafe fn append<T>(
    stream: &Stream,
    call: AppendCall<T>,
    region: impl Fn(T) -> Region,
    mut scratch: Region,
) -> Result<()> {
    let AppendCall { entries, counts, steps, fired, logs, neurons, capacity } = call;
    let [entries, counts, steps, fired] =
        [entries, counts, steps, fired].map(|array| region(array).address());
    let (tallies, sections) =
        (scratch.take(append_bytes(logs, neurons))?.address(), sections(neurons));
    let all = Logs { entries, counts, steps, fired, tallies, logs, neurons, capacity, sections };
    let kernel = |name| Kernel::untyped("append", name);
    // SAFETY: the parameters are as in kernels/append.cu.
    unsafe {
        if sections > 1 {
            launch!(stream, kernel("tally"), Grid(sections, logs), all)?;
        }
        launch!(stream, kernel("append"), Grid(sections, logs), all)
    }
}
