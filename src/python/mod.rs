//! The extension module `spikemat._core`, with one submodule for each part of the crate.

mod array;
mod cuda;
mod interrupt;
mod io;
mod matrix;
mod monitor;
mod xla;

use pyo3::exceptions::{
    PyIndexError, PyKeyboardInterrupt, PyMemoryError, PyOSError, PyRuntimeError, PyValueError,
};
use pyo3::prelude::*;

use crate::Error;

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error {
            Error::Invalid(_) | Error::Format { .. } => PyValueError::new_err(message),
            Error::OutOfRange(_) => PyIndexError::new_err(message),
            Error::TooLarge(_) => PyMemoryError::new_err(message),
            Error::Device(_) => PyRuntimeError::new_err(message),
            Error::Interrupted => PyKeyboardInterrupt::new_err(message),
            Error::Io { path, source } => match source.raw_os_error() {
                // Python picks the subclass by the code: FileNotFoundError and so on.
                Some(code) => {
                    let cause = source.to_string().replace(&format!(" (os error {code})"), "");
                    let path = path.into_os_string();
                    match cfg!(windows) {
                        // There the code is no errno. Python finds that from the fourth argument.
                        true => PyOSError::new_err((0, cause, path, code)),
                        false => PyOSError::new_err((code, cause, path)),
                    }
                }
                None => std::io::Error::new(source.kind(), message).into(),
            },
        }
    }
}

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    type Register = fn(&Bound<'_, PyModule>) -> PyResult<()>;
    let parts: [(&str, Register); 5] = [
        ("cuda", cuda::register),
        ("io", io::register),
        ("matrix", matrix::register),
        ("monitor", monitor::register),
        ("xla", xla::register),
    ];
    let imported = module.py().import("sys")?.getattr("modules")?;
    for (name, register) in parts {
        let qualified = format!("spikemat._core.{name}");
        let part = PyModule::new(module.py(), &qualified)?;
        register(&part)?;
        module.add(name, &part)?;
        imported.set_item(qualified, part)?;
    }
    module.add("__version__", env!("CARGO_PKG_VERSION"))
}
