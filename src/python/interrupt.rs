//! Letting Python's signal handlers, such as that of Ctrl-C, stop a long call.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use pyo3::marker::Ungil;
use pyo3::prelude::*;

use crate::threads::interrupt::watching;
use crate::{Error, Result};

/// Runs `work`, and the handlers of any signals meanwhile. If one raises, `work` stops early.
pub fn interruptible<R>(py: Python<'_>, work: impl FnOnce() -> PyResult<R>) -> PyResult<R> {
    let raised = Arc::new(OnceLock::new());
    let own = raised.clone();
    let should_stop = move || {
        Python::attach(|py| py.check_signals()).map_err(|exception| own.set(exception)).is_err()
    };
    let outcome = watching(should_stop, work);
    raised.get().map_or(outcome, |exception| Err(exception.clone_ref(py)))
}

/// [`interruptible`] for work during which other Python threads can run.
pub fn detached<R: Ungil + Send>(
    py: Python<'_>,
    work: impl FnOnce() -> Result<R> + Ungil + Send,
) -> PyResult<R> {
    interruptible(py, || py.detach(work).map_err(raise))
}

/// Carries a Python exception through code that knows nothing of Python.
pub fn smuggle(exception: PyErr) -> Error {
    Error::Io { path: PathBuf::new(), source: io::Error::other(exception) }
}

/// The exception for an error, which is the original one if a callback raised it.
fn raise(error: Error) -> PyErr {
    let Error::Io { path, source } = error else { return error.into() };
    source.downcast().unwrap_or_else(|source| Error::Io { path, source }.into())
}
