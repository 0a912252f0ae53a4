//! This module offers the kernels to Rust users, as methods of the connection matrices.

use std::ops::{Deref, DerefMut};

use ndarray::{Array, ArrayBase, ArrayRef, Axis, Data, Dimension, Ix2};

use super::scratch::fallible;
use super::{Cpu, Operand, SlotWeights};
use crate::error::ensure;
use crate::matrix::{
    ColumnIndex, ComplexMatrix, DenseMatrix, DynamicMatrix, SparseMatrix, Structure, memory,
};
use crate::route::{Groups, Route};
use crate::{Event, Index, Result, Threads, Weight};

/// Which way a product goes through a matrix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the presynaptic neurons to the postsynaptic ones: `x @ W`.
    Forward,
    /// From the postsynaptic neurons to the presynaptic ones: `W @ x`. Without a column index,
    /// this looks at every synapse of a sparse matrix.
    Backward,
}

/// Products of a matrix with one sample, or with a 2-D array that has a sample in each row.
///
/// ```
/// use spikemat::matrix::SparseMatrix;
/// use spikemat::ndarray::array;
/// use spikemat::{Direction, Products, Threads};
///
/// let matrix = SparseMatrix::from_coo((2, 3), &[0, 0, 1], &[0, 2, 2], &[1.0f32, 2.0, 4.0])?;
/// let threads = Threads::global()?;
///
/// let spikes = array![[true, false], [true, true]];
/// let input = matrix.event_product(Direction::Forward, &spikes, threads)?;
/// assert_eq!(input, array![[1.0, 0.0, 2.0], [1.0, 0.0, 6.0]]);
///
/// let y = matrix.product(Direction::Backward, &array![1.0, 1.0, 0.5], threads)?;
/// assert_eq!(y, array![2.0, 2.0]);
/// # Ok::<(), spikemat::Error>(())
/// ```
pub trait Products<W: Weight>: Wired<W> {
    /// For each neuron, the sum of its weights to the neurons that fired on the other side.
    fn event_product<E: Event, D: Dimension>(
        &self,
        direction: Direction,
        spikes: &ArrayRef<E, D>,
        threads: &Threads,
    ) -> Result<Array<W, D>> {
        let mut out = self.wiring().0.result(direction, spikes)?;
        self.event_product_into(direction, spikes, &mut out, threads)?;
        Ok(out)
    }

    /// [`Products::event_product`], overwriting `out`.
    fn event_product_into<E: Event, D: Dimension>(
        &self,
        direction: Direction,
        spikes: &ArrayRef<E, D>,
        out: &mut ArrayRef<W, D>,
        threads: &Threads,
    ) -> Result<()> {
        let ((wiring, weights), cpu) = (self.wiring(), Cpu::new(threads)?);
        let spikes = samples(spikes.view())?;
        fallible(|| wiring.multiply(cpu, direction, weights, &Operand::events(cpu, spikes), out))
    }

    /// The ordinary product. Zeros in `x` are skipped.
    fn product<D: Dimension>(
        &self,
        direction: Direction,
        x: &ArrayRef<W, D>,
        threads: &Threads,
    ) -> Result<Array<W, D>> {
        let ((wiring, weights), cpu) = (self.wiring(), Cpu::new(threads)?);
        let mut out = wiring.result(direction, x)?;
        let x = samples(x.view())?;
        fallible(|| wiring.multiply(cpu, direction, weights, &Operand::values(cpu, x), &mut out))?;
        Ok(out)
    }
}

/// Spike-timing-dependent changes of the weights, in place.
///
/// ```
/// use spikemat::matrix::SparseMatrix;
/// use spikemat::{Plasticity, Threads};
///
/// let mut matrix = SparseMatrix::from_coo((2, 2), &[0, 0, 1], &[0, 1, 1], &[0.5f32; 3])?;
/// matrix.update_on_pre(&[true, false], &[0.25, 0.75], [0.0, 1.0], Threads::global()?)?;
/// assert_eq!(matrix.data(), [0.75, 1.0, 0.5]);
/// # Ok::<(), spikemat::Error>(())
/// ```
pub trait Plasticity<W: Weight>: WiredMut<W> {
    /// Adds `post_trace[j]` to each synapse `(i, j)` whose row `i` fired, and clips those
    /// synapses alone to `bounds`, which may be infinite.
    fn update_on_pre<E: Event>(
        &mut self,
        spikes: &[E],
        post_trace: &[W],
        bounds: [W; 2],
        threads: &Threads,
    ) -> Result<()> {
        let (wiring, weights) = self.wiring_mut();
        wiring.update(Cpu::new(threads)?, Direction::Forward, weights, spikes, post_trace, bounds)
    }

