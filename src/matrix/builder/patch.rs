//! New synapses for a block, which are complete before the builder changes.

use std::ops::Range;

use super::{Block, MatrixBuilder, Row, empty_rows, stretch};
use crate::error::ensure;
use crate::matrix::access::check_pair;
use crate::matrix::{memory, split};
use crate::threads::interrupt::{self, Pace};
use crate::{Result, Threads, Weight};

/// A row for each source of a block that lies within the builder. Its columns are the ranks of
/// the targets.
pub(crate) struct Patch<W> {
    pub block: Block,
    pub rows: Vec<Row<W>>,
    /// The delay of each synapse in `rows`, or nothing if all are 0.
    pub delays: Vec<Vec<u16>>,
}

impl<W: Weight> Patch<W> {
    /// Takes distinct synapses in any order, with rows and columns counted within the block.
    pub fn of(block: Block, synapses: impl IntoIterator<Item = (usize, usize, W)>) -> Result<Self> {
        let (mut rows, mut pace) = (empty_rows(block.source.len())?, Pace::default());
        for (i, j, weight) in synapses {
            pace.step(0)?;
            check_pair(block.shape(), i, j)?;
            if block.barred_target(i) != Some(j) {
                memory::push(&mut rows[i], (j as u32, weight))?;
            }
        }
        for row in &mut rows {
            pace.step(row.len())?;
            row.sort_unstable_by_key(|synapse| synapse.0);
            row.shrink_to_fit();
        }
        Ok(Self { block, rows, delays: Vec::new() })
    }

    pub fn full(block: Block, threads: &Threads) -> Result<Self> {
        let width = block.target.len();
        expect_room::<W>(block.source.len() * width)?;
        Self::by_rows(block, width, threads, |_, targets| memory::extend(targets, 0..width as u32))
    }

    pub fn one_to_one(block: Block, threads: &Threads) -> Result<Self> {
        let (sources, targets) = block.shape();
        ensure!(
            sources == targets,
            "there are {sources} sources and {targets} targets, expected as many"
        );
        Self::by_rows(block, 1, threads, |i, targets| memory::push(targets, i as u32))
    }

    /// Synapses of weight 0 from each source to the ascending targets that `choose` lists for it,
    /// in about `steps` steps. Both are counted within the block.
    pub(super) fn by_rows(
        block: Block,
        steps: usize,
        threads: &Threads,
        choose: impl Fn(usize, &mut Vec<u32>) -> Result<()> + Sync,
    ) -> Result<Self> {
        let mut rows = empty_rows(block.source.len())?;
        let length = split::GRAIN.div_ceil(steps.max(1));
        threads.try_for_each(rows.chunks_mut(length).enumerate(), |(chunk, rows)| {
            let mut targets = Vec::new();
            for (i, row) in (chunk * length..).zip(rows) {
                targets.clear();
                choose(i, &mut targets)?;
                memory::reserve(row, targets.len())?;
                if let Some(barred) = block.barred_target(i) {
                    targets.retain(|&j| j as usize != barred);
                }
                row.extend(targets.iter().map(|&j| (j, W::zero())));
            }
            Ok(())
        })?;
        Ok(Self { block, rows, delays: Vec::new() })
    }

    /// Adds the rows of the block that follows this one, and has the same targets.
    #[cfg(feature = "python")]
    pub fn extend(&mut self, below: Self) -> Result<()> {
        debug_assert_eq!(self.block.source.span.end, below.block.source.span.start);
        self.block.source.span.end = below.block.source.span.end;
        memory::extend(&mut self.rows, below.rows)
    }

    /// The row and the column within the block, and the weight, of each synapse.
    pub fn synapses_mut(&mut self) -> impl Iterator<Item = (usize, usize, &mut W)> {
        self.rows
            .iter_mut()
            .enumerate()
            .flat_map(|(i, row)| row.iter_mut().map(move |(j, weight)| (i, *j as usize, weight)))
    }

