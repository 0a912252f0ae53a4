use ndarray::{Array1, array};

use crate::f16;
use crate::matrix::*;

#[test]
fn appending_is_ordered_and_can_be_resumed() {
    let mut w = ComplexMatrix::<f32>::with_capacity((5, 4), 2, 2).unwrap();
    let reserved = w.state_vector(1).unwrap().as_ptr();
    assert_eq!(w.appender().push(1, 2, 1.0).unwrap(), 0);
    assert_eq!(w.appender().push(1, 3, 2.0).unwrap(), 1);
    assert_eq!(w.state_vector(1).unwrap().as_ptr(), reserved);

    let mut w = w.with_column_access().unwrap();
    let before = w.clone();
    for (row, col) in [(1, 3), (1, 0), (0, 3), (5, 0), (2, 4)] {
        assert!(w.appender().push(row, col, 9.0).is_err());
    }
    assert_eq!(w, before);

    w.appender().push(3, 2, 3.0).unwrap();
    assert_eq!(w.structure().indptr(), [0, 0, 2, 2, 3, 3]);
    assert_eq!(w.col(2).unwrap().collect::<Vec<_>>(), [(1, 1.0), (3, 3.0)]);
    assert_eq!(w.state_vector(1).unwrap().to_vec(), [0.0; 3]);
}

#[test]
fn states_are_separate() {
    let sparse = SparseMatrix::from_coo((2, 3), &[0, 1, 1], &[1, 0, 2], &[1.0f32, 2.0, 3.0]);
    let mut w = ComplexMatrix::from_sparse(sparse.unwrap(), 2).unwrap();
    w.set_num_states(3).unwrap();
    w.set_state(0, 1, 2, 7.0).unwrap();
    w.row_mut(1, 2).unwrap().for_each(|(col, value)| *value = 10.0 + col as f32);
    assert_eq!((w.data_index(1, 2).unwrap(), w.row_range(1).unwrap()), (Some(2), 1..3));
    assert_eq!((w.get_state(1, 2, 2).unwrap(), w.get_state(0, 0, 2).unwrap()), (12.0, 0.0));
    assert!(w.set_state(0, 0, 1, 1.0).is_err() && w.set_state(0, 1, 3, 1.0).is_err());
    assert!(w.state_vectors_mut([1, 1]).is_err() && w.set_num_states(0).is_err());
    assert_eq!(w.states, [[1.0, 2.0, 3.0], [0.0; 3], [7.0, 10.0, 12.0]]);
    assert_eq!(w.into_sparse(2).unwrap().data(), [7.0, 10.0, 12.0]);
}

#[test]
fn state_vector_arithmetic() {
    let (mut x, y) = (StateVector::from(Array1::zeros(3)), array![1.0f32, 2.0, 4.0]);
    x.set_all(3.0);
    x.add(&y).unwrap();
    x.mul(&y).unwrap();
    x.sub(&y).unwrap();
    assert_eq!(x.to_vec(), [3.0, 8.0, 24.0]);
    x.saxpy(-2.0, &y).unwrap();
    x.follow(&y, 0.25).unwrap();
    assert_eq!(x.to_vec(), [1.0, 3.5, 13.0]);
    x.scale(2.0);
    x.add_const(-1.0);
    x.clip(2.0, 10.0).unwrap();
    assert!(x.add(&array![1.0]).is_err() && x.clip(1.0, 0.0).is_err());
    assert_eq!(x.to_vec(), [2.0, 6.0, 10.0]);
    assert_eq!((x.sum(), x.mean(), x.std(1)), (18.0, 6.0, 4.0));
    assert_eq!((x.min(), x.max()), (Some(2.0), Some(10.0)));
    x[1] = f32::NAN;
    assert!(x.min().unwrap().is_nan() && x.max().unwrap().is_nan());
}

#[test]
fn sums_of_16_bit_values_do_not_stall() {
    assert_eq!(StateVector::from(Array1::from_elem(5000, f16::ONE)).sum(), 5000.0);
}
