//! Calling back into Python while a file is read or written: for its data, progress and Ctrl-C.

use std::io::{self, Cursor, Read};
use std::path::PathBuf;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::Error;

/// Carries a Python exception through code that knows nothing of Python.
pub fn smuggle(exception: PyErr) -> Error {
    Error::Io { path: PathBuf::new(), source: io::Error::other(exception) }
}

/// The exception for an error, which is the original one if a callback raised it.
pub fn raise(error: Error) -> PyErr {
    let Error::Io { path, source } = error else { return error.into() };
    source.downcast().unwrap_or_else(|source| Error::Io { path, source }.into())
}

/// Now and then, lets Python handle signals and tells a callback how much more work is done.
pub struct Progress<'a> {
    callback: Option<&'a Py<PyAny>>,
    /// Python handles signals on its main thread alone, so the others only count.
    caller: ThreadId,
    reported: Instant,
    unreported: usize,
}

impl<'a> Progress<'a> {
    const INTERVAL: Duration = Duration::from_millis(100);

    pub fn new(callback: Option<&'a Py<PyAny>>) -> Self {
        Self { callback, caller: thread::current().id(), reported: Instant::now(), unreported: 0 }
    }

    pub fn advance(&mut self, amount: usize) -> PyResult<()> {
        self.unreported += amount;
        let due = self.reported.elapsed() >= Self::INTERVAL || amount == 0;
        if !due || thread::current().id() != self.caller {
            return Ok(());
        }
        self.report()
    }

    fn report(&mut self) -> PyResult<()> {
        self.reported = Instant::now();
        let amount = std::mem::take(&mut self.unreported);
        Python::attach(|py| {
            py.check_signals()?;
            self.callback.map_or(Ok(()), |callback| callback.call1(py, (amount,)).map(drop))
        })
    }
}

/// A reader that reports its progress in bytes.
pub struct Watched<'a, R>(pub R, pub Progress<'a>);

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let outcome = self.0.read(buffer);
        self.1.advance(*outcome.as_ref().unwrap_or(&0)).map_err(io::Error::other)?;
        outcome
    }
}

/// Reads the `bytes` that a Python function returns, until they are empty.
pub struct Chunks {
    next: Py<PyAny>,
    chunk: Cursor<Vec<u8>>,
}

impl Chunks {
    pub fn new(next: Py<PyAny>) -> Self {
        Self { next, chunk: Cursor::default() }
    }
}

impl Read for Chunks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 {
            let next = |py: Python<'_>| -> PyResult<_> {
                Ok(self.next.call0(py)?.extract::<PyBackedBytes>(py)?.to_vec())
            };
            self.chunk = Cursor::new(Python::attach(next).map_err(io::Error::other)?);
        }
        self.chunk.read(buffer)
    }
}