    /// Moves the synapses into the builder. An old synapse among the block's columns stays if
    /// `keep` says so of its row and column, and its pair has no new one.
    pub(super) fn apply(
        mut self,
        builder: &mut MatrixBuilder<W>,
        keep: impl Fn(usize, usize) -> bool,
    ) -> Result<()> {
        let (Block { source, target, .. }, columns) = (&self.block, self.block.target.hull());
        let delayed = !(self.delays.is_empty() && builder.delays.is_empty());
        // All the memory is found first, so that a failure changes nothing.
        if delayed {
            give_delays(&self.rows, &mut self.delays)?;
            give_delays(&builder.rows, &mut builder.delays)?;
        }
        let mut pace = Pace::default();
        for (i, new) in self.rows.iter_mut().enumerate() {
            new.iter_mut().for_each(|synapse| synapse.0 = target.at(synapse.0 as usize) as u32);
            let at = source.at(i);
            let row = &mut builder.rows[at];
            let old = stretch(row, &columns);
            pace.step(new.len() + old.len())?;
            if !old.is_empty() {
                let kept = old.clone().filter(|&k| keep(at, row[k].0 as usize));
                if delayed {
                    let (ours, theirs) = (&self.delays[i], &builder.delays[at]);
                    self.delays[i] = union((new, ours), (row, theirs), kept.clone())?;
                }
                *new = union((new, new), (row, row), kept)?;
            }
            if old.len() < row.len() {
                let more = new.len().saturating_sub(old.len());
                memory::reserve(row, more)?;
                if delayed {
                    memory::reserve(&mut builder.delays[at], more)?;
                }
            }
        }
        interrupt::check_now()?;
        let mut delays = self.delays.into_iter();
        for (i, new) in self.rows.into_iter().enumerate() {
            let at = source.at(i);
            let old = stretch(&builder.rows[at], &columns);
            if let Some(new) = delays.next() {
                splice(&mut builder.delays[at], old.clone(), new);
            }
            splice(&mut builder.rows[at], old, new);
        }
        Ok(())
    }
}

/// Gives each synapse a delay of 0, unless they have delays.
pub(crate) fn give_delays<W>(rows: &[Row<W>], delays: &mut Vec<Vec<u16>>) -> Result<()> {
    if delays.is_empty() {
        let mut zeros = memory::with_capacity(rows.len())?;
        rows.iter().try_for_each(|row| memory::zeros(row.len()).map(|row| zeros.push(row)))?;
        *delays = zeros;
    }
    Ok(())
}

fn splice<T>(row: &mut Vec<T>, old: Range<usize>, new: Vec<T>) {
    if old.len() == row.len() {
        *row = new;
    } else {
        row.splice(old, new);
    }
}

/// The values of the `new` synapses, and of the `kept` ones among the `old` that have other
/// columns, by ascending column. Each side is a row and a value for each of its synapses.
fn union<W, T: Copy>(
    new: (&[(u32, W)], &[T]),
    old: (&[(u32, W)], &[T]),
    kept: impl Iterator<Item = usize> + Clone,
) -> Result<Vec<T>> {
    let mut all = memory::with_capacity(new.0.len() + kept.clone().count())?;
    let mut kept = kept.peekable();
    for (&(col, _), &value) in new.0.iter().zip(new.1) {
        all.extend(std::iter::from_fn(|| kept.next_if(|&k| old.0[k].0 < col)).map(|k| old.1[k]));
        while kept.next_if(|&k| old.0[k].0 == col).is_some() {}
        all.push(value);
    }
    all.extend(kept.map(|k| old.1[k]));
    all.shrink_to_fit();
    Ok(all)
}

/// Fails at once if so many synapses cannot fit, which allocating them row by row would not show
/// until the system ends the process.
pub(super) fn expect_room<W>(synapses: usize) -> Result<()> {
    memory::with_capacity::<(u32, W)>(synapses).map(|room| drop(std::hint::black_box(room)))
}
