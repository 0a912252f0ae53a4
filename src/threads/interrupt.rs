//! Stopping a long call when its caller is told to, as by Ctrl-C.
//!
//! A binding runs the call within [`watching`]. Long loops in it take a [`Pace`], which now and then
//! asks whether to stop, and then fails. Only the calling thread can ask, since Python handles signals
//! on no other. The threads that help it in `try_for_each` see its answer.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use crate::{Error, Result};

/// The time between two questions, each of which may have to wait for Python's lock.
const INTERVAL: Duration = Duration::from_millis(if cfg!(test) { 0 } else { 50 });
/// How many steps of a loop, each of a few nanoseconds, pass between two looks at the clock.
const STRIDE: usize = 1 << 16;

pub(super) struct Watch {
    caller: ThreadId,
    should_stop: Box<dyn Fn() -> bool + Send + Sync>,
    asked: Mutex<Option<Instant>>,
    stopped: AtomicBool,
}

thread_local!(static CURRENT: RefCell<Option<Arc<Watch>>> = const { RefCell::new(None) });

/// Runs `work`, whose long loops fail with [`Error::Interrupted`] once `should_stop` says so.
#[cfg(any(test, feature = "python"))]
pub(crate) fn watching<R>(
    should_stop: impl Fn() -> bool + Send + Sync + 'static,
    work: impl FnOnce() -> R,
) -> R {
    let (caller, should_stop) = (thread::current().id(), Box::new(should_stop));
    let watch = Watch { caller, should_stop, asked: None.into(), stopped: false.into() };
    under(Some(Arc::new(watch)), work)
}

/// The watch of the call that this thread works on.
pub(super) fn current() -> Option<Arc<Watch>> {
    CURRENT.with_borrow(Clone::clone)
}

/// Runs `work` as a part of the call with this `watch`.
pub(super) fn under<R>(watch: Option<Arc<Watch>>, work: impl FnOnce() -> R) -> R {
    struct Restore(Option<Arc<Watch>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0.take());
        }
    }
    let _restore = Restore(CURRENT.replace(watch));
    work()
}

/// Fails if the call is to stop, by what was last heard or by asking if that is due.
pub(crate) fn check() -> Result<()> {
    check_after(INTERVAL)
}

/// [`check`] that always asks, for the last moment at which a change can still be left undone.
pub(crate) fn check_now() -> Result<()> {
    check_after(Duration::ZERO)
}

#[inline(never)]
fn check_after(interval: Duration) -> Result<()> {
    let Some(watch) = current() else { return Ok(()) };
    if watch.caller == thread::current().id() && !watch.stopped.load(Relaxed) {
        let asked = || watch.asked.lock().unwrap_or_else(PoisonError::into_inner);
        if asked().is_none_or(|then| then.elapsed() >= interval) {
            *asked() = Some(Instant::now());
            watch.stopped.fetch_or((watch.should_stop)(), Relaxed);
        }
    }
    if watch.stopped.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
}

/// Counts the steps of a loop, and calls [`check`] now and then.
#[derive(Default)]
pub(crate) struct Pace(usize);

impl Pace {
    /// Counts one step, and so many `more`.
    #[inline(always)]
    pub(crate) fn step(&mut self, more: usize) -> Result<()> {
        self.0 += 1 + more;
        if self.0 < STRIDE {
            return Ok(());
        }
        self.0 = 0;
        check()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::AtomicUsize;

    use super::*;
    use crate::Threads;
    use crate::matrix::{MatrixBuilder, SparseMatrix};

    /// Runs `work`, and tells it to stop when it asks for the time after `asks`.
    fn stopping<R>(asks: usize, work: impl FnOnce() -> R) -> R {
        let count = AtomicUsize::new(0);
        watching(move || count.fetch_add(1, Relaxed) >= asks, work)
    }

    #[test]
    fn helpers_stop_with_the_caller_and_the_next_call_runs() {
        let (threads, met) = (Threads::new(3).unwrap(), Barrier::new(3));
        let endless = |_| {
            met.wait();
            let mut pace = Pace::default();
            std::iter::repeat(100).try_for_each(|more| pace.step(more))
        };
        let outcome = stopping(5, || threads.try_for_each(0..3, endless));
        assert!(matches!(outcome, Err(Error::Interrupted)));
        threads.try_for_each(0..100, |_| check_now()).unwrap();
    }

    #[test]
    fn a_builder_that_is_stopped_at_any_point_is_as_it_was() {
        let mut builder = MatrixBuilder::<f32>::new((20, 9000)).unwrap();
        builder.connect_random((0..20, 0..9000), 0.01, 0, |_, _| 1.0).unwrap();
        let before = builder.clone();
        for asks in 0.. {
            match stopping(asks, || builder.connect_full((0..20, 0..9000), |_, _| 2.0)) {
                Err(Error::Interrupted) => assert!(builder == before),
                done => return assert!(done.is_ok() && builder.nnz() == 180_000 && asks > 2),
            }
        }
    }

    #[test]
    fn sorting_asks_as_it_goes() {
        let rows = Vec::from_iter((0..4 * STRIDE as i32).map(|k| k % 100));
        let (cols, data) = (Vec::from_iter((0..rows.len() as i32).rev()), vec![1f32; rows.len()]);
        let sort = || SparseMatrix::from_coo((100, rows.len()), &rows, &cols, &data);
        assert!(matches!(stopping(10, sort), Err(Error::Interrupted)));
        let matrix = sort().unwrap();
        assert!(matches!(
            stopping(3, || matrix.structure().column_index()),
            Err(Error::Interrupted)
        ));
    }
}
