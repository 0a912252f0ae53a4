//! Helpers that join a calling thread if they can, and are never waited for if they cannot.
//!
//! rayon's workers carry the helpers. Its `scope`, `install` and parallel iterators are not used,
//! since they wait for jobs that have not started. Instead the caller posts an offer, spawns a
//! helper if too few are about, and starts on the job itself. When nothing of the job is left, it
//! withdraws the offer and waits only for those that entered. So a worker that is asleep, has no
//! CPU, or is busy with another caller's job costs nothing.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::board::{Board, Padded};
use super::placement::{current_cpu, keeping_off};

/// How long a helper looks for more work before it leaves. Waking a worker can cost more than a
/// whole kernel, above all in a virtual machine, and a simulation's next step is seldom far off.
const LINGER: Duration = Duration::from_millis(1);

/// A helper that is kept from its CPU for this long shares it with another program.
const DISPLACED: Duration = Duration::from_millis(1);

/// The shortest and the longest time for which such a helper stays away. It is likely to lose its
/// CPU again in the middle of a task, and the caller would have to wait.
const REST: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(16)];

/// The rests double until a helper has had its CPU for this long. XLA's own threads displace it
/// now and then, and that must not keep it away.
const CALM: Duration = Duration::from_millis(2);

/// The `cpu` of a worker that carries no helper.
const ASLEEP: usize = usize::MAX;
/// The `cpu` of a helper that has been moved off its CPU and has not run since.
const ELSEWHERE: usize = usize::MAX - 1;

#[derive(Debug)]
struct Worker {
    /// The CPU on which its helper last ran, or [`ASLEEP`] or [`ELSEWHERE`].
    cpu: AtomicUsize,
    /// Held by the thread that is changing where it may run.
    handle: Mutex<JoinHandle<()>>,
}

impl Worker {
    /// Keeps it off this thread's CPU during `wake`.
    fn elsewhere(&self, wake: impl FnOnce()) {
        match (current_cpu(), self.handle.try_lock()) {
            (Some(here), Ok(handle)) => keeping_off(here, &handle, wake),
            _ => wake(),
        }
    }
}

/// What callers and helpers share.
#[derive(Debug)]
struct Crew {
    board: Board,
    workers: Vec<Worker>,
    /// The helpers that have been spawned and have not left.
    helpers: Padded<AtomicUsize>,
}

impl Crew {
    /// Counts one more helper, if the offers have a seat for it and a worker can carry it.
    fn enlist(&self) -> bool {
        let wanted = self.board.seats().min(self.workers.len());
        self.helpers.fetch_update(SeqCst, SeqCst, |now| (now < wanted).then_some(now + 1)).is_ok()
    }

    /// Has `spawn` start a helper, if one is wanted.
    fn recruit(self: &Arc<Self>, spawn: impl FnOnce(Arc<Self>)) {
        if self.enlist() {
            let wake = || spawn(self.clone());
            // rayon wakes the first of its workers that sleeps.
            match self.workers.iter().find(|worker| worker.cpu.load(Relaxed) == ASLEEP) {
                Some(worker) => worker.elsewhere(wake),
                None => wake(),
            }
        }
    }

    /// Moves a helper that lingers on this thread's CPU to another.
    fn make_room(&self) {
        let Some(here) = current_cpu() else { return };
        if let Some(worker) = self.workers.iter().find(|worker| worker.cpu.load(Relaxed) == here) {
            let _ = worker.cpu.compare_exchange(here, ELSEWHERE, Relaxed, Relaxed);
            worker.elsewhere(|| ());
        }
    }

    /// The life of a helper.
    fn help(self: Arc<Self>) {
        let place = &self.workers[rayon::current_thread_index().expect("this is a worker")].cpu;
        loop {
            self.linger(place);
            place.store(ASLEEP, Relaxed);
            self.helpers.fetch_sub(1, SeqCst);
            // A caller may have counted on this helper just now.
            if !self.enlist() {
                return;
            }
        }
    }

    /// Takes offers until there has been none for a while.
    fn linger(self: &Arc<Self>, place: &AtomicUsize) {
        let (mut needed, mut rested, mut rest) = (Instant::now(), Instant::now(), REST[0]);
        loop {
            let cpu = current_cpu();
            if place.load(Relaxed) != cpu.unwrap_or(ELSEWHERE) {
                place.store(cpu.unwrap_or(ELSEWHERE), Relaxed);
            }
            if let Some(seat) = self.board.enter() {
                // Helpers wake each other, so that the caller pays for one alone.
                (0..2).for_each(|_| self.recruit(|crew| rayon::spawn(|| crew.help())));
                seat.work();
                needed = Instant::now();
                continue;
            }
            // Between jobs is the time to let others have the CPU, since nobody waits for this one.
            let before = Instant::now();
            thread::yield_now();
            if before.elapsed() > DISPLACED && current_cpu() == cpu {
                rest = if before - rested < CALM { REST[1].min(2 * rest) } else { REST[0] };
                thread::sleep(rest);
                (needed, rested) = (Instant::now(), Instant::now());
            } else if before - needed > LINGER {
                return;
            }
        }
    }
}

#[derive(Debug)]
pub(super) struct Pool {
    /// A panic in a job is caught before rayon sees it, so it leaves the pool as it was.
    started: Option<(AssertUnwindSafe<ThreadPool>, Arc<Crew>)>,
    /// The process that has the workers. They stay behind in a `fork`.
    owner: u32,
}

impl Pool {
    /// Starts `count` workers, or none if the system does not allow so many.
    pub(super) fn new(count: usize) -> Self {
        let mut workers = Vec::new();
        let builder = ThreadPoolBuilder::new().num_threads(count).spawn_handler(|worker| {
            let builder = thread::Builder::new().name(format!("spikemat-{}", worker.index()));
            let handle = builder.spawn(|| worker.run())?.into();
            workers.push(Worker { cpu: ASLEEP.into(), handle });
            Ok(())
        });
        let started = builder.build().ok().map(|threads| {
            (
                AssertUnwindSafe(threads),
                Arc::new(Crew { board: Board::new(), workers, helpers: Padded(0.into()) }),
            )
        });
        Self { started, owner: std::process::id() }
    }

    /// Runs `job` on the calling thread, and on up to `helpers` workers that come before it ends.
    pub(super) fn share(&self, helpers: usize, job: &(dyn Fn() + Sync)) {
        match &self.started {
            Some((threads, crew)) if self.owner == std::process::id() => {
                crew.board.offer(helpers, job, || {
                    crew.make_room();
                    crew.recruit(|crew| threads.spawn(|| crew.help()));
                })
            }
            _ => job(),
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.owner != std::process::id() {
            // After a `fork`, the workers are not there to be let go of, and may hold locks.
            std::mem::forget(self.started.take());
        }
    }
}
