//! Random sequences of edits on each matrix, against a map from pairs to weights.

use std::collections::BTreeMap;

use ndarray::Array2;
use proptest::prelude::*;

use crate::matrix::*;
use crate::{Error, Result};

pub type Model = BTreeMap<(usize, usize), f32>;
type Shape = (usize, usize);

/// What to do, and a row, a column and a weight to do it with. Some indices are out of range.
type Edit = (u8, usize, usize, f32);

fn histories() -> impl Strategy<Value = (Shape, Model, Vec<Edit>)> {
    (1..9usize, 1..7usize).prop_flat_map(|(rows, cols)| {
        let weight = || (-2..3i8).prop_map(f32::from);
        let start = prop::collection::btree_map((0..rows, 0..cols), weight(), 0..=rows * cols / 2);
        let edits = prop::collection::vec((0..12u8, 0..=rows, 0..=cols, weight()), 0..60);
        (Just((rows, cols)), start, edits)
    })
}

fn builder(shape: Shape, model: &Model) -> MatrixBuilder {
    let mut builder = MatrixBuilder::new(shape).unwrap();
    model.iter().rev().for_each(|(&(i, j), &w)| builder.set(i, j, w).unwrap());
    builder
}

pub fn collect(synapses: impl Iterator<Item = (usize, usize, f32)>) -> Model {
    let mut model = Model::new();
    synapses.for_each(|(i, j, w)| assert!(model.insert((i, j), w).is_none(), "a duplicate"));
    model
}

fn assert_equal(matrix: &impl ConnectionMatrix<f32>, model: &Model) {
    assert_eq!((&collect(matrix.synapses()), matrix.nnz()), (model, model.len()));
    assert_eq!(&collect(matrix.to_sparse::<i64>().unwrap().synapses()), model);
    for ((i, j), &weight) in matrix.to_dense().unwrap().indexed_iter() {
        assert_eq!(weight, model.get(&(i, j)).copied().unwrap_or(0.0));
        assert_eq!(matrix.get(i, j).unwrap(), weight);
        assert_eq!(matrix.has_synapse(i, j).unwrap(), model.contains_key(&(i, j)));
    }
    let cols =
        (0..matrix.shape().1).flat_map(|j| matrix.col(j).unwrap().map(move |x| (x.0, j, x.1)));
    assert_eq!(&collect(cols), model);
}

/// Whether an edit was made. It must be refused just if it is not `inside` or not `possible`.
fn made<T>(outcome: Result<T>, inside: bool, possible: bool) -> bool {
    match outcome {
        Ok(_) => assert!(inside && possible),
        Err(Error::OutOfRange(_)) => assert!(!inside),
        Err(_) => assert!(inside && !possible),
    }
    inside && possible
}

/// Applies an edit that every matrix offers.
fn apply(matrix: &mut impl ConnectionMatrix<f32>, model: &mut Model, edit: Edit, inserts: bool) {
    let ((rows, cols), (kind, i, j, w)) = (matrix.shape(), edit);
    let ramp: Vec<_> = (0..rows.max(cols)).map(|k| k as f32 + w).collect();
    let mut change = |made: bool, new: &dyn Fn(usize, usize, f32) -> Option<f32>| {
        for (&(a, b), old) in model.iter_mut().filter(|_| made) {
            *old = new(a, b, *old).unwrap_or(*old);
        }
    };
    match kind {
        0 => change(made(matrix.set_row(i, &ramp[..cols]), i < rows, true), &|a, b, _| {
            (a == i).then(|| ramp[b])
        }),
        1 => change(made(matrix.set_col(j, w), j < cols, true), &|_, b, _| (b == j).then_some(w)),
        2 => change(made(matrix.scale_row(i, w), i < rows, true), &|a, _, old| {
            (a == i).then_some(old * w)
        }),
        3 => change(made(matrix.scale_col(j, w), j < cols, true), &|_, b, old| {
            (b == j).then_some(old * w)
        }),
        4 => _ = made(matrix.set_col(j, &ramp[..rows - 1]), j < cols, false),
        _ => {
            let possible = inserts || model.contains_key(&(i, j));
            if made(matrix.set(i, j, w), i < rows && j < cols, possible) {
                model.insert((i, j), w);
            }
        }
    }
    assert_equal(matrix, model);
}

fn run(mut matrix: impl ConnectionMatrix<f32>, mut model: Model, edits: &[Edit]) {
    edits.iter().for_each(|&edit| apply(&mut matrix, &mut model, edit, false));
    matrix.set_all(3.0);
    matrix.scale_all(0.5);
    assert_equal(&matrix, &model.into_keys().map(|pair| (pair, 1.5)).collect());
}

