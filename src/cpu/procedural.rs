//! This module multiplies by a procedural matrix, whose synapses are drawn as they are needed.
//!
//! Threads share out the outputs, and each output takes its terms in the order of the inputs. So
//! the result depends neither on the threads nor on the other samples.

use std::ops::Range;

use super::activity::{count, for_each_bit, set_bits};
use super::drawing::{Segment, draw};
use super::scratch::{collect, or_unwind};
use super::simd::times;
use super::{Cpu, Operand};
use crate::Real;
use crate::matrix::memory;
use crate::network::Network;

/// Rough cycles for drawing and adding a synapse, and for starting on a segment.
const SYNAPSE: f64 = 5.0;
const SEGMENT: f64 = 30.0;
/// Each thread gets several tasks, because threads start at different times.
const TASKS: usize = 4;

/// A product whose synapses have the weight `weight + spread·z`.
pub(crate) struct ProceduralProduct<'a, A> {
    pub(crate) network: Network,
    pub(crate) weight: A,
    pub(crate) spread: A,
    /// The rows to draw in each sample.
    pub(crate) rows: Operand<'a, A>,
    pub(crate) x: Side<'a, A>,
}

/// The side of the matrix that the operand is on, and its values, one sample after another.
#[derive(Clone, Copy)]
pub(crate) enum Side<'a, A> {
    /// The operand is events, and the rows that are drawn are those that fired.
    Events,
    Rows(&'a [A]),
    Columns(&'a [A]),
}

/// The rows that a sub-batch needs. Each is drawn once for all its samples.
struct WantedRows {
    first: usize,
    rows: Vec<u32>,
    /// The samples that want each of `rows`.
    masks: Vec<u64>,
}

impl<A: Real> ProceduralProduct<'_, A> {
    /// Overwrites `y`, which is not empty, with the product.
    pub(crate) fn product(&self, cpu: Cpu<'_>, y: &mut [A]) {
        let (samples, threads) = (self.rows.samples, cpu.threads.count());
        let segments = self.network.law.segments(&self.network.columns).len();
        let size = if segments < 2 * threads { samples.div_ceil(threads) } else { samples }.min(64);
        let (outputs, cycles) = (y.len() / samples, cycles(&self.network, self.rows.count(cpu)));
        cpu.nest(cycles, y.chunks_mut(size * outputs).enumerate(), |cpu, (k, y)| {
            let wanted = self.wanted(cpu, k * size..k * size + y.len() / outputs);
            let y = y.chunks_mut(outputs).collect();
            match self.x {
                Side::Columns(x) => self.pull(cpu, &wanted, x, y),
                _ => self.push(cpu, &wanted, y),
            }
        });
    }

    fn wanted(&self, cpu: Cpu<'_>, samples: Range<usize>) -> WantedRows {
        let (first, set) = (samples.start, self.rows.union(samples.clone()));
        let mut rows = or_unwind(memory::with_capacity(count(cpu, &set)));
        for_each_bit(&set, 0..self.rows.neurons, |row| rows.push(row as u32));
        let all = (samples.len() > 1).then(|| self.rows.masks(cpu, samples));
        let masks = rows.iter().map(|&row| all.as_ref().map_or(1, |all| all[row as usize]));
        WantedRows { first, masks: collect(masks), rows }
    }

    fn push(&self, cpu: Cpu<'_>, wanted: &WantedRows, y: Vec<&mut [A]>) {
        let Network { law, ref columns, .. } = self.network;
        let cpu = cpu.for_work(cycles(&self.network, wanted.rows.len()));
        let (all, parts) = (law.segments(columns), cpu.tasks(TASKS));
        let cuts = all.clone().step_by(all.len().div_ceil(parts)).skip(1);
        let bands = cut(y, cuts.map(|segment| (segment << law.log_width) - columns.start));
        cpu.threads.for_each(bands, |(band, mut y)| {
            y.iter_mut().for_each(|y| y.fill(A::zero()));
            let columns = columns.start + band.start..columns.start + band.end;
            let segments = collect(law.segments(&columns));
            let network = Network { columns, ..self.network };
            let WantedRows { first, ref rows, ref masks } = *wanted;
            draw(cpu.simd, &network, (rows, &segments), self.varies(), &mut |k, segment| {
                for sample in set_bits(masks[k]) {
                    let at = (first + sample) * self.rows.neurons + rows[k] as usize;
                    let x = if let Side::Rows(x) = self.x { x[at] } else { A::one() };
                    let y = &mut *y[sample];
                    self.for_each_synapse(segment, y.len(), |j, weight| y[j] += x * weight);
                }
            });
        });
    }

    fn pull(&self, cpu: Cpu<'_>, wanted: &WantedRows, x: &[A], y: Vec<&mut [A]>) {
        let Network { law, ref columns, .. } = self.network;
        let x: Vec<_> = x.chunks(columns.len()).skip(wanted.first).take(y.len()).collect();
        let sends = |&segment: &usize| {
            let [start, end] = [segment, segment + 1]
                .map(|k| (k << law.log_width).clamp(columns.start, columns.end) - columns.start);
            x.iter().any(|x| x[start..end].iter().any(|x| !x.is_zero()))
        };
        let segments = collect(law.segments(columns).filter(sends));
        let cpu = cpu.for_work(cycles(&self.network, wanted.rows.len()));
        let share = wanted.rows.len().div_ceil(cpu.tasks(TASKS)).max(1);
        let bands = cut(y, wanted.rows.iter().step_by(share).skip(1).map(|&row| row as usize));
        cpu.threads.for_each(bands.into_iter().enumerate(), |(part, (band, mut y))| {
            y.iter_mut().for_each(|y| y.fill(A::zero()));
            let rows = wanted.rows.chunks(share).nth(part).unwrap_or_default();
            draw(cpu.simd, &self.network, (rows, &segments), self.varies(), &mut |k, segment| {
                for sample in set_bits(wanted.masks[part * share + k]) {
                    let (x, mut sum) = (x[sample], A::zero());
                    self.for_each_synapse(segment, x.len(), |j, weight| sum += times(x[j], weight));
                    y[sample][rows[k] as usize - band.start] += sum;
                }
            });
        });
    }

    fn varies(&self) -> bool {
        !self.spread.is_zero()
    }

    #[inline(always)]
    fn for_each_synapse(
        &self,
        segment: &Segment<'_>,
        columns: usize,
        mut visit: impl FnMut(usize, A),
    ) {
        let (weight, spread) = (self.weight, self.spread);
        if self.varies() {
            segment.for_each(columns, |j, z| visit(j, weight + spread * A::from_f64(z.into())));
        } else {
            segment.for_each(columns, |j, _| visit(j, weight));
        }
    }
}

