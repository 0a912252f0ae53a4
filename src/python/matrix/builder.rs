//! The matrix builder. Python has checked indices and rounded weights, which cross as `f64`.

use std::ops::Range;

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::structure::{Out, fill, with_index};
use crate::matrix::builder::Patch;
use crate::matrix::{Block, MatrixBuilder, memory};
use crate::{Threads, Weight};

type Array<'py, T> = Bound<'py, PyArray1<T>>;
type Indices<'py> = PyReadonlyArray1<'py, i64>;
type Weights<'py> = PyReadonlyArray1<'py, f64>;

/// How many pairs a Python function is given at a time.
const CHUNK: usize = 1 << 18;

enum Any {
    Single(MatrixBuilder<f32>),
    Double(MatrixBuilder<f64>),
}

/// Evaluates `$body` with `$builder` bound to the builder of either precision.
macro_rules! with_builder {
    ($any:expr, $builder:ident => $body:expr) => {
        match $any {
            Any::Single($builder) => $body,
            Any::Double($builder) => $body,
        }
    };
}

/// A block as `(first row, end row, first column, end column, self-connections)`.
#[derive(FromPyObject)]
struct Bounds(usize, usize, usize, usize, bool);

impl From<Bounds> for Block {
    fn from(Bounds(top, bottom, left, right, self_connections): Bounds) -> Self {
        let block = Self::new(top..bottom, left..right);
        if self_connections { block } else { block.without_self_connections() }
    }
}

/// One number for all pairs, or a function that gives an array of them.
#[derive(FromPyObject)]
enum Value<'py> {
    Constant(f64),
    Function(Bound<'py, PyAny>),
}

#[pyclass]
struct Builder(Any);

#[pymethods]
impl Builder {
    #[new]
    fn new(shape: (usize, usize), double: bool) -> PyResult<Self> {
        Ok(Self(match double {
            true => Any::Double(MatrixBuilder::new(shape)?),
            false => Any::Single(MatrixBuilder::new(shape)?),
        }))
    }

    fn nnz(&self) -> usize {
        with_builder!(&self.0, builder => builder.nnz())
    }

    /// The weight of each pair, and whether it is a synapse.
    fn get<'py>(
        &self,
        py: Python<'py>,
        rows: Indices,
        cols: Indices,
    ) -> PyResult<(Array<'py, f64>, Array<'py, bool>)> {
        let count = rows.as_array().len();
        let (mut weights, mut present) =
            (memory::with_capacity(count)?, memory::with_capacity(count)?);
        for (row, col) in pairs(&rows, &cols)? {
            let weight =
                with_builder!(&self.0, builder => builder.get(row, col)?.map(Weight::as_f64));
            weights.push(weight.unwrap_or(0.0));
            present.push(weight.is_some());
        }
        Ok((weights.into_pyarray(py), present.into_pyarray(py)))
    }

    fn set(&mut self, rows: Indices, cols: Indices, weights: Weights) -> PyResult<()> {
        for ((row, col), &weight) in pairs(&rows, &cols)?.zip(weights.as_slice()?) {
            with_builder!(&mut self.0, builder => builder.set(row, col, Weight::from_f64(weight))?);
        }
        Ok(())
    }

    /// Removes those of the pairs that are synapses.
    fn discard(&mut self, rows: Indices, cols: Indices) -> PyResult<()> {
        for (row, col) in pairs(&rows, &cols)? {
            with_builder!(&mut self.0, builder => if builder.get(row, col)?.is_some() {
                builder.remove(row, col)?;
            });
        }
        Ok(())
    }

    /// The rows and columns within the block, and the weights, of its synapses.
    fn read<'py>(
        &self,
        py: Python<'py>,
        bounds: Bounds,
    ) -> PyResult<(Array<'py, i64>, Array<'py, i64>, Array<'py, f64>)> {
        let Bounds(top, _, left, ..) = bounds;
        let (rows, cols, weights) = with_builder!(&self.0, builder => {
            let synapses = builder.synapses(bounds)?;
            unzip(synapses.map(|(i, j, w)| (i - top, j - left, w.as_f64())))?
        });
        Ok((rows.into_pyarray(py), cols.into_pyarray(py), weights.into_pyarray(py)))
    }

    /// The opposite of `read`, for distinct pairs. The block's other synapses go if `replace`.
    fn write(
        &mut self,
        bounds: Bounds,
        synapses: (Indices, Indices, Weights),
        replace: bool,
    ) -> PyResult<()> {
        let synapses = pairs(&synapses.0, &synapses.1)?.zip(synapses.2.as_slice()?);
        with_builder!(&mut self.0, builder => {
            let block = Block::from(bounds).within(builder.shape())?;
            let patch = Patch::of(block, synapses.map(|((i, j), &w)| (i, j, Weight::from_f64(w))))?;
            if replace { builder.replace(patch)? } else { builder.merge(patch)? }
        });
        Ok(())
    }

    /// Adds synapses by a rule. `weight` is a number, or a function of arrays of rows and columns.
    fn connect(
        this: &Bound<'_, Self>,
        bounds: Bounds,
        rule: (String, Bound<'_, PyAny>, u64),
        weight: Value,
    ) -> PyResult<()> {
        let py = this.py();
        let shape = with_builder!(&this.try_borrow()?.0, builder => builder.shape());
        let block = Block::from(bounds).within(shape)?;
        // The builder is not borrowed while the user's functions run, so that they can read it.
        macro_rules! connect {
            ($precision:path) => {{
                let mut patch = choose(block, &rule.0, &rule.1, rule.2)?;
                weigh(py, &mut patch, weight)?;
                if let $precision(builder) = &mut this.try_borrow_mut()?.0 {
                    builder.merge(patch)?;
                }
            }};
        }
        let double = matches!(this.try_borrow()?.0, Any::Double(_));
        if double {
            connect!(Any::Double)
        } else {
            connect!(Any::Single)
        }
        Ok(())
    }

    /// Fills `indptr`, `indices` and `data`.
    fn write_csr(&self, py: Python<'_>, mut out: [Out; 3], wide: bool) -> PyResult<()> {
        let threads = Threads::global()?;
        let [indptr, indices, data] = &mut out;
        with_builder!(&self.0, builder => with_index!(wide, I => {
            let (shape, nnz) = (builder.shape(), builder.nnz());
            memory::check_size::<I>(shape, nnz)?;
            let indptr = fill::<I>(indptr, shape.0 + 1)?;
            let (indices, data) = (fill(indices, nnz)?, fill(data, nnz)?);
            py.detach(|| builder.write_csr(indptr, indices, data, threads));
        }));
        Ok(())
    }
}

