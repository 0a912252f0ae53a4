//! The matrix builder. Python has checked indices and rounded weights, which cross as `f64`.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::rules::{ConnectionRule, Value};
use crate::error::ensure;
use crate::matrix::builder::{Patch, Population};
use crate::matrix::{Block, MatrixBuilder, memory};
use crate::python::array::{Out, fill, with_index};
use crate::python::interrupt::{detached, interruptible};
use crate::threads::interrupt::Pace;
use crate::{Result, Threads, Weight};

type Array<'py, T> = Bound<'py, PyArray1<T>>;
type Indices<'py> = PyReadonlyArray1<'py, i64>;
type Weights<'py> = PyReadonlyArray1<'py, f64>;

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

/// The ends of a range of neurons, or an ascending list of them.
#[derive(FromPyObject)]
enum Neurons<'py> {
    Range((usize, usize)),
    List(Indices<'py>),
}

impl Neurons<'_> {
    fn population(self) -> Result<Population> {
        let list = match self {
            Self::Range((start, end)) => return Ok(Population { span: start..end, list: None }),
            Self::List(list) => memory::collect(list.as_array().iter().map(|&k| k as u32))?,
        };
        ensure!(list.is_sorted_by(|a, b| a < b), "the neurons must ascend");
        Ok(Population { span: 0..list.len(), list: Some(Arc::new(list)) })
    }
}

/// A block as `(source, target, self-connections)`.
#[derive(FromPyObject)]
struct Bounds<'py>(Neurons<'py>, Neurons<'py>, bool);

impl Bounds<'_> {
    fn within(self, any: &Any) -> Result<Block> {
        let mut block = Block::new(0..0, 0..0);
        (block.source, block.target) = (self.0.population()?, self.1.population()?);
        let block = if self.2 { block } else { block.without_self_connections() };
        block.within(with_builder!(any, builder => builder.shape()))
    }
}

