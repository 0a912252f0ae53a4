//! Synapses between neurons that are near each other.

use super::patch::expect_room;
use super::random::{Purpose, Stream, bad_probability, check_probability};
use super::{Block, Patch};
use crate::matrix::memory;
use crate::{Result, Threads, Weight};

/// A finite position. Unused axes are 0.
pub(crate) type Point = [f64; 3];

/// The bits of a cell's number that each axis has.
const BITS: usize = 21;

/// An axis, cut into cells that are no narrower than the radius.
#[derive(Clone, Copy)]
struct Axis {
    start: f64,
    length: f64,
    cells: u64,
    /// Infinite if the axis does not wrap.
    period: f64,
}

impl Axis {
    fn new(values: impl Iterator<Item = f64>, radius: f64, period: f64) -> Self {
        let (start, end) = match period.is_finite() {
            true => (0.0, period),
            false => values.fold((f64::MAX, f64::MIN), |(low, high), x| (low.min(x), high.max(x))),
        };
        // The margin keeps rounding from putting a whole cell between two neighbours.
        let cells = (((end - start) / (radius * 1.000_001)) as u64).clamp(1, 1 << BITS);
        Self { start, length: end - start, cells, period }
    }

    /// The cell of `x`, or the nearest.
    fn cell(&self, x: f64) -> u64 {
        let x = if self.period.is_finite() { x.rem_euclid(self.period) } else { x };
        (((x - self.start) / self.length * self.cells as f64) as u64).min(self.cells - 1)
    }

    /// The cell of `x` and those beside it, each once.
    fn around(self, x: f64) -> impl Iterator<Item = u64> + Clone {
        let (cell, cells) = (self.cell(x), self.cells);
        let unwrapped = match self.period.is_finite() {
            true => cell + cells - 1..cell + cells - 1 + cells.min(3),
            false => cell.saturating_sub(1)..cells.min(cell + 2),
        };
        unwrapped.map(move |cell| cell % cells)
    }

    /// Wrapping the difference is exact. Wrapping the positions would round them, and could put a
    /// pair further apart than it is without a period.
    fn between(&self, a: f64, b: f64) -> f64 {
        let apart = (a - b).abs();
        let apart = if apart < self.period { apart } else { apart % self.period };
        apart.min(self.period - apart)
    }
}

/// The targets, sorted by cell. Empty cells take no memory, so clusters and outliers do no harm.
pub(crate) struct Grid {
    axes: [Axis; 3],
    radius: f64,
    cells: Vec<u64>,
    /// The position and the rank of the target that each of `cells` is for.
    targets: Vec<(Point, u32)>,
}

impl Grid {
    pub fn new(targets: &[Point], radius: f64, period: Point) -> Result<Self> {
        let axes = [0, 1, 2].map(|k| Axis::new(targets.iter().map(|p| p[k]), radius, period[k]));
        let cell = |point: &Point| number([0, 1, 2].map(|k| axes[k].cell(point[k])));
        let mut order = memory::collect(targets.iter().map(cell).zip(0u32..))?;
        order.sort_unstable();
        let cells = memory::collect(order.iter().map(|&(cell, _)| cell))?;
        let targets = memory::collect(order.iter().map(|&(_, j)| (targets[j as usize], j)))?;
        Ok(Self { axes, radius, cells, targets })
    }

    /// Adds the ranks of the targets within the radius of `point`, in any order.
    fn near(&self, point: Point, found: &mut Vec<u32>) -> Result<()> {
        let [xs, ys, zs] = [0, 1, 2].map(|k| self.axes[k].around(point[k]));
        let (mut next_cell, mut at) = (0, 0);
        for (y, z) in zs.flat_map(|z| ys.clone().map(move |y| (y, z))) {
            for cell in xs.clone().map(|x| number([x, y, z])) {
                if cell != next_cell {
                    at = self.cells.partition_point(|&other| other < cell);
                }
                while self.cells.get(at) == Some(&cell) {
                    let (target, j) = self.targets[at];
                    let [x, y, z] = [0, 1, 2].map(|k| self.axes[k].between(point[k], target[k]));
                    if (x * x + y * y + z * z).sqrt() <= self.radius {
                        memory::push(found, j)?;
                    }
                    at += 1;
                }
                next_cell = cell + 1;
            }
        }
        Ok(())
    }

    /// About how many targets are near each of `sources`, from a sample of them.
    pub fn mean_near(&self, sources: &[Point]) -> Result<f64> {
        let sample = sources.iter().step_by(sources.len() / 64 + 1);
        let (mut found, mut total, count) = (Vec::new(), 0, sample.len());
        for &point in sample {
            self.near(point, &mut found)?;
            total += found.drain(..).len();
        }
        Ok(total as f64 / count.max(1) as f64)
    }
}

fn number([x, y, z]: [u64; 3]) -> u64 {
    (z << BITS | y) << BITS | x
}

impl<W: Weight> Patch<W> {
    /// Connects the pairs within the grid's radius, each with one `probability`.
    pub fn near(
        block: Block,
        (sources, grid): (&[Point], &Grid),
        probability: f64,
        seed: u64,
        threads: &Threads,
    ) -> Result<Self> {
        check_probability(probability)?;
        let mean = grid.mean_near(sources)?;
        expect_room::<W>((probability * mean * sources.len() as f64) as usize)?;
        Self::by_rows(block.clone(), 4 * mean as usize + 64, threads, |i, chosen| {
            grid.near(sources[i], chosen)?;
            chosen.sort_unstable();
            if probability < 1.0 {
                let mut stream = Stream::of_row(seed, Purpose::Near, &block, i);
                let barred = block.barred_target(i);
                chosen.retain(|&j| Some(j as usize) != barred && stream.uniform() <= probability);
            }
            Ok(())
        })
    }

    /// Keeps each synapse with the probability that is its weight, by the draws of [`Patch::near`].
    pub fn thin(&mut self, seed: u64) -> Result<()> {
        for (i, row) in self.rows.iter_mut().enumerate() {
            if let Some(&(j, p)) = row.iter().find(|s| !(0.0..=1.0).contains(&s.1.as_f64())) {
                let (row, col) = (self.block.source.at(i), self.block.target.at(j as usize));
                return Err(bad_probability(row, col, p.as_f64()));
            }
            let mut stream = Stream::of_row(seed, Purpose::Near, &self.block, i);
            row.retain(|synapse| stream.uniform() <= synapse.1.as_f64());
            *row = memory::copy(row)?;
        }
        Ok(())
    }
}
