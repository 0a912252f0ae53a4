use std::collections::BTreeMap;
use std::fs;

use ndarray::array;
use proptest::prelude::*;

use super::*;
use crate::matrix::{ComplexMatrix, DenseMatrix, DynamicMatrix, SparseMatrix};
use crate::{Error, f16};

const SHAPE: (usize, usize) = (4, 5);

type Model = BTreeMap<(usize, usize), f32>;

fn matrix(weight: f32) -> SparseMatrix {
    SparseMatrix::from_coo((2, 3), &[0, 1], &[2, 0], &[weight, -1.0]).unwrap()
}

fn as_model(matrix: &SparseMatrix) -> Model {
    let (structure, data) = (matrix.structure(), matrix.data());
    let entry = |row, slot: usize| ((row, structure.indices()[slot] as usize), data[slot]);
    (0..SHAPE.0).flat_map(|row| structure.row(row).map(move |slot| entry(row, slot))).collect()
}

/// Rounds of edits, each of which inserts a weight or removes the synapse.
fn rewirings() -> impl Strategy<Value = Vec<Vec<(usize, usize, Option<i8>)>>> {
    let edit = (0..SHAPE.0, 0..SHAPE.1, prop::option::weighted(0.7, -4..4i8));
    prop::collection::vec(prop::collection::vec(edit, 0..12), 1..5)
}

proptest! {
    #![proptest_config(crate::tests::seeded(24))]

    #[test]
    fn a_rewired_matrix_is_followed_and_stored(rounds in rewirings(), dat in any::<bool>()) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(if dat { "w.dat" } else { "w" });
        let mut w = DynamicMatrix::<f32>::new(SHAPE).unwrap();
        let mut monitor = ConnectionMonitor::new(&w, Options::new().path(&path)).unwrap();
        let mut models = vec![Model::new()];
        for (edits, second) in rounds.into_iter().zip(1..) {
            let (old, mut new) = (&models[models.len() - 1], models[models.len() - 1].clone());
            for (i, j, weight) in edits {
                let (before, expected) = match weight.map(f32::from) {
                    Some(weight) => (w.insert(i, j, weight).unwrap(), new.insert((i, j), weight)),
                    None => (w.remove(i, j).ok(), new.remove(&(i, j))),
                };
                assert_eq!(before, expected);
            }
            monitor.observe(1000 * second, &w).unwrap();
            let changes: Vec<_> = new.iter().map(|(at, w)| old.get(at).map(|v| w - v)).collect();
            let found = monitor.calc_weight_changes().unwrap();
            assert!(found.data().iter().map(|&c| Some(c).filter(|c| !c.is_nan())).eq(changes.clone()));
            let sizes = || changes.iter().flatten().map(|change| f64::from(change.abs()));
            assert_eq!(monitor.get_total_abs_weight_change(), sizes().sum::<f64>());
            let large = sizes().filter(|&size| size >= 2.0).count();
            assert_eq!(monitor.get_num_weights_changed(2.0).unwrap(), large);
            assert_eq!(monitor.get_fan_in(1).unwrap(), new.keys().filter(|at| at.1 == 1).count());
            assert_eq!(monitor.get_fan_out(2).unwrap(), new.keys().filter(|at| at.0 == 2).count());
            models.push(new);
        }
        let recording = Recording::open(&path).unwrap();
        let stored = (0..recording.len()).map(|k| as_model(&recording.read(k).unwrap()));
        assert_eq!(stored.collect::<Vec<_>>(), models);
    }
}

#[test]
fn a_dat_file_cut_anywhere_keeps_its_whole_records_and_can_be_continued() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("w.dat");
    let run = |if_exists, from: i64| {
        let options = Options::new().path(&path).if_exists(if_exists).start_ms(1000 * from);
        let mut monitor = ConnectionMonitor::new(&matrix(from as f32), options).unwrap();
        (from..3).for_each(|k| monitor.observe(1000 * k, &matrix(k as f32)).unwrap());
        fs::read(&path).unwrap()
    };
    let whole = run(IfExists::Refuse, 0);
    assert_eq!(whole.len(), 55 + 3 * 32);
    for length in 0..whole.len() {
        fs::write(&path, &whole[..length]).unwrap();
        let Some(body) = length.checked_sub(55) else {
            assert!(Recording::open(&path).unwrap_err().to_string().contains("inside the header"));
            continue;
        };
        let recording = Recording::open(&path).unwrap();
        assert_eq!((recording.len(), recording.partial().is_some()), (body / 32, body % 32 > 0));
        (0..body / 32).for_each(|k| assert_eq!(recording.read(k).unwrap(), matrix(k as f32)));
        assert_eq!(run(IfExists::Continue, (body / 32) as i64), whole);
    }
}

