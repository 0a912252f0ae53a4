//! The launches that run a learning rule.

use std::cell::RefCell;

use super::{MOST_ARRAYS, RuleSource};
use crate::Result;
use crate::cuda::delays::groups;
use crate::cuda::job::{Call, Job, Walk};
use crate::cuda::modules::Kernel;
use crate::cuda::params::{Address, erase};
use crate::cuda::region::Region;
use crate::cuda::stream::{Grid, Stream};
use crate::error::ensure;
use crate::route::Route;
use crate::rule::Program;

/// Runs a rule on the synapses of the active inputs. The call's samples are its members.
///
/// `failed` is an `f32`. If the program requires anything, it becomes 0 if that holds, and else
/// above 0.
///
/// # Safety
/// See [`Call`]. The `arrays` are laid out as the `source` says, and each that the program reads by
/// slot has an element for every entry. The last are its sums, which have one for every output.
pub(crate) unsafe fn rule(
    stream: &Stream,
    call: Call,
    source: RuleSource,
    arrays: &[Region],
    failed: Region,
) -> Result<()> {
    ensure!(arrays.len() <= MOST_ARRAYS, "a rule takes at most {MOST_ARRAYS} arrays");
    let program = Program::for_gpu(&source.program)?;
    // SAFETY: by the caller's promise.
    let mut job = unsafe { Job::new(stream, call)? };
    let (changed, spare) = (&arrays[..program.changed], RefCell::new(job.scratch.spare));
    let apart = |&array: &Region| {
        let copied = |array, &state| stream.apart(array, state, &mut spare.borrow_mut());
        changed.iter().try_fold(array, copied)
    };
    job.call.route = call.route.try_map(apart)?;
    // A state that is only read may be the memory of one that changes. That does no harm, since one
    // thread reads a slot of every state before it writes that slot, unless the program scatters.
    let address = |(k, array): (usize, &Region)| {
        let is_safe = k < program.changed || program.states.contains(&k) && !program.scatters;
        Ok(if is_safe { *array } else { apart(array)? }.address())
    };
    let all = arrays.iter().enumerate().map(address).chain([Ok(failed.address())]);
    let mut addresses = all.collect::<Result<Vec<Address>>>()?;

    // The first launch can clear one array. The flag matters only if the program can set it.
    let flag = program.may_fail().then_some(failed);
    let mut cleared = arrays[program.arrays..].iter().copied().chain(flag);
    let zeros = job.scratch.header.zeros(cleared.next().unwrap_or(failed));
    cleared.try_for_each(|region| stream.clear(region))?;
    let (_, Walk { route, activity, warps }) = job.prepare(zeros)?;
    let (firsts, neurons) = match job.call.route {
        Route::Arrival(_, firsts) if program.reads_inputs => {
            (firsts.address(), groups(firsts, call.wide))
        }
        _ => (0, 0),
    };
    let kernel = Kernel { rule: Some(source), ..Kernel::by_index("rule", "rule", call.wide) };
    let addresses = addresses.as_mut_ptr().cast();
    let params = &mut [addresses, erase(&route), erase(&activity), erase(&firsts), erase(&neurons)];
    // SAFETY: the parameters are as in kernels/rule.cu, with as many addresses as the source has.
    unsafe { stream.launch(kernel, Grid::warps(warps, activity.tiles), params) }
}
