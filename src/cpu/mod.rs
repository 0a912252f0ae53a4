//! Kernels for the CPU.
//!
//! Every call is oriented as a [`Route`](crate::route::Route) before it gets here. Batches are
//! views with one sample a row, in either memory order. Indices are never trusted: an entry that
//! is out of range is ignored.

// Only the XLA handlers use some kernels.
#![cfg_attr(not(feature = "xla"), allow(dead_code))]

mod activity;
#[cfg(feature = "xla")]
mod arrivals;
mod copy;
mod dense;
#[cfg(feature = "xla")]
mod drawing;
#[cfg(feature = "python")]
mod drawn_rows;
mod gated;
mod job;
mod matrices;
mod plan;
#[cfg(feature = "xla")]
mod procedural;
mod product;
mod pull;
#[cfg(feature = "xla")]
mod queue;
#[cfg(feature = "xla")]
mod rewire;
mod sampled;
mod scatter;
mod scratch;
mod shared;
mod simd;
mod source;
#[cfg(test)]
mod tests;
mod update;
mod walk;
mod weights;
mod window;

pub(crate) use activity::Operand;
#[cfg(feature = "xla")]
pub(crate) use arrivals::{Arrivals, Ring};
#[cfg(feature = "python")]
pub(crate) use drawn_rows::{count_rows, list_rows};
#[cfg(feature = "xla")]
pub(crate) use gated::gated;
pub use matrices::{Direction, Plasticity, Products, Through};
#[cfg(feature = "xla")]
pub(crate) use procedural::{Procedural, Side};
pub(crate) use product::product;
#[cfg(feature = "xla")]
pub(crate) use queue::{Flight, Timing, advance};
#[cfg(feature = "xla")]
pub(crate) use rewire::rewire;
#[cfg(feature = "xla")]
pub(crate) use sampled::{accumulate, sampled};
#[cfg(feature = "xla")]
pub(crate) use scratch::or_unwind;
pub(crate) use simd::Simd;
pub(crate) use update::update;
pub(crate) use weights::Weights;

use crate::{Result, Threads};

/// The threads and the instruction set that a kernel may use.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cpu<'a> {
    threads: &'a Threads,
    simd: Simd,
    /// The fewest estimated cycles that are worth waking a thread for.
    grain: f64,
}

impl<'a> Cpu<'a> {
    pub(crate) fn new(threads: &'a Threads) -> Result<Self> {
        Ok(Self { threads, simd: Simd::chosen()?, grain: 100_000.0 })
    }

    /// Into how many parts to split work of an estimated number of cycles.
    fn parts(self, cycles: f64) -> usize {
        ((cycles / self.grain) as usize).clamp(1, self.threads.count())
    }

    /// For work with a result of this many bytes. A small one is quick to pass between the cores'
    /// caches, so threads pay off sooner.
    fn for_result(self, bytes: usize) -> Self {
        Self { grain: self.grain * (0.25 + bytes as f64 / 50e3).min(1.0), ..self }
    }

    /// The calling thread alone.
    fn serial(self) -> Self {
        Self { threads: Threads::serial(), ..self }
    }

    /// These threads if there is enough work for more than one.
    fn for_work(self, cycles: f64) -> Self {
        if self.parts(cycles) > 1 { self } else { self.serial() }
    }

    /// Runs independent tasks of `cycles` in all. If there are enough to go round, each gets one
    /// thread; otherwise they take turns with all the threads.
    fn nest<T, Tasks>(self, cycles: f64, tasks: Tasks, work: impl Fn(Self, T) + Sync)
    where
        Tasks: ExactSizeIterator<Item = T> + Send,
    {
        let (count, threads) = (tasks.len(), self.threads.count());
        if count % threads == 0 || count > 2 * threads {
            self.for_work(cycles).threads.for_each(tasks, |task| work(self.serial(), task));
        } else {
            tasks.for_each(|task| work(self, task));
        }
    }
}
