//! The construction stage: a matrix that is cheap to edit, and is then frozen.

mod block;
#[cfg(feature = "python")]
mod counted;
#[cfg(feature = "python")]
mod delays;
mod patch;
mod random;
#[cfg(feature = "python")]
pub(crate) mod spatial;

use std::ops::Range;

pub use block::Block;
#[cfg(feature = "python")]
pub(crate) use block::Population;
use ndarray::ArrayView2;
pub(crate) use patch::Patch;
#[cfg(feature = "python")]
pub(crate) use patch::give_delays;

use super::access::{check_col, check_pair, check_row, no_synapse};
use super::vector::check_length;
use super::{
    ConnectionMatrix, ConnectionVector, DenseMatrix, DynamicMatrix, SparseMatrix, Structure,
    memory, split,
};
use crate::error::ensure;
use crate::threads::interrupt::Pace;
use crate::{Index, Result, Threads, Weight};

/// The columns and weights of a row, by ascending column, and by delay within a pair.
type Row<W> = Vec<(u32, W)>;

/// A matrix under construction.
///
/// The `connect_*` methods add synapses to a [`Block`], and overwrite those that are there
/// already, so there are never duplicates. Their functions take the row and the column within the
/// block; `weight` is called once for each new synapse, in row-major order. A seed gives the same
/// network at any thread count, and independent ones in blocks that do not overlap. A call that
/// fails changes nothing.
///
/// ```
/// use spikemat::matrix::{Block, ConnectionMatrix, MatrixBuilder, SparseMatrix};
///
/// let mut builder = MatrixBuilder::new((100, 100))?;
/// builder.connect_random((0..80, 0..100), 0.1, 42, |_, _| 0.5)?;
/// let inhibitory = Block::new(80..100, 0..100).without_self_connections();
/// builder.connect_fixed_in_degree(inhibitory, 5, 42, |_, _| -2.0)?;
/// builder.set(0, 1, 4.0)?;
///
/// let w: SparseMatrix = builder.build_sparse()?;
/// assert_eq!(w.col(7)?.filter(|&(_, weight)| weight < 0.0).count(), 5);
/// # Ok::<(), spikemat::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct MatrixBuilder<W = f32> {
    columns: usize,
    rows: Vec<Row<W>>,
    /// The delay of each synapse in `rows`, or nothing until Python gives one.
    delays: Vec<Vec<u16>>,
}

impl<W: Weight> MatrixBuilder<W> {
    /// A matrix with no synapses, and fewer than 2³² rows and columns.
    pub fn new(shape: (usize, usize)) -> Result<Self> {
        let fits = u32::try_from(shape.0.max(shape.1)).is_ok();
        ensure!(fits, "shape is {shape:?}, expected at most {} on each side", u32::MAX);
        Ok(Self { columns: shape.1, rows: empty_rows(shape.0)?, delays: Vec::new() })
    }

    /// [`Clone::clone`], but a lack of memory is an error and not an abort.
    pub fn try_clone(&self) -> Result<Self> {
        let (rows, delays) = (memory::copy_rows(&self.rows)?, memory::copy_rows(&self.delays)?);
        Ok(Self { columns: self.columns, rows, delays })
    }

    /// The numbers of presynaptic and postsynaptic neurons.
    pub fn shape(&self) -> (usize, usize) {
        (self.rows.len(), self.columns)
    }

    /// Counts the synapses.
    pub fn nnz(&self) -> usize {
        self.rows.iter().map(Vec::len).sum()
    }

    /// Where the synapses of a pair are in their row, or else where one would go.
    fn search(&self, row: usize, col: usize) -> Result<Range<usize>> {
        check_pair(self.shape(), row, col)?;
        let row = &self.rows[row];
        let start = row.partition_point(|synapse| (synapse.0 as usize) < col);
        Ok(start..start + row[start..].iter().take_while(|s| s.0 as usize == col).count())
    }

