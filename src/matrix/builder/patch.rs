//! New synapses for a block, which are complete before the builder changes.

use super::{Block, Row, empty_rows, stretch};
use crate::error::ensure;
use crate::matrix::access::check_pair;
use crate::matrix::{memory, split};
use crate::{Result, Threads, Weight};

/// A row for each source of a block that lies within the builder. The columns are the builder's.
pub(crate) struct Patch<W> {
    pub(super) block: Block,
    pub(super) rows: Vec<Row<W>>,
}

impl<W: Weight> Patch<W> {
    /// Takes distinct synapses in any order, with rows and columns counted within the block.
    pub fn of(block: Block, synapses: impl IntoIterator<Item = (usize, usize, W)>) -> Result<Self> {
        let mut rows = empty_rows(block.source.len())?;
        for (i, j, weight) in synapses {
            check_pair(block.shape(), i, j)?;
            let col = block.target.start + j;
            if block.allows(block.source.start + i, col) {
                memory::push(&mut rows[i], (col as u32, weight))?;
            }
        }
        for row in &mut rows {
            row.sort_unstable_by_key(|synapse| synapse.0);
            row.shrink_to_fit();
        }
        Ok(Self { block, rows })
    }

    pub fn full(block: Block, threads: &Threads) -> Result<Self> {
        let width = block.target.len();
        expect_room::<W>(block.source.len() * width)?;
        Self::by_rows(block, width, threads, |_, targets| memory::extend(targets, 0..width))
    }

    pub fn one_to_one(block: Block, threads: &Threads) -> Result<Self> {
        let (sources, targets) = block.shape();
        ensure!(
            sources == targets,
            "there are {sources} sources and {targets} targets, expected as many"
        );
        Self::by_rows(block, 1, threads, |i, targets| memory::push(targets, i))
    }

    /// Synapses of weight 0 from each source to the ascending targets that `choose` lists for it,
    /// in about `steps` steps. Both are counted within the block.
    pub(super) fn by_rows(
        block: Block,
        steps: usize,
        threads: &Threads,
        choose: impl Fn(usize, &mut Vec<usize>) -> Result<()> + Sync,
    ) -> Result<Self> {
        let mut rows = empty_rows(block.source.len())?;
        let length = split::GRAIN.div_ceil(steps.max(1));
        threads.try_for_each(rows.chunks_mut(length).enumerate(), |(chunk, rows)| {
            let mut targets = Vec::new();
            for (i, row) in (chunk * length..).zip(rows) {
                targets.clear();
                choose(i, &mut targets)?;
                memory::reserve(row, targets.len())?;
                let cols = targets.iter().map(|j| block.target.start + j);
                let allowed = cols.filter(|&col| block.allows(block.source.start + i, col));
                row.extend(allowed.map(|col| (col as u32, W::zero())));
            }
            Ok(())
        })?;
        Ok(Self { block, rows })
    }

    pub fn block(&self) -> &Block {
        &self.block
    }

    /// Adds the rows of the block that follows this one, and has the same targets.
    #[cfg(feature = "python")]
    pub fn extend(&mut self, below: Self) -> Result<()> {
        debug_assert_eq!(self.block.source.end, below.block.source.start);
        self.block.source.end = below.block.source.end;
        memory::extend(&mut self.rows, below.rows)
    }

    /// The row and the column within the block, and the weight, of each synapse.
    pub fn synapses_mut(&mut self) -> impl Iterator<Item = (usize, usize, &mut W)> {
        let first = self.block.target.start;
        self.rows.iter_mut().enumerate().flat_map(move |(i, row)| {
            row.iter_mut().map(move |(col, weight)| (i, *col as usize - first, weight))
        })
    }

    /// Moves the synapses into the builder's `rows`. An old synapse within the block's ranges
    /// stays if `keep` says so of its row and column, and there is no new one in its place.
    pub(super) fn apply(
        mut self,
        rows: &mut [Row<W>],
        keep: impl Fn(usize, usize) -> bool,
    ) -> Result<()> {
        let Block { source, target, .. } = self.block;
        // All the memory is found first, so that a failure changes nothing.
        for (i, new) in source.clone().zip(&mut self.rows) {
            let row = &mut rows[i];
            let old = stretch(row, &target);
            if !old.is_empty() {
                let kept = row[old.clone()].iter().filter(|synapse| keep(i, synapse.0 as usize));
                *new = union(new, kept.copied())?;
            }
            if old.len() < row.len() {
                memory::reserve(row, new.len().saturating_sub(old.len()))?;
            }
        }
        for (row, new) in rows[source].iter_mut().zip(self.rows) {
            let old = stretch(row, &target);
            if old.len() == row.len() {
                *row = new;
            } else {
                row.splice(old, new);
            }
        }
        Ok(())
    }
}

/// The `new` synapses, and those `old` ones that have other columns. All three ascend.
fn union<W: Copy>(new: &[(u32, W)], old: impl Iterator<Item = (u32, W)> + Clone) -> Result<Row<W>> {
    let mut all = memory::with_capacity(new.len() + old.clone().count())?;
    let mut old = old.peekable();
    for &synapse in new {
        all.extend(std::iter::from_fn(|| old.next_if(|old| old.0 < synapse.0)));
        old.next_if(|old| old.0 == synapse.0);
        all.push(synapse);
    }
    all.extend(old);
    all.shrink_to_fit();
    Ok(all)
}

/// Fails at once if so many synapses cannot fit, which allocating them row by row would not show
/// until the system ends the process.
pub(super) fn expect_room<W>(synapses: usize) -> Result<()> {
    memory::with_capacity::<(u32, W)>(synapses).map(|room| drop(std::hint::black_box(room)))
}