#[test]
fn an_open_recording_admits_readers_but_no_second_monitor() {
    let folder = tempfile::tempdir().unwrap();
    for path in ["w.dat", "w"].map(|name| folder.path().join(name)) {
        let open = |if_exists| {
            ConnectionMonitor::new(&matrix(0.5), Options::new().path(&path).if_exists(if_exists))
        };
        let mut first = open(IfExists::Refuse).unwrap();
        let refusal = open(IfExists::Replace).map(drop).unwrap_err().to_string();
        assert!(refusal.contains("another monitor"), "{refusal}");
        first.observe(1000, &matrix(2.0)).unwrap();
        assert_eq!(Recording::open(&path).unwrap().read(1).unwrap(), matrix(2.0));
        first.close().unwrap();
        open(IfExists::Continue).unwrap();
    }
    // The header, the structure and two snapshots, and nothing of the lock.
    assert_eq!(fs::read_dir(folder.path().join("w")).unwrap().count(), 4);
}

#[test]
fn no_damaged_byte_makes_a_reader_panic() {
    let folder = tempfile::tempdir().unwrap();
    let (dat, sparse) = (folder.path().join("w.dat"), folder.path().join("w"));
    for path in [&dat, &sparse] {
        ConnectionMonitor::new(&matrix(0.5), Options::new().path(path)).unwrap().close().unwrap();
    }
    let parts = fs::read_dir(&sparse).unwrap().map(|file| (&sparse, file.unwrap().path()));
    for (path, file) in parts.chain([(&dat, dat.clone())]) {
        let sound = fs::read(&file).unwrap();
        let mut refused = 0;
        for (at, flip) in (0..sound.len()).flat_map(|at| [(at, 0x01), (at, 0x7f), (at, 0x80)]) {
            let mut damaged = sound.clone();
            damaged[at] ^= flip;
            fs::write(&file, damaged).unwrap();
            let read = Recording::open(path).and_then(|recording| recording.read::<f32, i32>(0));
            refused += usize::from(read.is_err());
        }
        assert!(refused > 0, "{}", file.display());
        fs::write(&file, sound).unwrap();
    }
}

#[test]
fn every_matrix_type_is_watched() {
    let dense = DenseMatrix::new(array![[1.0f64, -2.0], [0.0, 4.0]]);
    let mut monitor = ConnectionMonitor::new(&dense, Options::new()).unwrap();
    assert_eq!(monitor.take_snapshot().unwrap().to_dense().unwrap(), dense.view());

    let complex = ComplexMatrix::from_sparse(matrix(0.5), 2).unwrap();
    let mut monitor = ConnectionMonitor::new(&complex, Options::new()).unwrap();
    monitor.observe(1, Weights::state(&complex, 1).unwrap()).unwrap();
    assert_eq!(monitor.calc_weight_changes().unwrap().data(), [-0.5, 1.0]);
    assert!(Weights::state(&complex, 2).is_err());

    let half = SparseMatrix::from_coo((1, 1), &[0i64], &[0], &[f16::ONE]).unwrap();
    assert_eq!(ConnectionMonitor::new(&half, Options::new()).unwrap().get_max_weight(true), 1.0);
}

#[test]
fn invalid_rows_are_refused() {
    let refused = |indptr: &[i32], indices: &[i32], data: &[f32]| {
        let weights = Weights::csr((1, 3), indptr, indices, data);
        matches!(ConnectionMonitor::new(weights, Options::new()), Err(Error::Invalid(_)))
    };
    assert!(!refused(&[0, 2], &[2, -1], &[1.0; 2]));
    assert!(refused(&[0, 2], &[2, 3], &[1.0; 2]));
    assert!(refused(&[0, 3], &[2, 1], &[1.0; 2]));
    assert!(refused(&[0, 2], &[2, 1], &[1.0]));
}

#[test]
fn the_synapses_of_one_pair_count_as_their_sum() {
    let weights = Weights::csr((1, 3), &[0i32, 3], &[2, 0, 2], &[1.0f32, 4.0, 0.5]);
    let mut monitor = ConnectionMonitor::new(weights, Options::new()).unwrap();
    assert_eq!(monitor.take_snapshot().unwrap().data(), [4.0, 1.5]);
}