    /// The weight of a synapse, if there is one.
    pub fn get(&self, row: usize, col: usize) -> Result<Option<W>> {
        let found = self.search(row, col)?;
        let weights = self.rows[row][found].iter().map(|synapse| synapse.1);
        Ok(weights.reduce(|sum, weight| W::narrow(sum.widen() + weight.widen())))
    }

    /// Makes a synapse, even of weight 0, or overwrites its weight.
    pub fn set(&mut self, row: usize, col: usize, weight: W) -> Result<()> {
        let found = self.search(row, col)?;
        if found.is_empty() {
            memory::grow(&mut self.rows[row], 1)?;
            if let Some(delays) = self.delays.get_mut(row) {
                memory::grow(delays, 1)?;
                delays.insert(found.start, 0);
            }
            self.rows[row].insert(found.start, (col as u32, weight));
        } else {
            self.rows[row][found.start].1 = weight;
            self.cut(row, found.start + 1..found.end);
        }
        Ok(())
    }

    /// Removes a synapse and returns its weight. Fails if there is none.
    pub fn remove(&mut self, row: usize, col: usize) -> Result<W> {
        let weight = self.get(row, col)?.ok_or_else(|| no_synapse(row, col))?;
        self.cut(row, self.search(row, col)?);
        Ok(weight)
    }

    /// Makes each of some `edits`, which changes only its own row. If any fails, or the call is
    /// interrupted, all the rows are put back as they were.
    #[cfg(feature = "python")]
    pub(crate) fn edit_all<T>(
        &mut self,
        edits: impl IntoIterator<Item = (usize, T)>,
        edit: impl Fn(&mut Self, usize, T) -> Result<()>,
    ) -> Result<()> {
        let (mut saved, mut pace) = (foldhash::HashMap::default(), Pace::default());
        let outcome = edits.into_iter().try_for_each(|(row, given)| {
            check_row(self.shape(), row)?;
            pace.step(self.rows[row].len() / 16)?;
            if !saved.contains_key(&row) {
                saved.try_reserve(1).map_err(|_| memory::too_large::<Row<W>>(saved.len()))?;
                let delays = self.delays.get(row).map(|delays| memory::copy(delays)).transpose()?;
                saved.insert(row, (memory::copy(&self.rows[row])?, delays));
            }
            edit(self, row, given)
        });
        outcome.and_then(|()| crate::threads::interrupt::check_now()).inspect_err(|_| {
            for (row, (synapses, delays)) in saved {
                self.rows[row] = synapses;
                delays.into_iter().for_each(|delays| self.delays[row] = delays);
            }
        })
    }

    fn cut(&mut self, row: usize, part: Range<usize>) {
        self.rows[row].drain(part.clone());
        if let Some(delays) = self.delays.get_mut(row) {
            delays.drain(part);
        }
    }

    /// The row, column and weight of each synapse in a block, in row-major order.
    pub fn synapses(
        &self,
        block: impl Into<Block>,
    ) -> Result<impl Iterator<Item = (usize, usize, W)>> {
        let block = block.into().within(self.shape())?;
        let (source, target) = (block.source.hull(), block.target.hull());
        let synapses = source.flat_map(move |row| {
            let inside = &self.rows[row][stretch(&self.rows[row], &target)];
            inside.iter().map(move |&(col, weight)| (row, col as usize, weight))
        });
        Ok(synapses.filter(move |&(row, col, _)| block.allows(row, col)))
    }

    /// A copy of the synapses from `row`.
    pub fn get_row(&self, row: usize) -> Result<ConnectionVector<W>> {
        let synapses = self.synapses(self.row_block(row)?)?;
        ConnectionVector::collect(self.columns, synapses.map(|(_, col, w)| (col, w)))
    }

    /// A copy of the synapses onto `col`.
    pub fn get_col(&self, col: usize) -> Result<ConnectionVector<W>> {
        let synapses = self.synapses(self.col_block(col)?)?;
        ConnectionVector::collect(self.rows.len(), synapses.map(|(row, _, w)| (row, w)))
    }

