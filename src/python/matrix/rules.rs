//! The builder's rules, and the Python functions that give their probabilities, weights and delays.

use std::iter::repeat_n;
use std::ops::Range;

use numpy::{Element, IntoPyArray, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::matrix::builder::spatial::{Grid, Point};
use crate::matrix::builder::{Patch, give_delays};
use crate::matrix::{Block, memory};
use crate::{Threads, Weight};

/// How many pairs a Python function is given at a time.
const CHUNK: usize = 1 << 18;

/// One number for all pairs, or a function that gives an array of them.
#[derive(FromPyObject)]
pub enum Value<'py, T> {
    Constant(T),
    Function(Bound<'py, PyAny>),
}

/// A rule's name, its one parameter and its seed.
#[derive(FromPyObject)]
pub struct ConnectionRule<'py>(String, Bound<'py, PyAny>, u64);

/// The positions of the sources and of the targets, the radius, the periods and the probability.
#[derive(FromPyObject)]
struct Space<'py>(Points<'py>, Points<'py>, f64, Point, Value<'py, f64>);

type Points<'py> = PyReadonlyArray2<'py, f64>;

impl ConnectionRule<'_> {
    /// The rule's synapses. Functions take arrays of the ranks of sources and targets.
    pub fn patch<W: Weight>(
        &self,
        block: Block,
        weight: Value<f64>,
        delay: Value<u16>,
    ) -> PyResult<Patch<W>> {
        let threads = Threads::global()?;
        let mut patch = self.choose(block, threads)?;
        match weight {
            Value::Constant(w) => patch.synapses_mut().for_each(|s| *s.2 = W::from_f64(w)),
            Value::Function(function) => weigh(&mut patch, 0, &function)?,
        }
        if !matches!(delay, Value::Constant(0)) {
            give_delays(&patch.rows, &mut patch.delays)?;
        }
        match delay {
            Value::Constant(delay) => patch.delays.iter_mut().for_each(|row| row.fill(delay)),
            Value::Function(function) => {
                evaluate(&mut patch, 0, &function, |patch, i, part, delays| {
                    patch.delays[i][part].copy_from_slice(delays);
                })?;
            }
        }
        if self.0 == "fixed_total" {
            self.1.py().detach(|| patch.add_repeats(threads))?;
        }
        Ok(patch)
    }

    fn choose<W: Weight>(&self, block: Block, threads: &Threads) -> PyResult<Patch<W>> {
        let (py, parameter, seed) = (self.1.py(), &self.1, self.2);
        let counted = |rule: fn(Block, usize, u64, &Threads) -> crate::Result<Patch<W>>, block| {
            let count = parameter.extract()?;
            PyResult::Ok(py.detach(|| rule(block, count, seed, threads))?)
        };
        Ok(match self.0.as_str() {
            "full" => py.detach(|| Patch::full(block, threads))?,
            "one_to_one" => py.detach(|| Patch::one_to_one(block, threads))?,
            "partners" => {
                let partners: PyReadonlyArray1<i64> = parameter.extract()?;
                let pairs = partners.as_slice()?.iter().enumerate();
                Patch::of(block, pairs.map(|(i, &j)| (i, j as usize, W::zero())))?
            }
            "fixed_in_degree" => counted(Patch::fixed_in_degree, block)?,
            "fixed_out_degree" => counted(Patch::fixed_out_degree, block)?,
            "fixed_total" => counted(Patch::fixed_total, block)?,
            "random" => match parameter.extract()? {
                Value::Constant(p) => py.detach(|| Patch::random(block, p, seed, threads))?,
                // The function takes the ends of a band, and gives a 2-D array.
                Value::Function(p) => in_bands(&block, block.target.len(), |band, rows| {
                    let given = p.call1((rows.start, rows.end))?;
                    let given: PyReadonlyArray2<f64> = given.extract()?;
                    let given = given.as_array();
                    Ok(Patch::random_with(band, |i, j| given[[i, j]], seed, threads)?)
                })?,
            },
            "near" => near(py, block, parameter.extract()?, seed, threads)?,
            rule => return Err(PyValueError::new_err(format!("there is no rule {rule:?}"))),
        })
    }
}

