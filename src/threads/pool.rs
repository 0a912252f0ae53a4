//! Workers that help a calling thread if they can, and are never waited for if they cannot.
//!
//! The caller leaves an offer in each idle worker's mailbox and starts on the job itself. When
//! nothing of the job is left, it takes back the offers that nobody has taken, which a scoped
//! pool such as rayon's cannot do. So a worker that is asleep, has no CPU, or is busy with another
//! caller's job costs nothing.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::{null_mut, without_provenance_mut};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// How long the caller spins for the workers before it sleeps, which costs about as much. It does
/// not yield meanwhile: that would give another program a whole time slice.
const PATIENCE: Duration = Duration::from_micros(200);

/// How long a worker looks for more work before it sleeps. Waking it can cost more than a whole
/// kernel, above all in a virtual machine, and a simulation's next step is seldom far off.
const LINGER: Duration = Duration::from_millis(1);

/// A worker that is kept from its CPU for this long shares it with another program.
const DISPLACED: Duration = Duration::from_millis(1);

/// The shortest and the longest time for which such a worker stays away. It is likely to lose its
/// CPU again in the middle of a task, and the caller would have to wait.
const REST: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(16)];

/// The rests double until a worker has had its CPU for this long. XLA's own threads displace it
/// now and then, and that must not keep it away.
const CALM: Duration = Duration::from_millis(2);

/// One of the three states below, or else an offer.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Mailbox(AtomicPtr<Offer<'static>>);

const IDLE: *mut Offer<'static> = null_mut();
const WORKING: *mut Offer<'static> = without_provenance_mut(1);
const CLOSED: *mut Offer<'static> = without_provenance_mut(2);

impl Mailbox {
    /// If it holds `old`, puts in `new` and returns what it held.
    fn exchange(
        &self,
        old: *mut Offer<'static>,
        new: *mut Offer<'static>,
    ) -> Option<*mut Offer<'static>> {
        self.0.compare_exchange(old, new, AcqRel, Relaxed).ok()
    }
}

/// A job, on the stack of its caller.
struct Offer<'a> {
    job: &'a (dyn Fn() + Sync),
    caller: Thread,
    /// How many workers have taken it and are done with it.
    finished: AtomicUsize,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

impl Offer<'_> {
    fn run(&self) {
        if let Err(cause) = catch_unwind(AssertUnwindSafe(self.job)) {
            self.panic.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(cause);
        }
    }
}

#[derive(Debug)]
pub(super) struct Pool {
    workers: Vec<(Arc<Mailbox>, Thread)>,
    /// The process that has the workers. They stay behind in a `fork`.
    owner: u32,
}

impl Pool {
    /// Starts as many of `count` workers as the system allows.
    pub(super) fn new(count: usize) -> Self {
        let start = |k| {
            let mailbox = Arc::new(Mailbox::default());
            let (builder, own) =
                (thread::Builder::new().name(format!("spikemat-{k}")), mailbox.clone());
            Some((mailbox, builder.spawn(move || serve(&own)).ok()?.thread().clone()))
        };
        Self { workers: (0..count).map_while(start).collect(), owner: std::process::id() }
    }

    fn workers(&self) -> &[(Arc<Mailbox>, Thread)] {
        if self.owner == std::process::id() { &self.workers } else { &[] }
    }

    /// Runs `job` on the calling thread, and on up to `helpers` workers that come before it ends.
    pub(super) fn share(&self, helpers: usize, job: &(dyn Fn() + Sync)) {
        let offer =
            Offer { job, caller: thread::current(), finished: 0.into(), panic: None.into() };
        let (address, workers) = (std::ptr::from_ref(&offer).cast_mut().cast(), self.workers());

        // Nothing may unwind from here on, until no worker can reach the offer.
        let mut asked = 0;
        let accepting = workers.iter().inspect(|_| asked += 1);
        let accepting = accepting.filter(|(mailbox, _)| mailbox.exchange(IDLE, address).is_some());
        let offered = accepting.take(helpers).map(|(_, worker)| worker.unpark()).count();
        offer.run();
        let untaken =
            workers[..asked].iter().filter_map(|(mailbox, _)| mailbox.exchange(address, IDLE));
        let (taken, start) = (offered - untaken.count(), Instant::now());
        while offer.finished.load(Acquire) < taken {
            if start.elapsed() < PATIENCE { std::hint::spin_loop() } else { thread::park() }
        }

        if let Ok(Some(cause)) = offer.panic.into_inner() {
            resume_unwind(cause);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        for (mailbox, worker) in self.workers() {
            mailbox.0.store(CLOSED, Relaxed);
            worker.unpark();
        }
    }
}

/// The life of a worker.
fn serve(mailbox: &Mailbox) {
    let (mut needed, mut rested, mut rest) = (Instant::now(), Instant::now(), REST[0]);
    loop {
        let found = mailbox.0.load(Relaxed);
        if found == CLOSED {
            return;
        }
        if found != IDLE
            && let Some(offer) = mailbox.exchange(found, WORKING)
        {
            // SAFETY: the caller failed to take the offer back, so it keeps it, and all that its
            // job borrows, until this worker counts as finished. That is the last use of it here.
            let caller = unsafe {
                (*offer).run();
                let caller = (*offer).caller.clone();
                mailbox.0.store(IDLE, Release);
                (*offer).finished.fetch_add(1, Release);
                caller
            };
            caller.unpark();
            needed = Instant::now();
        }
        // Between jobs is the time to let others have the CPU, since nobody waits for this thread.
        let before = Instant::now();
        thread::yield_now();
        if before.elapsed() > DISPLACED {
            rest = if before - rested < CALM { REST[1].min(2 * rest) } else { REST[0] };
            thread::sleep(rest);
            (needed, rested) = (Instant::now(), Instant::now());
        } else if before - needed > LINGER {
            thread::park();
            needed = Instant::now();
        }
    }
}
