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
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use super::placement::{current_cpu, keeping_off};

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

#[derive(Debug, Default)]
#[repr(align(128))]
struct Mailbox {
    /// [`IDLE`], [`WORKING`], [`CLOSED`], or else an offer.
    contents: AtomicPtr<Offer<'static>>,
    /// The CPU on which the worker last ran, or [`ANYWHERE`] or [`ELSEWHERE`].
    cpu: AtomicUsize,
}

const IDLE: *mut Offer<'static> = null_mut();
const WORKING: *mut Offer<'static> = without_provenance_mut(1);
const CLOSED: *mut Offer<'static> = without_provenance_mut(2);

/// Where a worker is that sleeps until it is needed.
const ANYWHERE: usize = usize::MAX;
/// Where a worker is that has been sent away and has not run since.
const ELSEWHERE: usize = usize::MAX - 1;

impl Mailbox {
    /// If it holds `old`, puts in `new` and returns what it held.
    fn exchange(
        &self,
        old: *mut Offer<'static>,
        new: *mut Offer<'static>,
    ) -> Option<*mut Offer<'static>> {
        self.contents.compare_exchange(old, new, AcqRel, Relaxed).ok()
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
struct Worker {
    mailbox: Arc<Mailbox>,
    thread: Thread,
    /// Held by the caller that is changing where it may run.
    handle: Mutex<JoinHandle<()>>,
}

impl Worker {
    /// Wakes it, on another CPU than the caller's.
    fn summon(&self) {
        let (there, wake) = (self.mailbox.cpu.load(Relaxed), || self.thread.unpark());
        if let Some(here) = current_cpu()
            && (there == here || there == ANYWHERE)
            && let Ok(handle) = self.handle.try_lock()
        {
            self.mailbox.cpu.store(ELSEWHERE, Relaxed);
            keeping_off(here, &handle, wake);
        } else {
            wake();
        }
    }
}

#[derive(Debug)]
pub(super) struct Pool {
    workers: Vec<Worker>,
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
            let handle = builder.spawn(move || serve(&own)).ok()?;
            Some(Worker { mailbox, thread: handle.thread().clone(), handle: handle.into() })
        };
        Self { workers: (0..count).map_while(start).collect(), owner: std::process::id() }
    }

    fn workers(&self) -> &[Worker] {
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
        let accepting = accepting.filter(|worker| worker.mailbox.exchange(IDLE, address).is_some());
        let offered = accepting.take(helpers).map(Worker::summon).count();
        offer.run();
        let untaken =
            workers[..asked].iter().filter_map(|worker| worker.mailbox.exchange(address, IDLE));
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
        if self.workers().is_empty() {
            // After a `fork`, the handles name threads that are not there to let go of.
            return std::mem::forget(std::mem::take(&mut self.workers));
        }
        for worker in &self.workers {
            worker.mailbox.contents.store(CLOSED, Relaxed);
            worker.thread.unpark();
        }
    }
}

/// The life of a worker.
fn serve(mailbox: &Mailbox) {
    let (mut needed, mut rested, mut rest) = (Instant::now(), Instant::now(), REST[0]);
    loop {
        let found = mailbox.contents.load(Relaxed);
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
                mailbox.contents.store(IDLE, Release);
                (*offer).finished.fetch_add(1, Release);
                caller
            };
            caller.unpark();
            needed = Instant::now();
        }
        // Between jobs is the time to let others have the CPU, since nobody waits for this thread.
        let (before, cpu) = (Instant::now(), current_cpu());
        mailbox.cpu.store(cpu.unwrap_or(ELSEWHERE), Relaxed);
        thread::yield_now();
        if before.elapsed() > DISPLACED && current_cpu() == cpu {
            rest = if before - rested < CALM { REST[1].min(2 * rest) } else { REST[0] };
            thread::sleep(rest);
            (needed, rested) = (Instant::now(), Instant::now());
        } else if before - needed > LINGER {
            mailbox.cpu.store(ANYWHERE, Relaxed);
            thread::park();
            needed = Instant::now();
        }
    }
}
