//! Sorting entries into rows and columns, on any number of threads.

use proptest::prelude::*;

use super::model::{Model, collect};
use crate::Threads;
use crate::matrix::*;

proptest! {
    #![proptest_config(crate::tests::seeded(128))]

    #[test]
    fn entries_sort_and_add(
        mut entries in prop::collection::vec((0..9i32, 0..12i32, -4..5i8), 0..120),
        grouped: bool,
        threads in 1..6usize,
    ) {
        if grouped {
            entries.sort_by_key(|entry| entry.0);
        }
        let mut model = Model::new();
        for &(i, j, w) in &entries {
            *model.entry((i as usize, j as usize)).or_default() += f32::from(w);
        }
        let (rows, cols, data): (Vec<_>, Vec<_>, Vec<_>) =
            entries.iter().map(|&(i, j, w)| (i, j, f32::from(w))).collect();
        let threads = Threads::new(threads).unwrap();
        let (mut matrix, added) = compress::compress((9, 12), &rows, &cols, &data, &threads).unwrap();
        assert_eq!((&collect(matrix.synapses()), added), (&model, entries.len() - model.len()));

        let unset = |length| vec![-1; length];
        let [mut indptr, mut indices, mut slots] = [13, model.len(), model.len()].map(unset);
        let (rows, out) = (matrix.structure(), [&mut indptr[..], &mut indices, &mut slots]);
        columns::index_columns(rows.indptr(), rows.indices(), out, &threads).unwrap();
        matrix.columns = Some(ColumnIndex { indptr, indices, slots });
        for j in 0..12 {
            let expected = model.iter().filter(|(pair, _)| pair.1 == j).map(|(pair, &w)| (pair.0, w));
            assert!(matrix.col(j).unwrap().eq(expected));
        }
    }
}

#[test]
fn bad_arrays_are_refused() {
    let sorted =
        |indptr: &[i32], indices: &[i32]| Structure::new((2, 3), indptr.into(), indices.into());
    let slotted = |indptr: &[i32], indices: &[i32]| {
        DynamicMatrix::from_slots((2, 3), indptr.into(), indices.into(), vec![0.0f32; 2])
    };
    let bad: [(&[i32], &[i32]); 5] = [
        (&[0, 2], &[0, 1]),
        (&[0, 3, 2], &[0, 1]),
        (&[0, 2, 2], &[1, 1]),
        (&[0, 2, 2], &[0, 3]),
        (&[0, 2, 2], &[-2, 0]),
    ];
    for (indptr, indices) in bad {
        assert!(sorted(indptr, indices).is_err() && slotted(indptr, indices).is_err());
    }
    assert!(sorted(&[0, 2, 2], &[1, -1]).is_err() && slotted(&[0, 2, 2], &[1, -1]).is_ok());
}