fn near<W: Weight>(
    py: Python<'_>,
    block: Block,
    Space(sources, targets, radius, period, p): Space,
    seed: u64,
    threads: &Threads,
) -> PyResult<Patch<W>> {
    let (sources, targets) = (sources.as_slice()?.as_chunks().0, targets.as_slice()?.as_chunks().0);
    if (sources.len(), targets.len()) != block.shape() {
        return Err(PyValueError::new_err("expected three coordinates for each neuron"));
    }
    let grid = py.detach(|| Grid::new(targets, radius, period))?;
    match p {
        Value::Constant(p) => {
            Ok(py.detach(|| Patch::near(block, (sources, &grid), p, seed, threads))?)
        }
        Value::Function(p) => in_bands(&block, grid.mean_near(sources)? as usize, |band, rows| {
            let space = (&sources[rows.clone()], &grid);
            let mut patch = py.detach(|| Patch::near(band, space, 1.0, seed, threads))?;
            weigh(&mut patch, rows.start, &p)?;
            patch.thin(seed)?;
            Ok(patch)
        }),
    }
}

/// Makes a patch from a few sources at a time, each of which has about `pairs` to consider.
fn in_bands<W: Weight>(
    block: &Block,
    pairs: usize,
    make: impl Fn(Block, Range<usize>) -> PyResult<Patch<W>>,
) -> PyResult<Patch<W>> {
    let band = |rows: &Range<usize>| {
        let (mut band, first) = (block.clone(), block.source.span.start);
        band.source.span = first + rows.start..first + rows.end;
        band
    };
    let (height, step) = (block.source.len(), CHUNK.div_ceil(pairs.max(1)));
    let mut patch = Patch::of(band(&(0..0)), [])?;
    for rows in (0..height).step_by(step).map(|first| first..height.min(first + step)) {
        patch.extend(make(band(&rows), rows)?)?;
    }
    Ok(patch)
}

fn weigh<W: Weight>(patch: &mut Patch<W>, first: usize, function: &Bound<PyAny>) -> PyResult<()> {
    evaluate(patch, first, function, |patch, i, part, weights| {
        let synapses = patch.rows[i][part].iter_mut().zip(weights);
        synapses.for_each(|(synapse, &weight)| synapse.1 = W::from_f64(weight));
    })
}

/// Calls `function` for all the synapses of a patch whose first source has rank `first`, and
/// gives `store` the values for each part of a row.
fn evaluate<W, T: Element>(
    patch: &mut Patch<W>,
    first: usize,
    function: &Bound<PyAny>,
    store: impl Fn(&mut Patch<W>, usize, Range<usize>, &[T]),
) -> PyResult<()> {
    let (mut left, mut i, mut start) = (patch.rows.iter().map(Vec::len).sum::<usize>(), 0, 0);
    while left > 0 {
        let (count, mut parts) = (left.min(CHUNK), Vec::new());
        let (mut rows, mut cols) = (memory::with_capacity(count)?, memory::with_capacity(count)?);
        while rows.len() < count {
            let row = &patch.rows[i];
            let part = start..row.len().min(start + count - rows.len());
            rows.extend(repeat_n((first + i) as i64, part.len()));
            cols.extend(row[part.clone()].iter().map(|synapse| i64::from(synapse.0)));
            memory::push(&mut parts, (i, part.clone()))?;
            (i, start) = if part.end == row.len() { (i + 1, 0) } else { (i, part.end) };
        }
        let py = function.py();
        let values = function.call1((rows.into_pyarray(py), cols.into_pyarray(py)))?;
        let values: PyReadonlyArray1<T> = values.extract()?;
        let mut values = values.as_slice()?;
        for (i, part) in parts {
            let too_few = || PyValueError::new_err("expected a value for each pair");
            store(patch, i, part.clone(), values.split_off(..part.len()).ok_or_else(too_few)?);
        }
        left -= count;
    }
    Ok(())
}
