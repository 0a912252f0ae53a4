//! Arithmetic on one state of every synapse.

use std::ops::{Deref, DerefMut};

use ndarray::{ArrayBase, ArrayRef1, Data, DataMut, Ix1, RawData};

use super::vector::check_length;
use crate::error::ensure;
use crate::{Result, Weight};

/// One state of every synapse of a [`ComplexMatrix`](super::ComplexMatrix), with Auryn's
/// operations. It dereferences to an ndarray, which is indexed by data index.
///
/// The 16-bit types compute in `f32` and round once. Statistics are taken in `f64`.
pub struct StateVector<S: RawData>(ArrayBase<S, Ix1>);

impl<W: Weight, S: Data<Elem = W>> StateVector<S> {
    /// The sum of the values.
    pub fn sum(&self) -> f64 {
        self.0.fold(0.0, |sum, x| sum + x.as_f64())
    }

    /// The mean, which is NaN if there are no values.
    pub fn mean(&self) -> f64 {
        self.sum() / self.len() as f64
    }

    /// The standard deviation, with `ddof` less than the number of values as the divisor.
    pub fn std(&self, ddof: usize) -> f64 {
        let mean = self.mean();
        let squares = self.0.fold(0.0, |sum, x| sum + (x.as_f64() - mean).powi(2));
        (squares / self.len().saturating_sub(ddof) as f64).sqrt()
    }

    /// The least value, if there is any. It is NaN if any value is.
    pub fn min(&self) -> Option<W> {
        self.0.iter().copied().reduce(|least, x| if x < least || x.is_nan() { x } else { least })
    }

    /// The greatest value, if there is any. It is NaN if any value is.
    pub fn max(&self) -> Option<W> {
        self.0.iter().copied().reduce(|most, x| if x > most || x.is_nan() { x } else { most })
    }
}

impl<W: Weight, S: DataMut<Elem = W>> StateVector<S> {
    /// `x = value`
    pub fn set_all(&mut self, value: W) {
        self.0.fill(value);
    }

    /// `x *= factor`
    pub fn scale(&mut self, factor: W::Sum) {
        self.0.mapv_inplace(|x| W::narrow(x.widen() * factor));
    }

    /// `x += constant`
    pub fn add_const(&mut self, constant: W::Sum) {
        self.0.mapv_inplace(|x| W::narrow(x.widen() + constant));
    }

    /// Limits the values to `[low, high]`. NaN stays.
    pub fn clip(&mut self, low: W, high: W) -> Result<()> {
        ensure!(low <= high, "the bounds are {low} and {high}, expected them to ascend");
        self.0.mapv_inplace(|x| num_traits::clamp(x, low, high));
        Ok(())
    }

    /// `x += other`
    pub fn add(&mut self, other: &ArrayRef1<W>) -> Result<()> {
        self.combine(other, |x, y| x + y)
    }

    /// `x -= other`
    pub fn sub(&mut self, other: &ArrayRef1<W>) -> Result<()> {
        self.combine(other, |x, y| x - y)
    }

    /// `x *= other`
    pub fn mul(&mut self, other: &ArrayRef1<W>) -> Result<()> {
        self.combine(other, |x, y| x * y)
    }

    /// `x += factor · other`
    pub fn saxpy(&mut self, factor: W::Sum, other: &ArrayRef1<W>) -> Result<()> {
        self.combine(other, |x, y| x + factor * y)
    }

    /// `x += rate · (target - x)`
    pub fn follow(&mut self, target: &ArrayRef1<W>, rate: W::Sum) -> Result<()> {
        self.combine(target, |x, y| x + rate * (y - x))
    }

    fn combine(
        &mut self,
        other: &ArrayRef1<W>,
        f: impl Fn(W::Sum, W::Sum) -> W::Sum,
    ) -> Result<()> {
        check_length(other.len(), self.len())?;
        self.0.zip_mut_with(other, |x, y| *x = W::narrow(f(x.widen(), y.widen())));
        Ok(())
    }
}

impl<S: RawData> From<ArrayBase<S, Ix1>> for StateVector<S> {
    fn from(values: ArrayBase<S, Ix1>) -> Self {
        Self(values)
    }
}

impl<S: Data> Deref for StateVector<S> {
    type Target = ArrayRef1<S::Elem>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<S: DataMut> DerefMut for StateVector<S> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<W: Weight, S: Data<Elem = W>> std::fmt::Debug for StateVector<S> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("StateVector").field(&self.0).finish()
    }
}
