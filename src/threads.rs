//! The threads that kernels, builders and parsers share.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::{Error, Result, ensure};

const VARIABLE: &str = "SPIKEMAT_NUM_THREADS";
const MOST_THREADS: usize = 4096;

/// How long the caller spins for the workers before it sleeps, which costs about as much.
const PATIENCE: Duration = Duration::from_micros(200);

/// How long a worker looks for more work before it sleeps. Waking it can cost more than a whole
/// kernel, above all in a virtual machine, and a simulation's next step is seldom far off.
const LINGER: Duration = Duration::from_millis(1);

/// The calling thread and a rayon pool of workers.
///
/// The pool is spikemat's own, because waiting on XLA's from a handler can deadlock.
#[derive(Debug)]
pub struct Threads {
    count: usize,
    /// Started on first use, with the id of the process that did so.
    pool: OnceLock<(u32, Option<ThreadPool>)>,
}

impl Threads {
    /// `count` threads, the calling one among them.
    pub fn new(count: usize) -> Result<Self> {
        ensure!(
            (1..=MOST_THREADS).contains(&count),
            "the thread count is {count}, expected 1 to {MOST_THREADS}"
        );
        Ok(Self { count, pool: OnceLock::new() })
    }

    /// The process's shared threads: `SPIKEMAT_NUM_THREADS` of them, or one for each CPU that
    /// the process may use. Fails if the variable is not a valid count.
    pub fn global() -> Result<&'static Self> {
        static GLOBAL: OnceLock<Result<Threads, String>> = OnceLock::new();
        let threads = GLOBAL.get_or_init(|| {
            let setting = std::env::var_os(VARIABLE).unwrap_or_default();
            let count = match setting.to_string_lossy().trim() {
                "" => std::thread::available_parallelism().map_or(1, usize::from),
                text => text.parse().unwrap_or(0),
            };
            Self::new(count).map_err(|_| {
                format!(
                    "{VARIABLE} is {setting:?}, expected a whole number from 1 to {MOST_THREADS}"
                )
            })
        });
        threads.as_ref().map_err(|message| Error::Invalid(message.clone()))
    }

    /// The calling thread alone.
    pub fn serial() -> &'static Self {
        static SERIAL: Threads = Threads { count: 1, pool: OnceLock::new() };
        &SERIAL
    }

    /// How many threads share the work.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The workers, unless there are none: they could not start, or stayed behind in a `fork`.
    fn pool(&self) -> Option<&ThreadPool> {
        let (owner, pool) = self.pool.get_or_init(|| {
            let builder = ThreadPoolBuilder::new().thread_name(|i| format!("spikemat-{i}"));
            (std::process::id(), builder.num_threads(self.count - 1).build().ok())
        });
        pool.as_ref().filter(|_| *owner == std::process::id())
    }

    /// Runs `work` on every task. Threads take tasks in order as they come free, the calling
    /// thread first, so a worker that is slow to wake costs little.
    pub(crate) fn for_each<T, Tasks>(&self, tasks: Tasks, work: impl Fn(T) + Sync)
    where
        Tasks: IntoIterator<Item = T, IntoIter: ExactSizeIterator + Send>,
    {
        let tasks = tasks.into_iter();
        let helpers = tasks.len().min(self.count).saturating_sub(1);
        if helpers == 0 {
            return tasks.for_each(work);
        }
        let tasks = Mutex::new(tasks);
        let next = || tasks.lock().ok()?.next();
        self.share(helpers, &|| std::iter::from_fn(next).for_each(&work));
    }

    /// [`Threads::for_each`] for work that can fail. The error is that of the first task to have one.
    pub(crate) fn try_for_each<T, Tasks>(
        &self,
        tasks: Tasks,
        work: impl Fn(T) -> Result<()> + Sync,
    ) -> Result<()>
    where
        Tasks: IntoIterator<Item = T, IntoIter: ExactSizeIterator + Send>,
    {
        let first = Mutex::new((usize::MAX, Ok(())));
        let first_failure = || first.lock().unwrap_or_else(PoisonError::into_inner);
        self.for_each(tasks.into_iter().enumerate(), |(k, task)| {
            if k > first_failure().0 {
                return;
            }
            let outcome = work(task);
            let mut first = first_failure();
            if outcome.is_err() && k < first.0 {
                *first = (k, outcome);
            }
        });
        std::mem::replace(&mut first_failure().1, Ok(()))
    }

    /// [`Threads::for_each`], keeping the results in the order of the tasks.
    pub(crate) fn map<T, R: Send, Tasks>(
        &self,
        tasks: Tasks,
        work: impl Fn(T) -> R + Sync,
    ) -> Vec<R>
    where
        Tasks: IntoIterator<Item = T, IntoIter: ExactSizeIterator + Send>,
    {
        let tasks = tasks.into_iter();
        let mut results: Vec<_> = (0..tasks.len()).map(|_| None).collect();
        self.for_each(tasks.zip(&mut results), |(task, result)| *result = Some(work(task)));
        results.into_iter().flatten().collect()
    }

    /// Runs `job` on the calling thread and on up to `helpers` workers.
    fn share(&self, helpers: usize, job: &(dyn Fn() + Sync)) {
        let Some(pool) = self.pool() else {
            return job();
        };
        let running = AtomicUsize::new(helpers);
        pool.in_place_scope(|scope| {
            for _ in 0..helpers {
                scope.spawn(|_| {
                    job();
                    running.fetch_sub(1, Ordering::Release);
                    linger();
                });
            }
            job();
            let start = Instant::now();
            while running.load(Ordering::Acquire) > 0 && start.elapsed() < PATIENCE {
                std::thread::yield_now();
            }
        });
    }
}

/// Keeps this worker awake for [`LINGER`] after its present job. It gives way to other threads.
fn linger() {
    thread_local!(static UNTIL: Cell<Option<Instant>> = const { Cell::new(None) });
    if UNTIL.replace(Some(Instant::now() + LINGER)).is_none() {
        rayon::spawn(|| {
            while UNTIL.get().is_some_and(|until| Instant::now() < until) {
                if rayon::yield_now() != Some(rayon::Yield::Executed) {
                    std::thread::yield_now();
                }
            }
            UNTIL.set(None);
        });
    }
}