/// The estimated cycles to draw and use this many `rows`.
fn cycles(Network { law, columns, .. }: &Network, rows: usize) -> f64 {
    let synapses = columns.len() as f64 / (1.0 + f64::from(law.scale) / 2f64.ln());
    rows as f64 * (synapses * SYNAPSE + law.segments(columns).len() as f64 * SEGMENT)
}

/// Cuts each sample of `y` before these outputs. Returns each band's outputs and its slices of `y`.
fn cut<A>(
    mut y: Vec<&mut [A]>,
    cuts: impl Iterator<Item = usize>,
) -> Vec<(Range<usize>, Vec<&mut [A]>)> {
    let (mut start, outputs) = (0, y[0].len());
    let band = |end: usize| {
        let band = std::mem::replace(&mut start, end)..end;
        let samples = y.iter_mut().filter_map(|y| y.split_off_mut(..band.len())).collect();
        (band, samples)
    };
    cuts.chain([outputs]).map(band).collect()
}

#[cfg(test)]
mod tests {
    use ndarray::Array2;

    use super::*;
    use crate::Threads;
    use crate::cpu::Simd;
    use crate::network::Law;

    #[test]
    fn products_are_the_same_to_the_bit_on_any_threads_and_instruction_set() {
        let (law, (rows, columns)) = (Law::new([7, 0, 0x4000_0000]).unwrap(), (70, 700));
        let value = |k: usize| (k * k % 11) as f32 / 7.0;
        for (samples, pull) in [(1, false), (1, true), (67, false), (67, true)] {
            let set = Array2::from_shape_fn((samples, rows), |(s, i)| u8::from((s + i) % 3 > 0));
            let (inputs, outputs) = if pull { (columns, rows) } else { (rows, columns) };
            let x = Vec::from_iter((0..samples * inputs).map(value));
            let product = |threads, simd| {
                let threads = Threads::new(threads).unwrap();
                let cpu = Cpu { threads: threads.team(), simd, grain: 1.0 };
                let call = ProceduralProduct {
                    network: Network::new(law, [0, 9, 100], columns),
                    weight: 0.3,
                    spread: 0.7,
                    rows: Operand::events(cpu, set.view()),
                    x: if pull { Side::Columns(&x) } else { Side::Rows(&x) },
                };
                let mut y = vec![f32::NAN; samples * outputs];
                call.product(cpu, &mut y);
                y
            };
            let expected = product(1, Simd::Portable);
            for (threads, simd) in [2, 5, 3].into_iter().zip(Simd::available().collect::<Vec<_>>())
            {
                assert!(product(threads, simd) == expected, "{samples} {pull} {simd:?}");
            }
        }
    }
}