#[pyclass]
pub struct Builder(Any);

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

    fn has_delays(&self) -> bool {
        with_builder!(&self.0, builder => builder.has_delays())
    }

    /// The delays of the synapses that `read` gives for the whole matrix, if `has_delays`.
    fn delays<'py>(&self, py: Python<'py>) -> PyResult<Array<'py, u16>> {
        Ok(with_builder!(&self.0, builder => memory::collect(builder.delays())?).into_pyarray(py))
    }

    /// The shortest delay of each pair, or 0, and how many of the pairs have several.
    fn shortest_delays<'py>(
        &self,
        py: Python<'py>,
        rows: Indices,
        cols: Indices,
    ) -> PyResult<(Array<'py, u16>, usize)> {
        let (mut shortest, mut several) = (memory::with_capacity(rows.as_array().len())?, 0);
        for_each(py, pairs(&rows, &cols)?, |(row, col)| {
            let delays = with_builder!(&self.0, builder => builder.delays_of(row, col)?);
            shortest.push(delays.first().copied().unwrap_or(0));
            several += usize::from(delays.len() > 1);
            Ok(())
        })?;
        Ok((shortest.into_pyarray(py), several))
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
        for_each(py, pairs(&rows, &cols)?, |(row, col)| {
            let weight =
                with_builder!(&self.0, builder => builder.get(row, col)?.map(Weight::as_f64));
            weights.push(weight.unwrap_or(0.0));
            present.push(weight.is_some());
            Ok(())
        })?;
        Ok((weights.into_pyarray(py), present.into_pyarray(py)))
    }

    fn set(&mut self, rows: Indices, cols: Indices, weights: Weights) -> PyResult<()> {
        let edits = pairs(&rows, &cols)?.zip(weights.as_slice()?).map(|((i, j), &w)| (i, (j, w)));
        interruptible(rows.py(), || {
            Ok(with_builder!(&mut self.0, builder => builder.edit_all(edits, |builder, i, (j, w)| {
                builder.set(i, j, Weight::from_f64(w))
            }))?)
        })
    }

    /// Removes those of the pairs that are synapses.
    fn discard(&mut self, rows: Indices, cols: Indices) -> PyResult<()> {
        let edits = pairs(&rows, &cols)?;
        interruptible(rows.py(), || {
            Ok(with_builder!(&mut self.0, builder => builder.edit_all(edits, |builder, i, j| {
                builder.get(i, j)?.map_or(Ok(()), |_| builder.remove(i, j).map(drop))
            }))?)
        })
    }

    /// The rows and columns within a block of ranges, and the weights, of its synapses.
    fn read<'py>(
        &self,
        py: Python<'py>,
        bounds: Bounds,
    ) -> PyResult<(Array<'py, i64>, Array<'py, i64>, Array<'py, f64>)> {
        let block = bounds.within(&self.0)?;
        let (top, left) = (block.source.span.start, block.target.span.start);
        let (rows, cols, weights) = with_builder!(&self.0, builder => {
            let synapses = builder.synapses(block)?;
            unzip(py, synapses.map(|(i, j, w)| (i - top, j - left, w.as_f64())))?
        });
        Ok((rows.into_pyarray(py), cols.into_pyarray(py), weights.into_pyarray(py)))
    }

    /// The opposite of `read`. Pairs may repeat only if there are `delays`. The block's other
    /// synapses go if `replace`.
    fn write(
        &mut self,
        bounds: Bounds,
        synapses: (Indices, Indices, Weights),
        delays: Option<PyReadonlyArray1<u16>>,
        replace: bool,
    ) -> PyResult<()> {
        let (block, threads) = (bounds.within(&self.0)?, Threads::global()?);
        let py = synapses.0.py();
        let synapses = pairs(&synapses.0, &synapses.1)?.zip(synapses.2.as_slice()?);
        interruptible(py, || {
            with_builder!(&mut self.0, builder => {
                let synapses = synapses.map(|((i, j), &w)| (i, j, Weight::from_f64(w)));
                let patch = match delays {
                    None => Patch::of(block, synapses)?,
                    Some(delays) => {
                        let delays = delays.as_slice()?.iter().copied();
                        Patch::of_delayed(block, synapses.zip(delays), threads)?
                    }
                };
                Ok(if replace { builder.replace(patch) } else { builder.merge(patch) }?)
            })
        })
    }

    /// Adds synapses by a rule.
    fn connect(
        this: &Bound<'_, Self>,
        bounds: Bounds,
        rule: ConnectionRule,
        weight: Value<f64>,
        delay: Value<u16>,
    ) -> PyResult<()> {
        let block = bounds.within(&this.try_borrow()?.0)?;
        // The builder is not borrowed while the user's functions run, so that they can read it.
        macro_rules! connect {
            ($precision:path) => {{
                let patch = rule.patch(block, weight, delay)?;
                if let $precision(builder) = &mut this.try_borrow_mut()?.0 {
                    builder.merge(patch)?;
                }
                Ok(())
            }};
        }
        let double = matches!(this.try_borrow()?.0, Any::Double(_));
        interruptible(
            this.py(),
            || if double { connect!(Any::Double) } else { connect!(Any::Single) },
        )
    }

    /// Fills `indptr`, `indices` and `data`, with each row sorted by column. If there are `delays`
    /// to fill, it is sorted by them first.
    fn write_csr(
        &self,
        py: Python<'_>,
        mut out: [Out; 3],
        mut delays: Option<Out>,
        wide: bool,
    ) -> PyResult<()> {
        let threads = Threads::global()?;
        let [indptr, indices, data] = &mut out;
        with_builder!(&self.0, builder => with_index!(wide, I => {
            let (shape, nnz) = (builder.shape(), builder.nnz());
            memory::check_size::<I>(shape, nnz)?;
            let indptr = fill::<I>(indptr, shape.0 + 1)?;
            let (indices, data) = (fill(indices, nnz)?, fill(data, nnz)?);
            match delays.as_mut().map(|delays| fill(delays, nnz)).transpose()? {
                None => detached(py, || builder.write_csr(indptr, indices, data, threads)),
                Some(delays) => {
                    detached(py, || builder.write_delayed((indptr, indices, data), delays, threads))
                }
            }
        }))
    }
}

fn pairs<'a>(
    rows: &'a Indices,
    cols: &'a Indices,
) -> PyResult<impl Iterator<Item = (usize, usize)> + use<'a>> {
    let pairs = rows.as_slice()?.iter().zip(cols.as_slice()?);
    Ok(pairs.map(|(&row, &col)| (row as usize, col as usize)))
}

/// A loop that Ctrl-C stops.
fn for_each<T>(
    py: Python<'_>,
    mut items: impl Iterator<Item = T>,
    mut visit: impl FnMut(T) -> Result<()>,
) -> PyResult<()> {
    let mut pace = Pace::default();
    interruptible(py, || Ok(items.try_for_each(|item| pace.step(0).and_then(|()| visit(item)))?))
}

/// The rows, the columns and the values of some synapses.
fn unzip<T>(
    py: Python<'_>,
    synapses: impl Iterator<Item = (usize, usize, T)>,
) -> PyResult<(Vec<i64>, Vec<i64>, Vec<T>)> {
    let (mut rows, mut cols, mut values) = Default::default();
    for_each(py, synapses, |(row, col, value)| {
        memory::push(&mut rows, row as i64)?;
        memory::push(&mut cols, col as i64)?;
        memory::push(&mut values, value)
    })?;
    Ok((rows, cols, values))
}
