//! The two handlers that let a compiled simulation call a monitor at every step for next to nothing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{PoisonError, RwLock};

use super::frame::{Element, Frame, serve};
use super::sys::{XLA_FFI_CallFrame, XLA_FFI_Error};
use crate::Result;
use crate::error::ensure;

/// For each monitor's key, the times at which it wants no weights.
static IDLE: RwLock<BTreeMap<usize, Range<i64>>> = RwLock::new(BTreeMap::new());

/// Tells compiled code when a monitor wants no weights. With `None` it is called at all times.
pub(crate) fn set_idle(key: usize, times: Option<Range<i64>>) {
    let mut idle = IDLE.write().unwrap_or_else(PoisonError::into_inner);
    match times {
        Some(times) => idle.insert(key, times),
        None => idle.remove(&key),
    };
}

/// Whether the monitor wants the weights at `time_ms`.
pub(crate) fn is_due(key: usize, time_ms: i64) -> bool {
    let idle = IDLE.read().unwrap_or_else(PoisonError::into_inner);
    !idle.get(&key).is_some_and(|times| times.contains(&time_ms))
}

/// `due(time_ms; key) -> bool`, on the CPU.
pub(crate) unsafe extern "C" fn due(frame: *mut XLA_FFI_CallFrame) -> *mut XLA_FFI_Error {
    let run = |frame: Frame<'_>| -> Result<()> {
        let (time, answer) = (frame.operand(0)?, frame.result(0)?);
        ensure!(
            matches!((time.element, answer.element), (Element::I32 | Element::I64, Element::Bool))
                && (time.len(), answer.len()) == (1, 1),
            "due takes one integer and gives one bool"
        );
        // SAFETY: each buffer holds one element of the type just checked, in the host's memory.
        unsafe {
            let time_ms = match time.element {
                Element::I32 => time.data.cast::<i32>().read().into(),
                _ => time.data.cast::<i64>().read(),
            };
            answer.data.cast::<bool>().write(is_due(frame.number("key")?, time_ms));
        }
        Ok(())
    };
    // SAFETY: only XLA calls a handler.
    unsafe { serve(frame, 0, run) }
}

/// `after(array, others…) -> array`, aliased, on any device. It does nothing, but XLA must run it
/// after whatever made the others, and so may change the array in place from then on.
pub(crate) unsafe extern "C" fn after(frame: *mut XLA_FFI_CallFrame) -> *mut XLA_FFI_Error {
    let run = |frame: Frame<'_>| -> Result<()> {
        let (array, result) = (frame.operand(0)?, frame.result(0)?);
        ensure!(array.data == result.data || array.len() == 0, "after must alias its operand");
        Ok(())
    };
    // SAFETY: only XLA calls a handler.
    unsafe { serve(frame, 0, run) }
}