    /// Replaces the synapses from `row` with those of `vector`.
    pub fn set_row(&mut self, row: usize, vector: &ConnectionVector<W>) -> Result<()> {
        check_length(vector.neurons(), self.columns)?;
        self.replace(Patch::of(self.row_block(row)?, vector.iter().map(|(col, w)| (0, col, w)))?)
    }

    /// Replaces the synapses onto `col` with those of `vector`.
    pub fn set_col(&mut self, col: usize, vector: &ConnectionVector<W>) -> Result<()> {
        check_length(vector.neurons(), self.rows.len())?;
        self.replace(Patch::of(self.col_block(col)?, vector.iter().map(|(row, w)| (row, 0, w)))?)
    }

    fn row_block(&self, row: usize) -> Result<Block> {
        check_row(self.shape(), row).map(|()| Block::new(row..row + 1, 0..self.columns))
    }

    fn col_block(&self, col: usize) -> Result<Block> {
        check_col(self.shape(), col).map(|()| Block::new(0..self.rows.len(), col..col + 1))
    }

    /// Replaces the synapses of a block with the elements of `weights` that are not 0.
    pub fn set_block(&mut self, block: impl Into<Block>, weights: ArrayView2<W>) -> Result<()> {
        let block = block.into().within(self.shape())?.of_shape(weights.dim())?;
        let nonzero = weights.indexed_iter().filter(|(_, weight)| !weight.is_zero());
        self.replace(Patch::of(block, nonzero.map(|((i, j), &weight)| (i, j, weight)))?)
    }

    /// Removes the synapses of a block.
    pub fn clear(&mut self, block: impl Into<Block>) -> Result<()> {
        self.replace(Patch::of(block.into().within(self.shape())?, [])?)
    }

    /// Connects every pair.
    pub fn connect_full(
        &mut self,
        block: impl Into<Block>,
        weight: impl FnMut(usize, usize) -> W,
    ) -> Result<()> {
        self.connect(block.into(), Patch::full, weight)
    }

    /// Connects each source to the target at the same place in a square block.
    pub fn connect_one_to_one(
        &mut self,
        block: impl Into<Block>,
        weight: impl FnMut(usize, usize) -> W,
    ) -> Result<()> {
        self.connect(block.into(), Patch::one_to_one, weight)
    }

    /// Connects each pair with one `probability`, at a cost that follows the synapses made.
    pub fn connect_random(
        &mut self,
        block: impl Into<Block>,
        probability: f64,
        seed: u64,
        weight: impl FnMut(usize, usize) -> W,
    ) -> Result<()> {
        let make = |block, threads: &_| Patch::random(block, probability, seed, threads);
        self.connect(block.into(), make, weight)
    }

    /// Connects each pair with a `probability` of its own, at a cost that follows the pairs.
    pub fn connect_random_with(
        &mut self,
        block: impl Into<Block>,
        probability: impl Fn(usize, usize) -> f64 + Sync,
        seed: u64,
        weight: impl FnMut(usize, usize) -> W,
    ) -> Result<()> {
        let make = |block, threads: &_| Patch::random_with(block, probability, seed, threads);
        self.connect(block.into(), make, weight)
    }

    /// Connects `in_degree` different sources, chosen at random, to each target.
    pub fn connect_fixed_in_degree(
        &mut self,
        block: impl Into<Block>,
        in_degree: usize,
        seed: u64,
        weight: impl FnMut(usize, usize) -> W,
    ) -> Result<()> {
        let make = |block, threads: &_| Patch::fixed_in_degree(block, in_degree, seed, threads);
        self.connect(block.into(), make, weight)
    }

    /// Copies the synapses of a matrix into a block of its shape.
    pub fn connect_from_sparse(
        &mut self,
        block: impl Into<Block>,
        matrix: &impl ConnectionMatrix<W>,
    ) -> Result<()> {
        let block = block.into().within(self.shape())?.of_shape(matrix.shape())?;
        self.merge(Patch::of(block, matrix.synapses())?)
    }

