//! Synapses with delays, of which a pair may have several.

use super::{Block, MatrixBuilder, Patch, Row, empty_rows};
use crate::matrix::access::check_pair;
use crate::matrix::{memory, split};
use crate::threads::interrupt::Pace;
use crate::{Index, Result, Threads, Weight};

impl<W: Weight> Patch<W> {
    /// [`Patch::of`] for synapses with delays, which may repeat.
    pub fn of_delayed(
        block: Block,
        synapses: impl IntoIterator<Item = ((usize, usize, W), u16)>,
        threads: &Threads,
    ) -> Result<Self> {
        let (mut rows, mut delays) = (empty_rows(block.shape().0)?, empty_rows(block.shape().0)?);
        let mut pace = Pace::default();
        for ((i, j, weight), delay) in synapses {
            pace.step(0)?;
            check_pair(block.shape(), i, j)?;
            memory::push(&mut rows[i], (j as u32, weight))?;
            memory::push(&mut delays[i], delay)?;
        }
        let mut patch = Self { block, rows, delays };
        patch.add_repeats(threads).map(|()| patch)
    }

    /// Sorts the rows, and adds the synapses that have the same pair and delay.
    pub fn add_repeats(&mut self, threads: &Threads) -> Result<()> {
        let synapses: usize = self.rows.iter().map(Vec::len).sum();
        let length = (split::GRAIN * self.rows.len() / synapses.max(1)).max(1);
        let mut delays = self.delays.chunks_mut(length);
        let tasks = self.rows.chunks_mut(length).map(|rows| (rows, delays.next()));
        threads.try_for_each(tasks, |(rows, mut delays)| {
            let mut scratch = Vec::new();
            rows.iter_mut().enumerate().try_for_each(|(i, row)| {
                add_repeats(row, delays.as_mut().map(|delays| &mut delays[i]), &mut scratch)
            })
        })
    }
}

fn add_repeats<W: Weight>(
    row: &mut Row<W>,
    mut delays: Option<&mut Vec<u16>>,
    all: &mut Vec<(u32, u16, W)>,
) -> Result<()> {
    let delay = |k: usize| delays.as_ref().map_or(0, |delays| delays[k]);
    all.clear();
    memory::extend(all, row.iter().enumerate().map(|(k, &(col, w))| (col, delay(k), w)))?;
    all.sort_unstable_by_key(|synapse| synapse.0);
    for pair in all.chunk_by_mut(|a, b| a.0 == b.0).filter(|pair| pair.len() > 1) {
        pair.sort_unstable_by_key(|synapse| synapse.1);
    }
    let mut length = 0;
    for same in all.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
        row[length] = (same[0].0, W::from_f64(same.iter().map(|s| s.2.as_f64()).sum()));
        if let Some(delays) = &mut delays {
            delays[length] = same[0].1;
        }
        length += 1;
    }
    row.truncate(length);
    row.shrink_to_fit();
    if let Some(delays) = delays {
        delays.truncate(length);
        delays.shrink_to_fit();
    }
    Ok(())
}

impl<W: Weight> MatrixBuilder<W> {
    /// Whether any delay is above 0. If not, no pair has two synapses.
    pub(crate) fn has_delays(&self) -> bool {
        self.delays.iter().flatten().any(|&delay| delay > 0)
    }

    /// The delays in the order of [`MatrixBuilder::synapses`], or none if none was ever given.
    pub(crate) fn delays(&self) -> impl Iterator<Item = u16> {
        self.delays.iter().flatten().copied()
    }

    /// The delays of a pair's synapses, ascending, or none if none was ever given.
    pub(crate) fn delays_of(&self, row: usize, col: usize) -> Result<&[u16]> {
        let found = self.search(row, col)?;
        Ok(self.delays.get(row).map_or(&[], |delays| &delays[found]))
    }

    /// [`MatrixBuilder::write_csr`] with the delays, and each row sorted by delay and column.
    pub(crate) fn write_delayed<I: Index>(
        &self,
        (indptr, indices, data): (&mut [I], &mut [I], &mut [W]),
        mut delays: &mut [u16],
        threads: &Threads,
    ) -> Result<()> {
        if self.delays.is_empty() {
            delays.fill(0);
            return self.write_csr(indptr, indices, data, threads);
        }
        self.write_indptr(indptr);
        let shares = split::shares(indptr, split::parts(threads, data.len()), indices, data);
        let tasks = shares.into_iter().map(|s| (split::take(&mut delays, s.arrays.0.len()), s));
        threads.try_for_each(tasks, |(mut delays, mut share)| {
            let (mut order, mut counts, mut pace) = (Vec::new(), Vec::new(), Pace::default());
            for (row, given) in share.groups.map(|i| (&self.rows[i], &self.delays[i])) {
                pace.step(row.len())?;
                by_delay(given, &mut order, &mut counts)?;
                let cols = split::take(&mut share.arrays.0, row.len());
                let weights = split::take(&mut share.arrays.1, row.len());
                let delays = split::take(&mut delays, row.len());
                for (slot, &k) in order.iter().enumerate() {
                    cols[slot] = I::from_usize(row[k].0 as usize);
                    (weights[slot], delays[slot]) = (row[k].1, given[k]);
                }
            }
            Ok(())
        })
    }
}

/// The `order` that sorts `delays` stably: by counting, unless they are few for their range.
fn by_delay(delays: &[u16], order: &mut Vec<usize>, counts: &mut Vec<i64>) -> Result<()> {
    order.clear();
    memory::extend(order, 0..delays.len())?;
    let longest = usize::from(delays.iter().copied().max().unwrap_or(0));
    if longest > 8 * delays.len() {
        order.sort_unstable_by_key(|&k| (delays[k], k));
        return Ok(());
    }
    counts.clear();
    memory::extend(counts, std::iter::repeat_n(0, longest + 2))?;
    delays.iter().for_each(|&delay| counts[usize::from(delay) + 1] += 1);
    split::accumulate(counts);
    for (k, &delay) in delays.iter().enumerate() {
        order[split::advance(&mut counts[usize::from(delay)])] = k;
    }
    Ok(())
}
