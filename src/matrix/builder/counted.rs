//! Random synapses of a given number: for each source, or in all.

use super::patch::expect_room;
use super::random::{Purpose, Stream, step_over};
use super::{Block, Patch};
use crate::error::ensure;
use crate::matrix::memory;
use crate::threads::interrupt::Pace;
use crate::{Result, Threads, Weight};

impl<W: Weight> Patch<W> {
    /// Draws `out_degree` different targets for each source.
    pub fn fixed_out_degree(
        block: Block,
        out_degree: usize,
        seed: u64,
        threads: &Threads,
    ) -> Result<Self> {
        let (sources, targets) = block.shape();
        let fewest = (0..sources).map(|i| choices(&block, i)).min().unwrap_or(usize::MAX);
        ensure!(out_degree <= fewest, "out_degree is {out_degree}, but there are {fewest} targets");
        expect_room::<W>(sources * out_degree.min(targets))?;
        Self::by_rows(block.clone(), out_degree, threads, |i, chosen| {
            let mut stream = Stream::of_row(seed, Purpose::OutDegree, &block, i);
            memory::reserve(chosen, out_degree)?;
            subset(&mut stream, choices(&block, i), out_degree, chosen);
            step_over(block.barred_target(i), chosen);
            Ok(())
        })
    }

    /// Draws `total` pairs with replacement: first how many each source has, and then its targets.
    /// The caller must [`Patch::add_repeats`], once each draw has its weight and delay.
    pub fn fixed_total(block: Block, total: usize, seed: u64, threads: &Threads) -> Result<Self> {
        if total == 0 {
            return Self::of(block, []);
        }
        let (sources, targets) = block.shape();
        let short = memory::collect((0..sources).map(|i| block.barred_target(i).is_some()))?;
        let any = short.iter().any(|&short| targets > usize::from(short));
        ensure!(any, "total is {total}, but there are no pairs");
        expect_room::<W>(total)?;
        let mut counts = memory::zeros::<usize>(sources)?;
        let (mut stream, mut left) = (Stream::of_row(seed, Purpose::Shares, &block, 0), total);
        let mut pace = Pace::default();
        while left > 0 {
            pace.step(0)?;
            let i = stream.below(sources);
            // A source that lacks one target loses that target's share of its draws.
            if !short[i] || stream.below(targets) > 0 {
                counts[i] += 1;
                left -= 1;
            }
        }
        Self::by_rows(block.clone(), total.div_ceil(sources), threads, |i, chosen| {
            let mut stream = Stream::of_row(seed, Purpose::Total, &block, i);
            let count = choices(&block, i);
            memory::extend(chosen, (0..counts[i]).map(|_| stream.below(count) as u32))?;
            chosen.sort_unstable();
            step_over(block.barred_target(i), chosen);
            Ok(())
        })
    }
}

/// How many targets source `i` may reach.
fn choices(block: &Block, i: usize) -> usize {
    block.target.len() - usize::from(block.barred_target(i).is_some())
}

/// Fills the empty `chosen` with `size` different numbers below `count`, in ascending order.
fn subset(stream: &mut Stream, count: usize, size: usize, chosen: &mut Vec<u32>) {
    if size > count / 8 {
        for j in 0..count {
            if stream.below(count - j) < size - chosen.len() {
                chosen.push(j as u32);
            }
        }
    }
    // Few draws repeat, and those are made again.
    while chosen.len() < size {
        chosen.extend((chosen.len()..size).map(|_| stream.below(count) as u32));
        chosen.sort_unstable();
        chosen.dedup();
    }
}
