//! The matrix with several values for each synapse.

use std::ops::Range;

use ndarray::{ArrayView1, ArrayViewMut1, ViewRepr};

use super::access::{Storage, check_pair, check_row, fixed_storage, slot_of};
use super::{ColumnIndex, ConnectionMatrix, SparseMatrix, StateVector, Structure, memory};
use crate::error::ensure;
use crate::{Error, Index, Result, Weight};

/// A connection matrix with several states for each synapse, as in Auryn.
///
/// Each state is a contiguous vector in row-major order, in which a synapse has its *data index*.
/// State 0 is the weight, on which the methods of [`ConnectionMatrix`] work.
///
/// ```
/// use spikemat::matrix::{ComplexMatrix, ConnectionMatrix};
///
/// let mut w = ComplexMatrix::<f32>::with_capacity((2, 3), 2, 100)?;
/// let mut appender = w.appender();
/// appender.push(0, 2, 1.0)?;
/// appender.push(1, 0, 3.0)?;
/// drop(appender);
///
/// let [weight, mut tag] = w.state_vectors_mut([0, 1])?;
/// tag.follow(&weight, 0.5)?;
/// assert_eq!(tag.mean(), 1.0);
/// assert_eq!((w.get(1, 0)?, w.get_state(1, 0, 1)?), (3.0, 1.5));
/// # Ok::<(), spikemat::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct ComplexMatrix<W = f32, I = i32> {
    pub(crate) structure: Structure<I>,
    pub(crate) columns: Option<ColumnIndex<I>>,
    pub(crate) states: Vec<Vec<W>>,
}

impl<W: Weight, I: Index> ComplexMatrix<W, I> {
    /// [`Clone::clone`], but a lack of memory is an error and not an abort.
    pub fn try_clone(&self) -> Result<Self> {
        let columns = self.columns.as_ref().map(ColumnIndex::try_clone).transpose()?;
        Ok(Self {
            structure: self.structure.try_clone()?,
            columns,
            states: memory::copy_rows(&self.states)?,
        })
    }

    /// Puts one or more state vectors on a structure.
    pub fn new(structure: Structure<I>, states: Vec<Vec<W>>) -> Result<Self> {
        check_num_states(states.len())?;
        for (state, values) in states.iter().enumerate() {
            let (given, nnz) = (values.len(), structure.nnz());
            ensure!(given == nnz, "state {state} has length {given}, expected {nnz}");
        }
        Ok(Self { structure, columns: None, states })
    }

    /// The synapses of `matrix`, with its weights as state 0 and the other states at 0.
    pub fn from_sparse(matrix: SparseMatrix<W, I>, num_states: usize) -> Result<Self> {
        let SparseMatrix { structure, columns, data } = matrix;
        let mut matrix = Self { structure, columns, states: vec![data] };
        matrix.set_num_states(num_states)?;
        Ok(matrix)
    }

    /// A matrix with no synapses, to which `capacity` can be appended without moving it.
    pub fn with_capacity(
        shape: (usize, usize),
        num_states: usize,
        capacity: usize,
    ) -> Result<Self> {
        memory::check_size::<I>(shape, capacity)?;
        let structure = Structure::from_valid(shape, memory::zeros(shape.0 + 1)?, Vec::new());
        let mut matrix =
            Self::from_sparse(SparseMatrix::from_valid(structure, vec![]), num_states)?;
        matrix.reserve(capacity)?;
        Ok(matrix)
    }

    /// Makes room for `additional` more synapses.
    pub fn reserve(&mut self, additional: usize) -> Result<()> {
        memory::check_size::<I>(self.shape(), self.nnz().saturating_add(additional))?;
        memory::reserve(&mut self.structure.indices, additional)?;
        self.states.iter_mut().try_for_each(|state| memory::reserve(state, additional))
    }

    /// How many synapses there is room for.
    pub fn capacity(&self) -> usize {
        self.states.iter().map(Vec::capacity).fold(self.structure.indices.capacity(), usize::min)
    }

