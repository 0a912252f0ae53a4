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
                rows[i].push((col as u32, weight));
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
        Self::by_rows(block, width, threads, |_, targets| {
            targets.extend(0..width);
            Ok(())
        })
    }

    pub fn one_to_one(block: Block, threads: &Threads) -> Result<Self> {
        let (sources, targets) = block.shape();
        ensure!(
            sources == targets,
            "there are {sources} sources and {targets} targets, expected as many"
        );
        Self::by_rows(block, 1, threads, |i, targets| {
            targets.push(i);
            Ok(())
        })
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
        let outcomes = threads.map(rows.chunks_mut(length).enumerate(), |(chunk, rows)| {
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
        });
        outcomes.into_iter().collect::<Result<()>>()?;
        Ok(Self { block, rows })
    }

    pub fn block(&self) -> &Block {
        &self.block
    }

    /// Adds the rows of the block that follows this one, and has the same targets.
    #[cfg(feature = "python")]
    pub fn extend(&mut self, below: Self) {
        debug_assert_eq!(self.block.source.end, below.block.source.start);
        self.block.source.end = below.block.source.end;
        self.rows.extend(below.rows);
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
    pub(super) fn apply(self, rows: &mut [Row<W>], keep: impl Fn(usize, usize) -> bool) {
        for (i, mut new) in self.block.source.zip(self.rows) {
            let row = &mut rows[i];
            let old = stretch(row, &self.block.target);
            if !old.is_empty() {
                new.extend(row[old.clone()].iter().filter(|synapse| keep(i, synapse.0 as usize)));
                // The sort is stable, and merges two sorted runs in linear time.
                new.sort_by_key(|synapse| synapse.0);
                new.dedup_by_key(|synapse| synapse.0);
                new.shrink_to_fit();
            }
            if old.len() == row.len() {
                *row = new;
            } else {
                row.reserve_exact(new.len().saturating_sub(old.len()));
                row.splice(old, new);
            }
        }
    }
}

/// Fails at once if so many synapses cannot fit, which allocating them row by row would not show
/// until the system ends the process.
pub(super) fn expect_room<W>(synapses: usize) -> Result<()> {
    memory::with_capacity::<(u32, W)>(synapses).map(|room| drop(std::hint::black_box(room)))
}
