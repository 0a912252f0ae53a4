//! Working on a stream in parallel, in order and in bounded memory.

use std::sync::{Condvar, Mutex, PoisonError};
use std::thread;

use crate::{Result, Threads};

/// A stream of no more pieces than this stays on the calling thread.
const SHORT: usize = 2;
/// More threads than this would only queue for their turn at the stream.
const MOST_THREADS: usize = 16;

struct Input<P> {
    produce: P,
    /// The number of the next piece, until the stream ends.
    next: Option<u64>,
}

struct Output<C> {
    consume: C,
    /// The number of the piece that is due, until something fails.
    due: Option<u64>,
    outcome: Result<()>,
}

/// Runs a closure when it goes out of scope.
struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Has `produce` fill pieces until it returns `false`, runs `transform` on them in parallel, and
/// gives them to `consume` in their order. Each thread reuses one piece. Returns the error that
/// comes first in the stream.
///
/// The threads are started here: they wait for files, which would hold up the kernels' pool.
pub(super) fn run<Piece: Default>(
    threads: &Threads,
    produce: impl FnMut(&mut Piece) -> Result<bool> + Send,
    transform: impl Fn(&mut Piece) + Sync,
    consume: impl FnMut(&mut Piece) -> Result<()> + Send,
) -> Result<()> {
    let input = Mutex::new(Input { produce, next: Some(0) });
    let output = Mutex::new(Output { consume, due: Some(0), outcome: Ok(()) });
    let turn = Condvar::new();

    let step = |piece: &mut Piece| -> Option<()> {
        // Wakes the thread with the next piece. After a panic no piece is due, and all threads end.
        let _wake = OnDrop(|| {
            if thread::panicking() {
                output.lock().unwrap_or_else(PoisonError::into_inner).due = None;
            }
            turn.notify_all();
        });
        let (number, produced) = {
            let mut input = input.lock().ok()?;
            let number = input.next?;
            let produced = (input.produce)(piece);
            input.next = matches!(produced, Ok(true)).then_some(number + 1);
            (number, produced)
        };
        match produced {
            Ok(true) => transform(piece),
            Ok(false) => return None,
            Err(_) => {}
        }
        let early = |output: &mut Output<_>| output.due.is_some_and(|due| due < number);
        let mut output = turn.wait_while(output.lock().ok()?, early).ok()?;
        output.due?;
        output.outcome = produced.and_then(|_| (output.consume)(piece));
        output.due = output.outcome.is_ok().then_some(number + 1);
        output.due.map(drop)
    };
    let finish = |mut piece: Piece| while step(&mut piece).is_some() {};

    let mut piece = Piece::default();
    if (0..=SHORT).all(|_| step(&mut piece).is_some()) {
        thread::scope(|scope| {
            for _ in 1..threads.count().min(MOST_THREADS) {
                // If a thread cannot start, the others do its share.
                let _ = thread::Builder::new().spawn_scoped(scope, || finish(Piece::default()));
            }
            finish(piece);
        });
    }
    output.into_inner().unwrap_or_else(PoisonError::into_inner).outcome
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;

    /// Squares the numbers below `end`, and fails to produce `unreadable` or consume `refused`.
    fn squares(end: u32, unreadable: u32, refused: u32) -> (Vec<u32>, Result<()>) {
        let (mut numbers, mut seen) = (0.., Vec::new());
        let fail_if =
            |fails, what: &str| if fails { Err(Error::Invalid(what.into())) } else { Ok(()) };
        let outcome = run(
            &Threads::new(5).unwrap(),
            |n: &mut u32| {
                *n = numbers.next().unwrap();
                fail_if(*n == unreadable, "unreadable").map(|()| *n < end)
            },
            |n| *n *= *n,
            |n| fail_if(n.isqrt() == refused, "refused").map(|()| seen.push(*n)),
        );
        (seen, outcome)
    }

    #[test]
    fn pieces_arrive_in_order() {
        for end in [0, 1, 3, 4, 500] {
            let (seen, outcome) = squares(end, 999, 999);
            assert!(outcome.is_ok());
            assert!(seen.into_iter().eq((0..end).map(|n| n * n)));
        }
    }

    #[test]
    fn the_earliest_error_wins() {
        for (unreadable, refused, cause) in [(41, 40, "refused"), (40, 41, "unreadable")] {
            let (seen, outcome) = squares(500, unreadable, refused);
            assert_eq!((seen.len(), outcome.unwrap_err().to_string().as_str()), (40, cause));
        }
    }

    #[test]
    #[should_panic]
    fn a_panic_leaves_no_thread_waiting() {
        let mut numbers = 0..;
        let produce = |n: &mut u32| Ok(numbers.next().map(|next| *n = next).is_some());
        let _ = run(&Threads::new(5).unwrap(), produce, |n| assert_ne!(*n, 40), |_| Ok(()));
    }
}