    /// Starts to add synapses after the last one. Adding any drops the column index.
    pub fn appender(&mut self) -> Appender<'_, W, I> {
        let nnz = self.nnz();
        let started = self.structure.indptr().partition_point(|start| start.as_usize() < nnz);
        let last = self.structure.indices().last().map(|col| (started - 1, col.as_usize()));
        Appender { matrix: self, last }
    }

    /// As [`SparseMatrix::with_column_access`].
    pub fn with_column_access(mut self) -> Result<Self> {
        self.structure.ensure_column_index(&mut self.columns)?;
        Ok(self)
    }

    /// Which synapses exist.
    pub fn structure(&self) -> &Structure<I> {
        &self.structure
    }

    /// The column index, if there is one.
    pub fn column_index(&self) -> Option<&ColumnIndex<I>> {
        self.columns.as_ref()
    }

    /// How many values each synapse has.
    pub fn num_states(&self) -> usize {
        self.states.len()
    }

    /// Drops the last states, or adds new ones at 0.
    pub fn set_num_states(&mut self, num_states: usize) -> Result<()> {
        check_num_states(num_states)?;
        let mut added = memory::with_capacity(num_states.saturating_sub(self.num_states()))?;
        for _ in self.num_states()..num_states {
            let mut state = memory::zeros(self.capacity())?;
            state.truncate(self.nnz());
            added.push(state);
        }
        memory::reserve(&mut self.states, added.len())?;
        self.states.truncate(num_states);
        self.states.extend(added);
        Ok(())
    }

    /// Where a synapse lies in every state vector, if it exists.
    pub fn data_index(&self, row: usize, col: usize) -> Result<Option<usize>> {
        check_pair(self.shape(), row, col)?;
        Ok(self.find(row, col))
    }

    /// The data indices of the synapses from `row`.
    pub fn row_range(&self, row: usize) -> Result<Range<usize>> {
        check_row(self.shape(), row)?;
        Ok(self.structure.row(row))
    }

    /// The column and one state of each synapse from `row`, to change.
    pub fn row_mut(
        &mut self,
        row: usize,
        state: usize,
    ) -> Result<impl Iterator<Item = (usize, &mut W)>> {
        self.check_state(state)?;
        let range = self.row_range(row)?;
        let cols = self.structure.indices()[range.clone()].iter().map(|col| col.as_usize());
        Ok(cols.zip(&mut self.states[state][range]))
    }

    /// One state of a synapse, or 0 if there is none.
    pub fn get_state(&self, row: usize, col: usize, state: usize) -> Result<W> {
        self.check_state(state)?;
        Ok(self.data_index(row, col)?.map_or(W::zero(), |index| self.states[state][index]))
    }

    /// Sets one state of a synapse. Fails if there is none.
    pub fn set_state(&mut self, row: usize, col: usize, state: usize, value: W) -> Result<()> {
        self.check_state(state)?;
        let index = slot_of(self, row, col)?;
        self.states[state][index] = value;
        Ok(())
    }

    /// One state of every synapse.
    pub fn state_vector(&self, state: usize) -> Result<StateVector<ViewRepr<&W>>> {
        self.check_state(state)?;
        Ok(ArrayView1::from(&self.states[state]).into())
    }

    /// One state of every synapse, to change.
    pub fn state_vector_mut(&mut self, state: usize) -> Result<StateVector<ViewRepr<&mut W>>> {
        self.state_vectors_mut([state]).map(|[vector]| vector)
    }

    /// Several different states at once, so that one can be changed by another.
    pub fn state_vectors_mut<const N: usize>(
        &mut self,
        states: [usize; N],
    ) -> Result<[StateVector<ViewRepr<&mut W>>; N]> {
        states.iter().try_for_each(|&state| self.check_state(state))?;
        let vectors = self.states.get_disjoint_mut(states).map_err(|_| {
            Error::Invalid(format!("the states are {states:?}, expected different ones"))
        })?;
        Ok(vectors.map(|vector| ArrayViewMut1::from(vector).into()))
    }

    /// Keeps one state as the weights, and drops the others.
    pub fn into_sparse(mut self, state: usize) -> Result<SparseMatrix<W, I>> {
        self.check_state(state)?;
        let data = self.states.swap_remove(state);
        Ok(SparseMatrix { structure: self.structure, columns: self.columns, data })
    }

    pub(crate) fn check_state(&self, state: usize) -> Result<()> {
        let last = self.num_states() - 1;
        if state <= last {
            return Ok(());
        }
        Err(Error::OutOfRange(format!("state {state} is out of range: the last one is {last}")))
    }
}

fn check_num_states(count: usize) -> Result<()> {
    ensure!(count > 0, "num_states is 0, expected at least 1");
    Ok(())
}

/// Adds synapses to a [`ComplexMatrix`] in row-major order, each in constant time. Dropping it
/// closes the remaining rows.
#[derive(Debug)]
pub struct Appender<'a, W: Weight, I: Index> {
    matrix: &'a mut ComplexMatrix<W, I>,
    last: Option<(usize, usize)>,
}

impl<W: Weight, I: Index> Appender<'_, W, I> {
    /// Adds a synapse, with its other states at 0, and returns its data index. It must come after
    /// all the others. The capacity grows if it has to.
    pub fn push(&mut self, row: usize, col: usize, weight: W) -> Result<usize> {
        check_pair(self.matrix.shape(), row, col)?;
        if let Some(last) = self.last {
            ensure!(last < (row, col), "synapse ({row}, {col}) must come after {last:?}");
        }
        let index = self.matrix.nnz();
        if index == self.matrix.capacity() {
            self.matrix.reserve(index.min(I::MAX - index).max(1))?;
        }
        self.close_rows_before(row);
        self.last = Some((row, col));
        self.matrix.columns = None;
        self.matrix.structure.indices.push(I::from_usize(col));
        self.matrix.states.iter_mut().for_each(|state| state.push(W::zero()));
        self.matrix.states[0][index] = weight;
        Ok(index)
    }

    fn close_rows_before(&mut self, row: usize) {
        let (open, nnz) = (self.last.map_or(0, |last| last.0), self.matrix.nnz());
        self.matrix.structure.indptr[open + 1..row + 1].fill(I::from_usize(nnz));
    }
}

impl<W: Weight, I: Index> Drop for Appender<'_, W, I> {
    fn drop(&mut self) {
        self.close_rows_before(self.matrix.shape().0);
    }
}

fixed_storage!(ComplexMatrix, states[0]);
