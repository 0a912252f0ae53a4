//! Makes each large allocation of each operation fail in turn. One that cannot fail with an error
//! aborts this program, and `RUST_BACKTRACE=1` then shows where it is.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use spikemat::matrix::{
    ComplexMatrix, ConnectionMatrix, ConnectionVector, DenseMatrix, DynamicMatrix, MatrixBuilder,
    SparseMatrix,
};
use spikemat::monitor::{ConnectionMonitor, Options};
use spikemat::ndarray::{Array2, s};
use spikemat::{Direction, Error, Plasticity, Products, Result, Threads};

/// The neurons on the long side of a matrix. Even a bit for each of them is a large allocation.
const N: usize = 10_000;
const LARGE: usize = N / 8;

/// How many large allocations succeed before one fails. None fails while it is negative.
static GRANTED: AtomicIsize = AtomicIsize::new(-1);

struct Failing;

#[global_allocator]
static ALLOCATOR: Failing = Failing;

fn fails(size: usize) -> bool {
    size >= LARGE && GRANTED.fetch_sub(1, Relaxed) == 0
}

// SAFETY: it passes every call on to the system's allocator, or else reports a failure.
unsafe impl GlobalAlloc for Failing {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: by the caller's promise.
        if fails(layout.size()) { std::ptr::null_mut() } else { unsafe { System.alloc(layout) } }
    }

    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if size > layout.size() && fails(size) {
            return std::ptr::null_mut();
        }
        // SAFETY: by the caller's promise.
        unsafe { System.realloc(old, layout, size) }
    }

    unsafe fn dealloc(&self, old: *mut u8, layout: Layout) {
        // SAFETY: by the caller's promise.
        unsafe { System.dealloc(old, layout) }
    }
}

/// Runs `operation` on copies of `start`, failing one allocation after another until it has all
/// that it needs. A failure must be reported, and leave the copy the `same`.
#[track_caller]
fn starve<T: Clone, R>(
    start: &T,
    same: fn(&T, &T) -> bool,
    operation: impl Fn(&mut T) -> Result<R>,
) {
    for granted in 0.. {
        let mut subject = start.clone();
        GRANTED.store(granted, Relaxed);
        let outcome = operation(&mut subject).map(drop);
        if GRANTED.swap(-1, Relaxed) >= 0 {
            assert!(granted > 0, "the operation allocates nothing");
            return outcome.unwrap();
        }
        assert!(matches!(outcome, Err(Error::TooLarge(_))), "{granted}: {outcome:?}");
        assert!(same(&subject, start), "failing allocation {granted} changed something");
    }
}

#[track_caller]
fn starve_fn<R>(operation: impl Fn() -> Result<R>) {
    starve(&(), |_, _| true, |()| operation());
}

fn building(shape: (usize, usize), matrix: &SparseMatrix) {
    let all = || (0..shape.0, 0..shape.1);
    let mut builder = MatrixBuilder::new(shape).unwrap();
    builder.connect_random(all(), 0.5, 0, |_, _| 1.0).unwrap();
    let (ones, same) = (Array2::ones(shape), PartialEq::eq);
    starve(&builder, same, |b| b.connect_full(all(), |_, _| 2.0));
    starve(&builder, same, |b| b.connect_full((0..shape.0, shape.1 / 2..shape.1), |_, _| 2.0));
    starve(&builder, same, |b| b.connect_random(all(), 0.5, 1, |_, _| 2.0));
    starve(&builder, same, |b| b.connect_random_with(all(), |_, _| 0.5, 1, |_, _| 2.0));
    starve(&builder, same, |b| b.connect_fixed_in_degree(all(), shape.0 / 2, 1, |_, _| 2.0));
    starve(&builder, same, |b| b.connect_from_sparse(all(), matrix));
    starve(&builder, same, |b| b.set_block(all(), ones.view()));
    starve(&builder, same, |b| b.get_row(0).and_then(|_| b.get_col(0)));
    starve_fn(|| builder.try_clone().map(|copy| assert!(copy == builder)));
    starve_fn(|| builder.build_dynamic::<i32>(1).and_then(|_| builder.build_dense()));
    starve_fn(|| {
        let mut builder = MatrixBuilder::new(shape)?;
        (0..shape.1).try_for_each(|col| builder.set(0, col, 1.0))
    });
}

/// Runs kernels on a new thread, which has no working memory left from earlier ones.
fn afresh<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}