    /// The same with `pre_trace[i]`, for each synapse whose column `j` fired.
    fn update_on_post<E: Event>(
        &mut self,
        spikes: &[E],
        pre_trace: &[W],
        bounds: [W; 2],
        threads: &Threads,
    ) -> Result<()> {
        let (wiring, weights) = self.wiring_mut();
        wiring.update(Cpu::new(threads)?, Direction::Backward, weights, spikes, pre_trace, bounds)
    }
}

impl<W: Weight, M: Wired<W>> Products<W> for M {}
impl<W: Weight, M: WiredMut<W>> Plasticity<W> for M {}

/// The operand or the result as a batch, with a sample in each row.
fn samples<S: Data, D: Dimension>(x: ArrayBase<S, D>) -> Result<ArrayBase<S, Ix2>> {
    ensure!(
        matches!(x.ndim(), 1 | 2),
        "the operand has shape {:?}, expected 1 or 2 axes",
        x.shape()
    );
    let x = if x.ndim() == 1 { x.into_dyn().insert_axis(Axis(0)) } else { x.into_dyn() };
    Ok(x.into_dimensionality().expect("there are two axes"))
}

/// A matrix's index arrays. Like the two traits that give it, it is not exported.
pub struct Wiring<'a, I> {
    shape: (usize, usize),
    forward: Route<&'a [I]>,
    backward: Route<&'a [I]>,
}

impl<'a, I: Index> Wiring<'a, I> {
    fn sparse(shape: (usize, usize), indices: &'a [I], indptr: &'a [I]) -> Self {
        let rows = Groups { indices, indptr };
        Self { shape, forward: Route::Push(rows), backward: Route::Pull(rows) }
    }

    fn fixed(structure: &'a Structure<I>, columns: &'a Option<ColumnIndex<I>>) -> Self {
        let mut wiring = Self::sparse(structure.shape(), structure.indices(), structure.indptr());
        if let (Route::Pull(pull), Some(index)) = (wiring.backward, columns) {
            let indexed = Groups { indices: index.indices(), indptr: index.indptr() };
            wiring.backward = Route::Both { pull, indexed, slots: index.positions() };
        }
        wiring
    }

    fn dense(shape: (usize, usize)) -> Self {
        let [forward, backward] = [true, false].map(|by_input| Route::Dense { by_input });
        Self { shape, forward, backward }
    }

    /// The route in a `direction`, and the numbers of its inputs and outputs.
    fn oriented(&self, direction: Direction) -> (Route<&'a [I]>, usize, usize) {
        match direction {
            Direction::Forward => (self.forward, self.shape.0, self.shape.1),
            Direction::Backward => (self.backward, self.shape.1, self.shape.0),
        }
    }

    /// Zeros in the shape of the product with `x`.
    fn result<W: Weight, T, D: Dimension>(
        &self,
        direction: Direction,
        x: &ArrayRef<T, D>,
    ) -> Result<Array<W, D>> {
        let (mut shape, outputs) = (x.raw_dim(), self.oriented(direction).2);
        let zeros = memory::zeros_2d((samples(x.view())?.nrows(), outputs))?;
        shape[x.ndim() - 1] = outputs;
        Ok(zeros.into_shape_with_order(shape).expect("the sizes are equal"))
    }

    fn multiply<W: Weight, D: Dimension>(
        &self,
        cpu: Cpu<'_>,
        direction: Direction,
        weights: &[W],
        x: &Operand<'_, W>,
        out: &mut ArrayRef<W, D>,
    ) -> Result<()> {
        let (route, inputs, outputs) = self.oriented(direction);
        ensure!(x.neurons == inputs, "the operand has {} neurons, expected {inputs}", x.neurons);
        let y = samples(out.view_mut())?;
        let (given, expected) = (y.dim(), (x.samples, outputs));
        ensure!(given == expected, "out has {given:?} samples and neurons, expected {expected:?}");
        super::product(cpu, route, SlotWeights::Each(weights), x, y);
        Ok(())
    }

