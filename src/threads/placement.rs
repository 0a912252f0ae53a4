//! Keeping a worker off the CPU of the thread that it is to help.
//!
//! In a virtual machine, Linux takes an idle CPU for one that the host has taken away, and wakes
//! threads on a busy one instead. It moves only those that then wait for some milliseconds, which
//! a worker that gives way never does. Other systems are left to place threads as they see fit.

pub(super) use system::{current_cpu, keeping_off};

#[cfg(target_os = "linux")]
mod system {
    use std::os::unix::thread::JoinHandleExt;
    use std::thread::JoinHandle;

    use libc::{cpu_set_t, pthread_getaffinity_np, pthread_setaffinity_np, pthread_t};

    pub fn current_cpu() -> Option<usize> {
        // SAFETY: this takes nothing, and only asks.
        usize::try_from(unsafe { libc::sched_getcpu() }).ok()
    }

    /// Moves `thread` off `cpu` if it may run elsewhere, and keeps it off during `wake`.
    pub fn keeping_off(cpu: usize, thread: &JoinHandle<()>, wake: impl FnOnce()) {
        let (thread, size) = (thread.as_pthread_t() as pthread_t, size_of::<cpu_set_t>());
        // SAFETY: the handle keeps the thread's identity valid, zeros are an empty set, and each
        // set has `size` bytes. Linux refuses an empty one, which leaves all as it was.
        unsafe {
            let mut allowed: cpu_set_t = std::mem::zeroed();
            if cpu >= 8 * size || pthread_getaffinity_np(thread, size, &mut allowed) != 0 {
                return wake();
            }
            let mut others = allowed;
            libc::CPU_CLR(cpu, &mut others);
            pthread_setaffinity_np(thread, size, &others);
            wake();
            pthread_setaffinity_np(thread, size, &allowed);
        }
    }

    #[test]
    fn a_thread_wakes_elsewhere_and_may_then_run_where_it_could_before() {
        use std::sync::mpsc::channel;
        use std::thread;

        let ((ask, asked), (answer, answered)) = (channel(), channel());
        let report = move || {
            for () in asked {
                answer.send((current_cpu().unwrap(), thread::available_parallelism())).unwrap();
            }
        };
        let thread = thread::spawn(report);
        let look = || ask.send(()).map(|()| answered.recv().unwrap()).unwrap();
        let (cpu, allowed) = look();
        let allowed = allowed.unwrap();
        keeping_off(cpu, &thread, || assert!(look().0 != cpu || allowed.get() == 1));
        assert_eq!(look().1.unwrap(), allowed);
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub fn current_cpu() -> Option<usize> {
        None
    }

    pub fn keeping_off(_: usize, _: &std::thread::JoinHandle<()>, wake: impl FnOnce()) {
        wake();
    }
}