proptest! {
    #![proptest_config(crate::tests::seeded(128))]

    #[test]
    fn fixed_structures((shape, model, edits) in histories()) {
        let sparse: SparseMatrix = builder(shape, &model).build_sparse().unwrap();
        let indexed = sparse.clone().with_column_access().unwrap();
        run(ComplexMatrix::from_sparse(indexed, 2).unwrap(), model.clone(), &edits);
        run(sparse, model, &edits);
    }

    #[test]
    fn dense((shape, mut model, edits) in histories()) {
        let matrix = builder(shape, &model).build_dense().unwrap();
        ndarray::indices(shape).into_iter().for_each(|pair| _ = model.entry(pair).or_default());
        run(matrix, model, &edits);
    }

    #[test]
    fn dynamic((shape, mut model, edits) in histories(), spare in 0..3usize) {
        let mut matrix: DynamicMatrix = builder(shape, &model).build_dynamic(spare).unwrap();
        for edit @ (kind, i, j, _) in edits {
            if kind < 10 {
                apply(&mut matrix, &mut model, edit, true);
            } else {
                made(matrix.remove(i, j), i < shape.0 && j < shape.1, model.remove(&(i, j)).is_some());
            }
            let arrays = (matrix.indptr().into(), matrix.indices().into(), matrix.data().into());
            let same = DynamicMatrix::from_slots(shape, arrays.0, arrays.1, arrays.2).unwrap();
            assert_equal(&same, &model);
        }
    }

    #[test]
    fn the_builder((shape, mut model, edits) in histories()) {
        let mut builder = builder(shape, &model);
        for (kind, i, j, w) in edits {
            let inside = i < shape.0 && j < shape.1;
            let block = Block::new(i / 2..i + 1, j / 2..j + 1);
            let values = Array2::from_shape_fn(block.shape(), |(a, b)| w + (a + b) as f32);
            let pairs = values.indexed_iter().map(|((a, b), &w)| ((i / 2 + a, j / 2 + b), w));
            let outside = |pair: &Shape| !block.source.span.contains(&pair.0) || !block.target.span.contains(&pair.1);
            match kind {
                0 if made(builder.clear(block.clone().without_self_connections()), inside, true) => {
                    model.retain(|pair, _| outside(pair) || pair.0 == pair.1);
                }
                1 if made(builder.set_block(block.clone(), values.view()), inside, true) => {
                    model.retain(|pair, _| outside(pair));
                    model.extend(pairs.filter(|synapse| synapse.1 != 0.0));
                }
                2 if made(builder.connect_full(block.clone(), |a, b| values[[a, b]]), inside, true) => {
                    model.extend(pairs);
                }
                3 if inside => {
                    builder.set_row(i, &(builder.get_row(0).unwrap() * w)).unwrap();
                    let row = Vec::from_iter(model.range(..(1, 0)).map(|(k, x)| ((i, k.1), x * w)));
                    model.retain(|pair, _| pair.0 != i);
                    model.extend(row);
                }
                4 if inside => {
                    builder.set_col(j, &builder.get_col(0).unwrap()).unwrap();
                    let first = model.iter().filter(|(k, _)| k.1 == 0);
                    let col = Vec::from_iter(first.map(|(k, &x)| ((k.0, j), x)));
                    model.retain(|pair, _| pair.1 != j);
                    model.extend(col);
                }
                5..8 => _ = made(builder.remove(i, j), inside, model.remove(&(i, j)).is_some()),
                8.. if made(builder.set(i, j, w), inside, true) => _ = model.insert((i, j), w),
                _ => {}
            }
            assert_eq!(builder.get(i, j).ok().flatten(), model.get(&(i, j)).copied());
            assert_equal(&builder.build_sparse::<i32>().unwrap(), &model);
        }
    }
}

#[test]
fn a_dynamic_matrix_stays_compact_in_any_order_of_insertion() {
    let n = 300;
    let orders: [&dyn Fn(usize) -> Shape; 3] =
        [&|k| (k / 30, k % 30), &|k| (k % n, k / n), &|k| (n / 2 - k / 3000, k % 3000)];
    for order in orders {
        let mut matrix = DynamicMatrix::<f32>::new((n, 3000)).unwrap();
        let model: Model = (0..9000).map(|k| (order(k), k as f32)).collect();
        for k in 0..9000 {
            assert_eq!(matrix.insert(order(k).0, order(k).1, k as f32).unwrap(), None);
        }
        assert_eq!(collect(matrix.synapses()), model);
        assert!(matrix.data().len() <= 2 * 9000 + n);
    }
}

#[test]
fn sparse_vectors_combine_only_at_the_same_indices() {
    let vector = |values: &[f32]| ConnectionVector::from_dense(values);
    let add = |other: &[f32]| vector(&[1.0, 0.0, 2.0]).zip_with(&vector(other), |a, b| a + b);
    assert_eq!(add(&[4.0, 0.0, 8.0]).unwrap(), vector(&[5.0, 0.0, 10.0]));
    assert_eq!(add(&[4.0, 6.0, 8.0]).unwrap(), vector(&[5.0, 0.0, 10.0]));
    assert!(add(&[4.0, 8.0, 0.0]).unwrap_err().to_string().contains("different indices"));
    assert!(add(&[4.0, 0.0, 8.0, 0.0]).unwrap_err().to_string().contains("length 4"));
    assert!(ConnectionVector::new(3, vec![1, 1], vec![0.0f32; 2]).is_err());
}