fn kernels<M>(matrix: &M)
where
    M: ConnectionMatrix<f32> + Products<f32> + Plasticity<f32> + Clone + Send + Sync,
{
    let ((rows, columns), threads) = (matrix.shape(), Threads::serial());
    for (direction, inputs) in [(Direction::Forward, rows), (Direction::Backward, columns)] {
        let x = Array2::ones((6, inputs));
        starve_fn(|| afresh(|| matrix.product(direction, &x.row(0), threads)));
        starve_fn(|| afresh(|| matrix.event_product(direction, &x.slice(s![..;2, ..]), threads)));
    }
    let (pre, post) = (vec![1.0; rows], vec![1.0; columns]);
    starve(
        matrix,
        |_, _| true,
        |m| {
            afresh(|| {
                m.update_on_pre(&pre, &post, [0.0, 9.0], threads)?;
                m.update_on_post(&post, &pre, [0.0, 9.0], threads)
            })
        },
    );
}

fn access(matrix: impl ConnectionMatrix<f32> + Clone) {
    starve_fn(|| matrix.to_sparse::<i32>().and_then(|_| matrix.to_dense()));
    starve(&matrix, |_, _| true, |m| m.scale_row(0, 2.0).and_then(|()| m.scale_col(0, 2.0)));
    starve(&matrix, |_, _| true, |m| m.set_row(0, 2.0).and_then(|()| m.set_col(0, 2.0)));
}

fn monitoring(matrix: &SparseMatrix, rewired: &DynamicMatrix) {
    starve_fn(|| {
        let mut monitor = ConnectionMonitor::new(matrix, Options::new())?;
        monitor.observe(1, matrix)?;
        monitor.observe(2, rewired)?;
        monitor.get_fan_in(0)?;
        monitor.take_snapshot()?.to_dense()?;
        assert!(monitor.take_snapshot()?.try_to_sparse()?.synapses().eq(rewired.synapses()));
        monitor.format_sparse(None, 200, 4)
    });
    let column = DenseMatrix::<f32>::zeros((200, 1)).unwrap();
    starve_fn(|| ConnectionMonitor::new(&column, Options::new())?.format());
}

fn copying(sparse: &SparseMatrix, dynamic: &DynamicMatrix, complex: &ComplexMatrix) {
    let indexed = sparse.clone().with_column_access().unwrap();
    starve_fn(|| indexed.try_clone().map(|copy| assert!(copy == indexed)));
    starve_fn(|| complex.try_clone().map(|copy| assert!(copy == *complex)));
    starve_fn(|| dynamic.try_clone().map(|copy| assert!(copy.synapses().eq(dynamic.synapses()))));

    let by_column =
        Array2::from_shape_fn(sparse.shape(), |(i, j)| (i + 3 * j) as f32).reversed_axes();
    starve(
        &by_column,
        |_, _| true,
        |weights| {
            let dense = DenseMatrix::try_new(std::mem::take(weights))?.try_clone()?;
            let vector = ConnectionVector::try_from_dense(dense.data())?.try_clone()?;
            assert!(dense.view() == by_column);
            assert!(vector.iter().eq(by_column.iter().copied().enumerate().skip(1)));
            Ok(())
        },
    );
}

/// One test, because the allocator is the whole program's.
#[test]
fn a_failed_allocation_is_an_error() {
    for shape in [(2, N), (N, 2)] {
        let pairs = (0..2 * N).map(|k| ((k / shape.1) as i32, (k % shape.1) as i32));
        let (mut rows, cols): (Vec<_>, Vec<_>) =
            pairs.map(|(i, j)| (i, j * 7 % shape.1 as i32)).unzip();
        let data = vec![1.0; 2 * N];
        for _ in ["sorted by row", "not"] {
            starve_fn(|| SparseMatrix::from_coo(shape, &rows, &cols, &data)?.with_column_access());
            rows.reverse();
        }
        let sparse = SparseMatrix::from_coo(shape, &rows, &cols, &data).unwrap();
        let mut dynamic = DynamicMatrix::from_sparse(sparse.clone(), 0).unwrap();
        dynamic.remove(0, 0).unwrap();
        dynamic.reserve(0).unwrap();
        let complex = ComplexMatrix::from_sparse(sparse.clone(), 1).unwrap();
        starve(&complex, PartialEq::eq, |m| m.set_num_states(3));
        starve(&dynamic, |a, b| a.synapses().eq(b.synapses()), |m| m.insert(0, 0, 1.0));

        copying(&sparse, &dynamic, &complex);
        building(shape, &sparse);
        monitoring(&sparse, &dynamic);
        kernels(&sparse);
        kernels(&DenseMatrix::new(Array2::ones(shape)));
        access(sparse);
        access(dynamic);
        access(DenseMatrix::new(Array2::ones(shape)));
    }
}
