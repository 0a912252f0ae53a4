//! Connection vectors: the rows and columns of matrices.

use std::ops::Mul;

use ndarray::{Array1, ArrayView1};

use super::memory;
use crate::error::ensure;
use crate::{Result, Weight};

/// A row or a column: values at strictly ascending indices, among a number of neurons. A dense
/// vector is one that has every index.
///
/// ```
/// use spikemat::matrix::ConnectionVector;
///
/// let row = ConnectionVector::new(4, vec![1, 3], vec![1.0f32, 2.0])?;
/// let sum = row.zip_with(&[10.0, 20.0, 30.0, 40.0], |weight, trace| weight + trace)?;
/// assert_eq!(sum.to_dense()?.to_vec(), [0.0, 21.0, 0.0, 42.0]);
/// # Ok::<(), spikemat::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct ConnectionVector<W = f32> {
    neurons: usize,
    indices: Vec<usize>,
    values: Vec<W>,
}

impl<W: Weight> ConnectionVector<W> {
    /// Checks and takes the synapses of a sparse vector.
    pub fn new(neurons: usize, indices: Vec<usize>, values: Vec<W>) -> Result<Self> {
        let (given, expected) = (values.len(), indices.len());
        ensure!(given == expected, "values has length {given}, expected {expected}");
        ensure!(
            indices.is_sorted_by(|a, b| a < b) && indices.last().is_none_or(|&j| j < neurons),
            "indices must ascend strictly, from 0 to below {neurons}"
        );
        Ok(Self { neurons, indices, values })
    }

    /// A sparse vector of the elements that are not 0.
    ///
    /// # Panics
    /// For lack of memory, which [`ConnectionVector::try_from_dense`] reports as an error.
    pub fn from_dense(values: &[W]) -> Self {
        memory::or_panic(Self::try_from_dense(values))
    }

    /// [`ConnectionVector::from_dense`], but a lack of memory is an error.
    pub fn try_from_dense(values: &[W]) -> Result<Self> {
        let indices = memory::collect((0..values.len()).filter(|&k| !values[k].is_zero()))?;
        let nonzero = memory::collect(indices.iter().map(|&k| values[k]))?;
        Ok(Self { neurons: values.len(), indices, values: nonzero })
    }

    /// [`Clone::clone`], but a lack of memory is an error and not an abort.
    pub fn try_clone(&self) -> Result<Self> {
        let (indices, values) = (memory::copy(&self.indices)?, memory::copy(&self.values)?);
        Ok(Self { neurons: self.neurons, indices, values })
    }

    /// Takes synapses with distinct indices in any order.
    pub(super) fn collect(
        neurons: usize,
        synapses: impl Iterator<Item = (usize, W)>,
    ) -> Result<Self> {
        let mut synapses = memory::collect(synapses)?;
        synapses.sort_unstable_by_key(|&(index, _)| index);
        let indices = memory::collect(synapses.iter().map(|synapse| synapse.0))?;
        let values = memory::collect(synapses.iter().map(|synapse| synapse.1))?;
        Ok(Self { neurons, indices, values })
    }

    /// The length of the vector as a dense one.
    pub fn neurons(&self) -> usize {
        self.neurons
    }

    /// The neuron at the other end of each synapse.
    pub fn indices(&self) -> &[usize] {
        &self.indices
    }

    /// The value of each synapse.
    pub fn values(&self) -> &[W] {
        &self.values
    }

    /// The index and the value of each synapse.
    pub fn iter(&self) -> impl Iterator<Item = (usize, W)> {
        self.indices.iter().copied().zip(self.values.iter().copied())
    }

    /// Applies `function` to the values, and keeps the indices.
    pub fn map(mut self, mut function: impl FnMut(W) -> W) -> Self {
        self.values.iter_mut().for_each(|value| *value = function(*value));
        self
    }

    /// Combines each value with the matching one of `other`, and keeps the indices.
    pub fn zip_with<'a>(
        mut self,
        other: impl Into<Values<'a, W>>,
        mut function: impl FnMut(W, W) -> W,
    ) -> Result<Self> {
        let others = other.into().at(self.indices.iter().copied(), self.neurons)?;
        self.values.iter_mut().zip(others).for_each(|(value, x)| *value = function(*value, x));
        Ok(self)
    }

    /// The vector with 0 for each absent synapse.
    pub fn to_dense(&self) -> Result<Array1<W>> {
        let mut dense = Array1::from_vec(memory::zeros(self.neurons)?);
        self.iter().for_each(|(index, value)| dense[index] = value);
        Ok(dense)
    }
}

impl<W: Weight> Mul<W> for ConnectionVector<W> {
    type Output = Self;

    fn mul(self, factor: W) -> Self {
        self.map(|value| value * factor)
    }
}

/// Values for the synapses of a row or a column. Each variant converts from what it holds.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Values<'a, W> {
    /// One value for all.
    All(W),
    /// A value for every neuron, of which those without a synapse are ignored.
    Dense(ArrayView1<'a, W>),
    /// A vector that is dense, or has the same indices.
    Vector(&'a ConnectionVector<W>),
}

impl<W: Weight> Values<'_, W> {
    /// The value for each of the ascending `indices` among `neurons`.
    pub(super) fn at(self, indices: impl Iterator<Item = usize>, neurons: usize) -> Result<Vec<W>> {
        let dense = match self {
            Self::All(value) => return memory::collect(indices.map(|_| value)),
            Self::Dense(values) => values,
            Self::Vector(vector) if vector.values.len() == vector.neurons => {
                (&vector.values).into()
            }
            Self::Vector(vector) => {
                check_length(vector.neurons, neurons)?;
                let same = indices.eq(vector.indices.iter().copied());
                ensure!(same, "the sparse vectors have different indices");
                return memory::copy(&vector.values);
            }
        };
        check_length(dense.len(), neurons)?;
        memory::collect(indices.map(|index| dense[index]))
    }
}

pub(super) fn check_length(given: usize, expected: usize) -> Result<()> {
    ensure!(given == expected, "the vector has length {given}, expected {expected}");
    Ok(())
}

impl<W: Weight> From<W> for Values<'_, W> {
    fn from(value: W) -> Self {
        Self::All(value)
    }
}

impl<'a, W> From<ArrayView1<'a, W>> for Values<'a, W> {
    fn from(values: ArrayView1<'a, W>) -> Self {
        Self::Dense(values)
    }
}

impl<'a, W> From<&'a [W]> for Values<'a, W> {
    fn from(values: &'a [W]) -> Self {
        Self::Dense(values.into())
    }
}

impl<'a, W, const N: usize> From<&'a [W; N]> for Values<'a, W> {
    fn from(values: &'a [W; N]) -> Self {
        values.as_slice().into()
    }
}

impl<'a, W> From<&'a ConnectionVector<W>> for Values<'a, W> {
    fn from(vector: &'a ConnectionVector<W>) -> Self {
        Self::Vector(vector)
    }
}
