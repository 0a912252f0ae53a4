//! The offers of work that callers have posted. Nobody takes a lock to post, enter or leave one.

use std::any::Any;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};
use std::sync::{Mutex, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// How long the caller spins for its helpers before it sleeps, which costs about as much. It does
/// not yield meanwhile: that would give another program a whole time slice.
const PATIENCE: Duration = Duration::from_micros(200);

/// A value with cache lines of its own.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(super) struct Padded<T>(pub(super) T);

impl<T> Deref for Padded<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// A job, on the stack of its caller.
struct Offer<'a> {
    job: &'a (dyn Fn() + Sync),
    caller: Thread,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

impl Offer<'_> {
    fn guard(&self, work: impl FnOnce()) {
        if let Err(cause) = catch_unwind(AssertUnwindSafe(work)) {
            self.panic.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(cause);
        }
    }
}

/// The place of one offer.
#[derive(Debug, Default)]
struct Post {
    /// [`FREE`] for each seat that is free, and 1 for each helper that is at work.
    seats: AtomicUsize,
    /// Valid while any seat is free or taken.
    offer: AtomicPtr<Offer<'static>>,
}

const FREE: usize = 1 << (usize::BITS / 2);

#[derive(Debug)]
pub(super) struct Board {
    /// A bit for each post that is in use.
    used: Padded<AtomicU64>,
    posts: Box<[Padded<Post>]>,
}

impl Board {
    pub(super) fn new() -> Self {
        let posts = (0..u64::BITS).map(|_| Padded::default()).collect();
        Self { used: Padded::default(), posts }
    }

    /// Calls `announce` and then runs `job`, which up to `helpers` may [`Board::enter`] meanwhile.
    /// A panic of any of them passes on to the caller.
    pub(super) fn offer(&self, helpers: usize, job: &(dyn Fn() + Sync), announce: impl FnOnce()) {
        let claim = |used: u64| Some(used | used.checked_add(1)?);
        let Ok(used) = self.used.fetch_update(SeqCst, Relaxed, claim) else { return job() };
        let offer = Offer { job, caller: thread::current(), panic: None.into() };
        let post = &self.posts[used.trailing_ones() as usize];

        // Nothing may unwind from here on, until no helper can reach the offer.
        post.offer.store(std::ptr::from_ref(&offer).cast_mut().cast(), Relaxed);
        post.seats.store(helpers * FREE, SeqCst);
        offer.guard(|| {
            announce();
            job();
        });
        if post.seats.fetch_and(FREE - 1, AcqRel) & (FREE - 1) > 0 {
            let start = Instant::now();
            while post.seats.load(Acquire) > 0 {
                if start.elapsed() < PATIENCE { std::hint::spin_loop() } else { thread::park() }
            }
        }
        self.used.fetch_and(!(1 << used.trailing_ones()), Release);

        if let Ok(Some(cause)) = offer.panic.into_inner() {
            resume_unwind(cause);
        }
    }

    fn posted(&self) -> impl Iterator<Item = &Post> {
        let used = self.used.load(SeqCst);
        self.posts[..(u64::BITS - used.leading_zeros()) as usize].iter().map(Deref::deref)
    }

    /// How many helpers the offers could keep busy, with those that they do.
    pub(super) fn seats(&self) -> usize {
        let seats = self.posted().map(|post| post.seats.load(SeqCst));
        seats.map(|seats| seats / FREE + seats % FREE).sum()
    }

    /// Takes a free seat, if there is one.
    pub(super) fn enter(&self) -> Option<Seat<'_>> {
        let take = |seats: usize| Some(seats.checked_sub(FREE)? + 1);
        self.posted().find(|post| post.seats.fetch_update(Acquire, Relaxed, take).is_ok()).map(Seat)
    }
}

/// A helper's hold on an offer, whose caller waits until it is dropped.
pub(super) struct Seat<'a>(&'a Post);

impl Seat<'_> {
    fn offer(&self) -> &Offer<'_> {
        // SAFETY: the caller keeps the offer, and all that its job borrows, while a seat is taken.
        unsafe { &*self.0.offer.load(Relaxed) }
    }

    pub(super) fn work(self) {
        self.offer().guard(self.offer().job);
        // The job has nothing left to start on, so the free seats are of no use.
        self.0.seats.fetch_and(FREE - 1, Relaxed);
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let caller = self.offer().caller.clone();
        if self.0.seats.fetch_sub(1, Release) == 1 {
            caller.unpark();
        }
    }
}
