//! Random synapses.
//!
//! Each neuron draws from a stream of its own, so threads do not affect the result. Only the
//! generator's raw words are used, because a library's distributions may change between releases,
//! and the network of a seed must not.

use rand::{Rng, SeedableRng};
use rand_xoshiro::{SplitMix64, Xoshiro256PlusPlus};

use super::patch::expect_room;
use super::{Block, Patch, Row, empty_rows};
use crate::error::ensure;
use crate::matrix::{memory, split};
use crate::{Result, Threads, Weight};

struct Stream(Xoshiro256PlusPlus);

impl Stream {
    /// The stream of a row (`axis` 0) or a column, for partners from `first` on.
    fn new(seed: u64, axis: usize, neuron: usize, first: usize) -> Self {
        let mix = |key: u64, part: usize| SplitMix64::seed_from_u64(key).next_u64() ^ part as u64;
        Self(Xoshiro256PlusPlus::seed_from_u64([axis, neuron, first].into_iter().fold(seed, mix)))
    }

    /// A number in (0, 1].
    fn uniform(&mut self) -> f64 {
        ((self.0.next_u64() >> 11) + 1) as f64 / (1u64 << 53) as f64
    }

    /// A number below `count`. That is below 2³², which leaves a bias of less than 2⁻³².
    fn below(&mut self, count: usize) -> usize {
        ((u128::from(self.0.next_u64()) * count as u128) >> 64) as usize
    }

    /// Fills `chosen` with different numbers below `count`, by Floyd's algorithm. `taken` has a
    /// bit for each number, and is all 0 before and after.
    fn choose(&mut self, count: usize, chosen: &mut [u32], taken: &mut [u64]) {
        for (last, slot) in (count - chosen.len()..).zip(&mut *chosen) {
            let drawn = self.below(last + 1);
            let number = if taken[drawn / 64] >> (drawn % 64) & 1 == 0 { drawn } else { last };
            taken[number / 64] |= 1 << (number % 64);
            *slot = number as u32;
        }
        chosen.iter().for_each(|&number| taken[number as usize / 64] = 0);
    }
}

impl<W: Weight> Patch<W> {
    /// Skips from each synapse to the next, by a gap of geometric distribution.
    pub fn random(block: Block, probability: f64, seed: u64, threads: &Threads) -> Result<Self> {
        ensure!(
            (0.0..=1.0).contains(&probability),
            "the probability is {probability}, expected 0 to 1"
        );
        if probability == 0.0 {
            return Self::of(block, []);
        }
        let (source, target) = (block.source.clone(), block.target.clone());
        let mean = probability * target.len() as f64;
        expect_room::<W>((mean * source.len() as f64) as usize)?;
        let log_miss = (-probability).ln_1p();
        Self::by_rows(block, mean as usize + 1, threads, |i, targets| {
            let mut stream = Stream::new(seed, 0, source.start + i, target.start);
            let mut gap = || (stream.uniform().ln() / log_miss) as usize;
            let mut j = gap();
            while j < target.len() {
                memory::push(targets, j)?;
                j = (j + 1).saturating_add(gap());
            }
            Ok(())
        })
    }

    /// Draws for every pair. `probability` takes the row and the column within the block.
    pub fn random_with(
        block: Block,
        probability: impl Fn(usize, usize) -> f64 + Sync,
        seed: u64,
        threads: &Threads,
    ) -> Result<Self> {
        let (source, target) = (block.source.clone(), block.target.clone());
        Self::by_rows(block.clone(), target.len(), threads, |i, targets| {
            let row = source.start + i;
            let mut stream = Stream::new(seed, 0, row, target.start);
            for (j, col) in target.clone().enumerate() {
                let p = if block.allows(row, col) { probability(i, j) } else { 0.0 };
                ensure!(
                    (0.0..=1.0).contains(&p),
                    "the probability from row {row} to column {col} is {p}, expected 0 to 1"
                );
                if stream.uniform() <= p {
                    memory::push(targets, j)?;
                }
            }
            Ok(())
        })
    }

    /// Draws the sources of each target, and then sorts them into rows.
    pub fn fixed_in_degree(
        block: Block,
        in_degree: usize,
        seed: u64,
        threads: &Threads,
    ) -> Result<Self> {
        if in_degree == 0 || block.target.is_empty() {
            return Self::of(block, []);
        }
        let sources = draw_sources::<W>(&block, in_degree, seed, threads)?;
        let mut rows = empty_rows(block.source.len())?;
        let length = rows.len().div_ceil(split::parts(threads, sources.len()));
        threads.try_for_each(rows.chunks_mut(length).enumerate(), |(part, rows)| {
            transpose(&sources, in_degree, block.target.start, rows, part * length)
        })?;
        Ok(Self { block, rows })
    }
}

/// `in_degree` sources, counted within the block, for one target after another.
fn draw_sources<W>(
    block: &Block,
    in_degree: usize,
    seed: u64,
    threads: &Threads,
) -> Result<Vec<u32>> {
    let (source, target) = (&block.source, &block.target);
    let barred = |col: usize| source.contains(&col) && !block.allows(col, col);
    let fewest = source.len() - usize::from(target.clone().any(barred));
    ensure!(in_degree <= fewest, "in_degree is {in_degree}, but there are {fewest} sources");
    expect_room::<W>(in_degree * target.len())?;
    let mut sources = memory::zeros(in_degree * target.len())?;
    let length = target.len().div_ceil(split::parts(threads, sources.len()));
    threads.try_for_each(
        sources.chunks_mut(length * in_degree).enumerate(),
        |(part, sources)| {
            let mut taken = memory::zeros(source.len().div_ceil(64))?;
            for (col, chosen) in (target.start + part * length..).zip(sources.chunks_mut(in_degree))
            {
                let count = source.len() - usize::from(barred(col));
                Stream::new(seed, 1, col, source.start).choose(count, chosen, &mut taken);
                if barred(col) {
                    chosen
                        .iter_mut()
                        .for_each(|i| *i += u32::from(source.start + *i as usize >= col));
                }
            }
            Ok(())
        },
    )?;
    Ok(sources)
}

/// Fills `rows`, which start at `first_row`, from the `sources` of the columns from `first_col`.
fn transpose<W: Weight>(
    sources: &[u32],
    in_degree: usize,
    first_col: usize,
    rows: &mut [Row<W>],
    first_row: usize,
) -> Result<()> {
    let local = |source: u32| (source as usize).wrapping_sub(first_row);
    let mut lengths = memory::zeros::<u32>(rows.len())?;
    for &source in sources {
        if let Some(length) = lengths.get_mut(local(source)) {
            *length += 1;
        }
    }
    for (row, length) in rows.iter_mut().zip(lengths) {
        memory::reserve(row, length as usize)?;
    }
    for (col, sources) in (first_col..).zip(sources.chunks(in_degree)) {
        for &source in sources {
            if let Some(row) = rows.get_mut(local(source)) {
                row.push((col as u32, W::zero()));
            }
        }
    }
    Ok(())
}