    fn connect(
        &mut self,
        block: Block,
        make: impl FnOnce(Block, &Threads) -> Result<Patch<W>>,
        mut weight: impl FnMut(usize, usize) -> W,
    ) -> Result<()> {
        let mut patch = make(block.within(self.shape())?, Threads::global()?)?;
        patch.synapses_mut().for_each(|(i, j, value)| *value = weight(i, j));
        self.merge(patch)
    }

    /// Adds the synapses of a patch, which win over those that are there.
    pub(crate) fn merge(&mut self, patch: Patch<W>) -> Result<()> {
        patch.apply(self, |_, _| true)
    }

    /// Puts the synapses of a patch in the place of all those in its block.
    pub(crate) fn replace(&mut self, patch: Patch<W>) -> Result<()> {
        let block = patch.block.clone();
        patch.apply(self, |row, col| !block.allows(row, col))
    }

    /// The matrix with its structure fixed, and without a column index.
    pub fn build_sparse<I: Index>(&self) -> Result<SparseMatrix<W, I>> {
        let (shape, nnz) = (self.shape(), self.nnz());
        memory::check_size::<I>(shape, nnz)?;
        let mut indptr = memory::zeros(shape.0 + 1)?;
        let (mut indices, mut data) = (memory::zeros(nnz)?, memory::zeros(nnz)?);
        self.write_csr(&mut indptr, &mut indices, &mut data, Threads::global()?)?;
        Ok(SparseMatrix::from_valid(Structure::from_valid(shape, indptr, indices), data))
    }

    /// The matrix with every pair, and weight 0 where there was no synapse.
    pub fn build_dense(&self) -> Result<DenseMatrix<W>> {
        let mut dense = memory::zeros_2d(self.shape())?;
        for (row, synapses) in self.rows.iter().enumerate() {
            synapses.iter().for_each(|&(col, weight)| dense[[row, col as usize]] = weight);
        }
        Ok(DenseMatrix::new(dense))
    }

    /// The matrix with `spare` free slots in each row.
    pub fn build_dynamic<I: Index>(&self, spare: usize) -> Result<DynamicMatrix<W, I>> {
        DynamicMatrix::from_sparse(self.build_sparse()?, spare)
    }

    /// Fills CSR arrays of the right lengths, whose index type is wide enough.
    pub(crate) fn write_csr<I: Index>(
        &self,
        indptr: &mut [I],
        indices: &mut [I],
        data: &mut [W],
        threads: &Threads,
    ) -> Result<()> {
        self.write_indptr(indptr);
        let parts = split::parts(threads, data.len());
        threads.try_for_each(split::shares(indptr, parts, indices, data), |mut share| {
            let mut pace = Pace::default();
            for row in &self.rows[share.groups] {
                pace.step(row.len())?;
                let cols = split::take(&mut share.arrays.0, row.len());
                let weights = split::take(&mut share.arrays.1, row.len());
                for ((col, weight), synapse) in cols.iter_mut().zip(weights).zip(row) {
                    (*col, *weight) = (I::from_usize(synapse.0 as usize), synapse.1);
                }
            }
            Ok(())
        })
    }

    fn write_indptr<I: Index>(&self, indptr: &mut [I]) {
        let lengths = [0].into_iter().chain(self.rows.iter().map(Vec::len));
        indptr.iter_mut().zip(lengths).for_each(|(end, length)| *end = I::from_usize(length));
        split::accumulate(indptr);
    }
}

fn empty_rows<T>(count: usize) -> Result<Vec<Vec<T>>> {
    memory::collect((0..count).map(|_| Vec::new()))
}

/// The part of a row that lies in `columns`.
fn stretch<W>(row: &[(u32, W)], columns: &Range<usize>) -> Range<usize> {
    let before = |col: usize| row.partition_point(|synapse| (synapse.0 as usize) < col);
    before(columns.start)..before(columns.end)
}