    fn update<W: Weight, E: Event>(
        &self,
        cpu: Cpu<'_>,
        direction: Direction,
        weights: &mut [W],
        spikes: &[E],
        trace: &[W],
        [low, high]: [W; 2],
    ) -> Result<()> {
        let (route, inputs, outputs) = self.oriented(direction);
        ensure!(spikes.len() == inputs, "there are {} spikes, expected {inputs}", spikes.len());
        ensure!(
            trace.len() == outputs,
            "the trace has {} elements, expected {outputs}",
            trace.len()
        );
        ensure!(low <= high, "the bounds are {low} and {high}, expected the lower one first");
        fallible(|| {
            let spikes = Operand::events(cpu, ndarray::aview1(spikes).insert_axis(Axis(0)));
            super::update(cpu, route, weights, &spikes, trace, [low, high]);
            Ok(())
        })
    }
}

pub trait Wired<W> {
    type Index: Index;
    fn wiring(&self) -> (Wiring<'_, Self::Index>, &[W]);
}

pub trait WiredMut<W>: Wired<W> {
    fn wiring_mut(&mut self) -> (Wiring<'_, Self::Index>, &mut [W]);
}

/// Implements both traits from one description of where a matrix keeps its arrays.
macro_rules! wired {
    ([$($generics:tt)+] $Matrix:ty, $I:ty, |$m:ident| $wiring:expr, $read:expr, $write:expr) => {
        impl<$($generics)+> Wired<W> for $Matrix {
            type Index = $I;
            fn wiring(&self) -> (Wiring<'_, $I>, &[W]) {
                let $m = self;
                ($wiring, $read)
            }
        }

        impl<$($generics)+> WiredMut<W> for $Matrix {
            fn wiring_mut(&mut self) -> (Wiring<'_, $I>, &mut [W]) {
                let $m = self;
                ($wiring, $write)
            }
        }
    };
}
wired!([W: Weight, I: Index] SparseMatrix<W, I>, I, |m| Wiring::fixed(&m.structure, &m.columns), &m.data, &mut m.data);
wired!([W: Weight, I: Index] ComplexMatrix<W, I>, I, |m| Wiring::fixed(&m.structure, &m.columns), &m.states[0], &mut m.states[0]);
wired!([W: Weight, I: Index] DynamicMatrix<W, I>, I, |m| Wiring::sparse(m.shape, &m.indices, &m.indptr), &m.data, &mut m.data);
wired!([W: Weight] DenseMatrix<W>, i32, |m| Wiring::dense(m.view().dim()), m.data(), m.data_mut());

/// A borrowed [`ComplexMatrix`] whose products and updates go through a chosen state.
///
/// ```
/// use spikemat::matrix::{ComplexMatrix, SparseMatrix};
/// use spikemat::ndarray::array;
/// use spikemat::{Direction, Plasticity, Products, Threads};
///
/// let weights = SparseMatrix::from_coo((1, 2), &[0, 0], &[0, 1], &[0.5f32; 2])?;
/// let (mut matrix, threads) = (ComplexMatrix::from_sparse(weights, 2)?, Threads::global()?);
/// matrix.through_mut(1)?.update_on_pre(&[true], &[2.0, 3.0], [0.0, 9.0], threads)?;
/// let tags = matrix.through(1)?.event_product(Direction::Forward, &array![true], threads)?;
/// assert_eq!(tags, array![2.0, 3.0]);
/// # Ok::<(), spikemat::Error>(())
/// ```
#[derive(Debug)]
pub struct Through<M> {
    matrix: M,
    state: usize,
}

impl<W: Weight, I: Index> ComplexMatrix<W, I> {
    /// The matrix with `state` in place of the weights, for [`Products`].
    pub fn through(&self, state: usize) -> Result<Through<&Self>> {
        self.check_state(state).map(|()| Through { matrix: self, state })
    }

    /// The matrix with `state` in place of the weights, for [`Plasticity`] too.
    pub fn through_mut(&mut self, state: usize) -> Result<Through<&mut Self>> {
        self.check_state(state).map(|()| Through { matrix: self, state })
    }
}

impl<W: Weight, I: Index, M: Deref<Target = ComplexMatrix<W, I>>> Wired<W> for Through<M> {
    type Index = I;
    fn wiring(&self) -> (Wiring<'_, I>, &[W]) {
        (self.matrix.wiring().0, &self.matrix.states[self.state])
    }
}

impl<W: Weight, I: Index, M: DerefMut<Target = ComplexMatrix<W, I>>> WiredMut<W> for Through<M> {
    fn wiring_mut(&mut self) -> (Wiring<'_, I>, &mut [W]) {
        let matrix = &mut *self.matrix;
        (Wiring::fixed(&matrix.structure, &matrix.columns), &mut matrix.states[self.state])
    }
}
