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
use crate::threads::interrupt::Pace;
use crate::{Error, Result, Threads, Weight};

/// What a stream is drawn for. The numbers are part of a seed's meaning.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "python"), expect(dead_code, reason = "only Python has those rules"))]
pub(super) enum Purpose {
    Pairs = 0,
    InDegree = 1,
    Shares = 2,
    Total = 3,
    OutDegree = 4,
    Near = 5,
}

pub(super) struct Stream(Xoshiro256PlusPlus);

impl Stream {
    /// The stream of a neuron, for partners from `first` on.
    fn new(seed: u64, purpose: Purpose, neuron: usize, first: usize) -> Self {
        let mix = |key: u64, part: usize| SplitMix64::seed_from_u64(key).next_u64() ^ part as u64;
        let parts = [purpose as usize, neuron, first];
        Self(Xoshiro256PlusPlus::seed_from_u64(parts.into_iter().fold(seed, mix)))
    }

    /// The stream of a block's source `i`.
    pub fn of_row(seed: u64, purpose: Purpose, block: &Block, i: usize) -> Self {
        Self::new(seed, purpose, block.source.at(i), block.target.hull().start)
    }

    /// A number in (0, 1].
    pub fn uniform(&mut self) -> f64 {
        ((self.0.next_u64() >> 11) + 1) as f64 / (1u64 << 53) as f64
    }

    /// A number below `count`. That is below 2³², which leaves a bias of less than 2⁻³².
    pub fn below(&mut self, count: usize) -> usize {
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
        check_probability(probability)?;
        if probability == 0.0 {
            return Self::of(block, []);
        }
        let (sources, width) = block.shape();
        let mean = probability * width as f64;
        expect_room::<W>((mean * sources as f64) as usize)?;
        let log_miss = (-probability).ln_1p();
        Self::by_rows(block.clone(), mean as usize + 1, threads, |i, targets| {
            let mut stream = Stream::of_row(seed, Purpose::Pairs, &block, i);
            let mut gap = || (stream.uniform().ln() / log_miss) as usize;
            let mut j = gap();
            while j < width {
                memory::push(targets, j as u32)?;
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
        Self::by_rows(block.clone(), block.target.len(), threads, |i, targets| {
            let mut stream = Stream::of_row(seed, Purpose::Pairs, &block, i);
            let barred = block.barred_target(i);
            for j in 0..block.target.len() {
                let p = if barred == Some(j) { 0.0 } else { probability(i, j) };
                if !(0.0..=1.0).contains(&p) {
                    return Err(bad_probability(block.source.at(i), block.target.at(j), p));
                }
                if stream.uniform() <= p {
                    memory::push(targets, j as u32)?;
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
        if in_degree == 0 || block.target.span.is_empty() {
            return Self::of(block, []);
        }
        let sources = draw_sources::<W>(&block, in_degree, seed, threads)?;
        let mut rows = empty_rows(block.source.len())?;
        let length = rows.len().div_ceil(split::parts(threads, sources.len()));
        threads.try_for_each(rows.chunks_mut(length).enumerate(), |(part, rows)| {
            transpose(&sources, in_degree, rows, part * length)
        })?;
        Ok(Self { block, rows, delays: Vec::new() })
    }
}

pub(super) fn check_probability(p: f64) -> Result<()> {
    ensure!((0.0..=1.0).contains(&p), "the probability is {p}, expected 0 to 1");
    Ok(())
}

pub(super) fn bad_probability(row: usize, col: usize, p: f64) -> Error {
    Error::Invalid(format!(
        "the probability from row {row} to column {col} is {p}, expected 0 to 1"
    ))
}

/// `in_degree` sources, counted within the block, for one target after another.
fn draw_sources<W>(
    block: &Block,
    in_degree: usize,
    seed: u64,
    threads: &Threads,
) -> Result<Vec<u32>> {
    let (source, target) = (&block.source, &block.target);
    let fewest =
        source.len() - usize::from((0..target.len()).any(|j| block.barred_source(j).is_some()));
    ensure!(in_degree <= fewest, "in_degree is {in_degree}, but there are {fewest} sources");
    expect_room::<W>(in_degree * target.len())?;
    let mut sources = memory::zeros(in_degree * target.len())?;
    let length = target.len().div_ceil(split::parts(threads, sources.len()));
    threads.try_for_each(
        sources.chunks_mut(length * in_degree).enumerate(),
        |(part, sources)| {
            let mut taken = memory::zeros(source.len().div_ceil(64))?;
            let mut pace = Pace::default();
            for (j, chosen) in (part * length..).zip(sources.chunks_mut(in_degree)) {
                pace.step(in_degree)?;
                let barred = block.barred_source(j);
                let mut stream = Stream::new(seed, Purpose::InDegree, target.at(j), source.at(0));
                stream.choose(source.len() - usize::from(barred.is_some()), chosen, &mut taken);
                step_over(barred, chosen);
            }
            Ok(())
        },
    )?;
    Ok(sources)
}

/// Turns numbers that count all neurons but a `barred` one into ranks.
pub(super) fn step_over(barred: Option<usize>, chosen: &mut [u32]) {
    if let Some(barred) = barred {
        chosen.iter_mut().for_each(|rank| *rank += u32::from(*rank as usize >= barred));
    }
}

/// Fills `rows`, which start at `first_row`, from the `sources` of each target.
fn transpose<W: Weight>(
    sources: &[u32],
    in_degree: usize,
    rows: &mut [Row<W>],
    first_row: usize,
) -> Result<()> {
    let local = |source: u32| (source as usize).wrapping_sub(first_row);
    let (mut lengths, mut pace) = (memory::zeros::<u32>(rows.len())?, Pace::default());
    for &source in sources {
        pace.step(0)?;
        if let Some(length) = lengths.get_mut(local(source)) {
            *length += 1;
        }
    }
    for (row, length) in rows.iter_mut().zip(lengths) {
        memory::reserve(row, length as usize)?;
    }
    for (col, sources) in sources.chunks(in_degree).enumerate() {
        pace.step(in_degree)?;
        for &source in sources {
            if let Some(row) = rows.get_mut(local(source)) {
                row.push((col as u32, W::zero()));
            }
        }
    }
    Ok(())
}