fn pairs<'a>(
    rows: &'a Indices,
    cols: &'a Indices,
) -> PyResult<impl Iterator<Item = (usize, usize)> + use<'a>> {
    let pairs = rows.as_slice()?.iter().zip(cols.as_slice()?);
    Ok(pairs.map(|(&row, &col)| (row as usize, col as usize)))
}

/// The rows, the columns and the values of some synapses.
fn unzip<T>(
    synapses: impl Iterator<Item = (usize, usize, T)>,
) -> PyResult<(Vec<i64>, Vec<i64>, Vec<T>)> {
    let (mut rows, mut cols, mut values) = Default::default();
    for (row, col, value) in synapses {
        memory::push(&mut rows, row as i64)?;
        memory::push(&mut cols, col as i64)?;
        memory::push(&mut values, value)?;
    }
    Ok((rows, cols, values))
}

/// The synapses that the named rule makes, given its one parameter.
fn choose<W: Weight>(
    block: Block,
    rule: &str,
    parameter: &Bound<'_, PyAny>,
    seed: u64,
) -> PyResult<Patch<W>> {
    let (py, threads) = (parameter.py(), Threads::global()?);
    Ok(match rule {
        "full" => py.detach(|| Patch::full(block, threads))?,
        "one_to_one" => py.detach(|| Patch::one_to_one(block, threads))?,
        "fixed_in_degree" => {
            let in_degree = parameter.extract()?;
            py.detach(|| Patch::fixed_in_degree(block, in_degree, seed, threads))?
        }
        "random" => match parameter.extract()? {
            Value::Constant(p) => py.detach(|| Patch::random(block, p, seed, threads))?,
            Value::Function(p) => random_with(&block, &p, seed, threads)?,
        },
        _ => return Err(PyValueError::new_err(format!("there is no rule {rule:?}"))),
    })
}

/// Draws a few rows at a time. `probabilities(first, end)` gives theirs as a 2-D array.
fn random_with<W: Weight>(
    block: &Block,
    probabilities: &Bound<'_, PyAny>,
    seed: u64,
    threads: &Threads,
) -> PyResult<Patch<W>> {
    let band = |rows: Range<usize>| {
        let mut band = block.clone();
        band.source = block.source.start + rows.start..block.source.start + rows.end;
        band
    };
    let (height, width) = block.shape();
    let (mut patch, step) = (Patch::of(band(0..0), [])?, CHUNK.div_ceil(width.max(1)));
    for rows in (0..height).step_by(step).map(|first| first..height.min(first + step)) {
        let given = probabilities.call1((rows.start, rows.end))?;
        let given: PyReadonlyArray2<f64> = given.extract()?;
        let given = given.as_array();
        patch.extend(Patch::random_with(band(rows), |i, j| given[[i, j]], seed, threads)?)?;
    }
    Ok(patch)
}

fn weigh<W: Weight>(py: Python<'_>, patch: &mut Patch<W>, weight: Value) -> PyResult<()> {
    let mut synapses = patch.synapses_mut().peekable();
    match weight {
        Value::Constant(weight) => synapses.for_each(|synapse| *synapse.2 = W::from_f64(weight)),
        Value::Function(function) => {
            while synapses.peek().is_some() {
                let (rows, cols, values) = unzip(synapses.by_ref().take(CHUNK))?;
                let weights = function.call1((rows.into_pyarray(py), cols.into_pyarray(py)))?;
                let weights: Weights = weights.extract()?;
                for (value, &weight) in values.into_iter().zip(weights.as_array()) {
                    *value = W::from_f64(weight);
                }
            }
        }
    }
    Ok(())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Builder>()
}
