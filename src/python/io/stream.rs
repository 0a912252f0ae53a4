//! Calling back into Python while a file is read or written: for its data, progress and Ctrl-C.

use std::io::{self, Cursor, Read, Write};
use std::path::{Path, PathBuf};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;

use crate::io::emit::{Emit, is_gzip};
use crate::io::source::Source;
use crate::io::write_atomically;
use crate::python::interrupt::{detached, smuggle};
use crate::{Error, Result};

/// A path, or a name with a function that gives or takes `bytes`.
#[derive(FromPyObject)]
pub enum File {
    Object(PathBuf, Py<PyAny>),
    Path(PathBuf),
}

impl File {
    pub fn name(&self) -> &Path {
        let (Self::Object(name, _) | Self::Path(name)) = self;
        name
    }

    /// Opens the file for reading, and reports progress in bytes.
    pub fn open(self, progress: Option<&Py<PyAny>>) -> Result<Source<'_>> {
        let source = match self {
            Self::Path(path) => Source::open(&path)?,
            Self::Object(name, next) => Source {
                name,
                size: 0,
                stream: Box::new(Chunks { next, chunk: Cursor::default() }),
            },
        };
        Ok(Source { stream: Box::new(Watched(source.stream, Progress::new(progress))), ..source })
    }

    /// Has `contents` emit the file, gzipped if it is told so, and tells `progress` of the lines.
    pub fn write(
        &self,
        py: Python<'_>,
        progress: Option<&Py<PyAny>>,
        contents: &(dyn Fn(bool, Emit<'_>) -> Result<()> + Sync),
    ) -> PyResult<()> {
        let mut progress = Progress::new(progress);
        let mut write_to = |gzip, take: &mut (dyn FnMut(&[u8]) -> Result<()> + Send)| {
            contents(gzip, &mut |text, lines| {
                take(text)?;
                progress.advance(lines).map_err(smuggle)
            })
        };
        detached(py, || match self {
            Self::Path(path) => write_atomically(path, |out| {
                write_to(is_gzip(path), &mut |text| out.write_all(text).map_err(Error::io(path)))
            }),
            Self::Object(_, take) => write_to(false, &mut |text| {
                Python::attach(|py| take.call1(py, (PyBytes::new(py, text),)).map(drop))
                    .map_err(smuggle)
            }),
        })
    }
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
        self.reported = Instant::now();
        let amount = std::mem::take(&mut self.unreported);
        Python::attach(|py| {
            py.check_signals()?;
            self.callback.map_or(Ok(()), |callback| callback.call1(py, (amount,)).map(drop))
        })
    }
}

/// A reader that reports its progress in bytes.
struct Watched<'a, R>(R, Progress<'a>);

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let outcome = self.0.read(buffer);
        self.1.advance(*outcome.as_ref().unwrap_or(&0)).map_err(io::Error::other)?;
        outcome
    }
}

/// Reads the `bytes` that a Python function returns, until they are empty. `None` says that they
/// are cut short.
struct Chunks {
    next: Py<PyAny>,
    chunk: Cursor<Vec<u8>>,
}

impl Read for Chunks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 {
            let next = |py: Python<'_>| -> PyResult<_> {
                Ok(self.next.call0(py)?.extract::<Option<PyBackedBytes>>(py)?.map(|b| b.to_vec()))
            };
            let chunk = Python::attach(next).map_err(io::Error::other)?;
            self.chunk = Cursor::new(chunk.ok_or(io::ErrorKind::UnexpectedEof)?);
        }
        self.chunk.read(buffer)
    }
}
