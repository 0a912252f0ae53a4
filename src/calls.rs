//! These are the calls that follow no route, as `xla` decodes them and as `cuda` launches them.
//!
//! Like a route, each is generic over the array.

use crate::network::Law;
use crate::route::Groups;

/// What a [`RewireCall`] does with each pair. `kernels/rewire.cu` has the same numbers.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Action {
    /// Takes the slot that holds the synapse already, or else the row's first free one.
    Insert = 0,
    /// The same, but a synapse that exists gets no slot.
    InsertNew = 1,
    Remove = 2,
    /// Finds the synapse by reading its row from the start.
    Scan = 3,
    /// Finds it in a row that is sorted.
    Bisect = 4,
}

impl Action {
    /// Whether it leaves the matrix as it is.
    pub(crate) fn is_search(self) -> bool {
        matches!(self, Self::Scan | Self::Bisect)
    }
}

/// Finds, inserts or removes the synapses `(rows[k], cols[k])` in order, and tells each one's slot.
pub(crate) struct RewireCall<T> {
    /// Its `indices` are both an operand and a result, but for a search.
    pub(crate) groups: Groups<T>,
    pub(crate) rows: T,
    pub(crate) cols: T,
    pub(crate) slots: T,
    /// How many columns the matrix has.
    pub(crate) columns: usize,
    pub(crate) action: Action,
    /// Whether all the arrays are `i64` rather than `i32`.
    pub(crate) wide: bool,
}

/// Moves the spikes in flight on by a step, in each sample.
pub(crate) struct AdvanceCall<T> {
    /// This, `soonest` and `arrived` change in place.
    pub(crate) cursors: T,
    pub(crate) soonest: T,
    pub(crate) arrived: T,
    /// The time in each sample.
    pub(crate) now: T,
    pub(crate) spikes: T,
    pub(crate) delays: T,
    pub(crate) firsts: T,
    /// Where each neuron's buffer starts among the cursors, and the last one ends.
    pub(crate) buffers: T,
    /// Whether `firsts` and `buffers` are `i64` rather than `i32`.
    pub(crate) wide: bool,
}

/// The bit of a queue's first cursor which tells that its spikes are in a list.
pub(crate) const LISTED: u32 = 1 << 31;
/// The words before a list's arrays: its length, its gaps, and the arrivals of its last step.
pub(crate) const LIST_HEADER: usize = 3;
/// How many places of a list share an element of `soonest`.
pub(crate) const LIST_BLOCK: usize = 64;

/// How many places the list has in a queue of so many `cursors`. Each takes four words.
pub(crate) fn list_capacity(cursors: usize, neurons: usize) -> usize {
    LIST_BLOCK * neurons.min(cursors.saturating_sub(LIST_HEADER) / (4 * LIST_BLOCK))
}

/// Appends one step's spikes to each of a batch of logs. Arrays have a row for each log.
pub(crate) struct AppendCall<T> {
    /// The step and the neuron of each spike. It is both an operand and a result.
    pub(crate) entries: T,
    /// How many spikes were kept, and how many dropped. It too is an operand and a result.
    pub(crate) counts: T,
    pub(crate) steps: T,
    pub(crate) fired: T,
    pub(crate) logs: usize,
    pub(crate) neurons: usize,
    pub(crate) capacity: usize,
}

/// `y = Σ (weight + spread·z)·x` over the synapses of `rows`. Arrays have a row for each sample.
pub(crate) struct ProceduralCall<T> {
    pub(crate) law: Law,
    /// The weight and the spread.
    pub(crate) weights: T,
    /// The two words of the seed, and the first column.
    pub(crate) key: T,
    /// A byte for each row, which tells whether to draw it.
    pub(crate) rows: T,
    /// The operand. It is `None` for a product with events, which `rows` then holds.
    pub(crate) x: Option<T>,
    pub(crate) y: T,
    /// Whether the rows are the inputs.
    pub(crate) push: bool,
    /// The numbers of samples, rows and columns.
    pub(crate) sizes: [usize; 3],
    /// Whether the numbers are `f64` rather than `f32`.
    pub(crate) double: bool,
}
