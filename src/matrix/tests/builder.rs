use super::model::collect;
use crate::matrix::builder::Patch;
use crate::matrix::*;
use crate::{Error, Threads};

fn block() -> Block {
    Block::new(10..110, 40..240).without_self_connections()
}

#[test]
fn a_seed_gives_one_network_at_any_thread_count() {
    let networks = |threads, seed| {
        let threads = &Threads::new(threads).unwrap();
        let patches = [
            Patch::random(block(), 0.1, seed, threads),
            Patch::random_with(block(), |i, _| i as f64 / 400.0, seed, threads),
            Patch::fixed_in_degree(block(), 7, seed, threads),
        ];
        patches.map(|patch| {
            let mut builder = MatrixBuilder::<f32>::new((120, 250)).unwrap();
            builder.merge(patch.unwrap()).unwrap();
            builder
        })
    };
    let single = networks(1, 0);
    assert!(single == networks(2, 0) && single == networks(5, 0));
    for (builder, other) in single.iter().zip(networks(1, 1)) {
        assert_ne!(*builder, other);
        let all = collect(builder.synapses((0..120, 0..250)).unwrap());
        assert_eq!(all, collect(builder.synapses(block()).unwrap()));
    }
}

#[test]
fn the_cost_follows_the_synapses() {
    let mut builder = MatrixBuilder::<f32>::new((10_000, 4_000_000_000)).unwrap();
    builder.connect_random((0..10_000, 0..4_000_000_000), 1e-9, 0, |_, _| 1.0).unwrap();
    assert!(builder.nnz().abs_diff(40_000) < 4 * 200);
    assert!(builder.build_sparse::<i32>().is_err());
    assert_eq!(builder.build_sparse::<i64>().unwrap().nnz(), builder.nnz());
}

#[test]
fn functions_count_from_the_corner_of_the_block() {
    let mut builder = MatrixBuilder::new((4, 5)).unwrap();
    builder.connect_one_to_one((1..3, 3..5), |i, j| (10 * i + j) as f32).unwrap();
    let anti = |i, j| f64::from(i + j == 1);
    builder.connect_random_with((2..4, 0..2), anti, 0, |i, _| i as f32).unwrap();
    let one = SparseMatrix::from_coo((1, 2), &[0], &[1], &[7.0]).unwrap();
    builder.connect_from_sparse((2..3, 2..4), &one).unwrap();
    let expected = [(1, 3, 0.0), (2, 1, 0.0), (2, 3, 7.0), (2, 4, 11.0), (3, 0, 1.0)];
    assert!(builder.synapses((0..4, 0..5)).unwrap().eq(expected));
}

#[test]
fn a_call_that_fails_changes_nothing() {
    let mut builder = MatrixBuilder::new((120, 250)).unwrap();
    builder.connect_fixed_in_degree(block(), 99, 0, |_, _| 1.0f32).unwrap();
    let (before, two) = (builder.clone(), |_, _| 2.0);
    let late_nan = |i, _| if i == 99 { f64::NAN } else { 0.5 };
    let outcomes = [
        builder.connect_random(block(), 1.5, 0, two),
        builder.connect_random_with(block(), late_nan, 0, two),
        builder.connect_fixed_in_degree(block(), 100, 0, two),
        builder.connect_one_to_one(block(), two),
        builder.connect_from_sparse(block(), &DenseMatrix::zeros((1, 1)).unwrap()),
    ];
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(Error::Invalid(_)))));
    assert_eq!(builder, before);
}
