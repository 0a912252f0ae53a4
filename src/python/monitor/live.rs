//! The monitor, for any weight and index type. Python takes turns in calling it.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::{ConnectionTuple, Given, from_tuple, give_csr, to_tuple};
use crate::monitor::{ConnectionMonitor, IfExists, Options, Weights, check_fits, neuron_id};
use crate::python::array::{Bytes, borrow, give};
use crate::xla::monitor::set_idle;
use crate::{Index, Real};

enum Typed {
    Single(ConnectionMonitor<f32, i32>),
    SingleWide(ConnectionMonitor<f32, i64>),
    Double(ConnectionMonitor<f64, i32>),
    DoubleWide(ConnectionMonitor<f64, i64>),
}

/// Evaluates `$body` with `$monitor` bound to the monitor in a [`Typed`].
macro_rules! typed {
    ($typed:expr, $monitor:ident => $body:expr) => {
        match $typed {
            Typed::Single($monitor) => $body,
            Typed::SingleWide($monitor) => $body,
            Typed::Double($monitor) => $body,
            Typed::DoubleWide($monitor) => $body,
        }
    };
}

/// A matrix's shape, the bytes of its `data`, and unless it is dense those of `indptr` and `indices`.
type Matrix<'py> = ((usize, usize), Bytes<'py>, Option<[Bytes<'py>; 2]>);

fn view<'a, W: Real, I: Index>((shape, data, rows): &'a Matrix<'_>) -> PyResult<Weights<'a, W, I>> {
    Ok(match rows {
        Some([indptr, indices]) => {
            Weights::csr(*shape, borrow(indptr)?, borrow(indices)?, borrow(data)?)
        }
        None => Weights::dense(*shape, borrow(data)?),
    })
}

fn start<W: Real, I: Index>(
    py: Python<'_>,
    matrix: &Matrix<'_>,
    options: Options,
) -> PyResult<ConnectionMonitor<W, I>> {
    let weights = view::<W, I>(matrix)?;
    Ok(py.detach(|| ConnectionMonitor::new(weights, options))?)
}

fn observe<W: Real, I: Index>(
    py: Python<'_>,
    monitor: &mut ConnectionMonitor<W, I>,
    time_ms: i64,
    matrix: &Matrix<'_>,
) -> PyResult<()> {
    let weights = view::<W, I>(matrix)?;
    Ok(py.detach(|| monitor.observe(time_ms, weights))?)
}

/// The current weights or their changes: three CSR arrays if `sparse`, else one dense array.
fn export<'py, W: Real, I: Index>(
    py: Python<'py>,
    monitor: &mut ConnectionMonitor<W, I>,
    changes: bool,
    sparse: bool,
) -> PyResult<Vec<Given<'py>>> {
    if !sparse {
        let method = if changes { "calc_weight_changes" } else { "take_snapshot" };
        check_fits(method, monitor.connection().shape(), size_of::<W>(), "pass sparse=True")?;
    }
    let snapshot = py
        .detach(|| if changes { monitor.calc_weight_changes() } else { monitor.take_snapshot() })?;
    if sparse {
        return Ok(give_csr(py, snapshot.to_sparse())?.into());
    }
    Ok(vec![give(py, py.detach(|| snapshot.to_dense())?.into_raw_vec_and_offset().0)?])
}

#[pyclass]
pub struct Monitor {
    typed: Typed,
    /// By which compiled code asks whether a snapshot is due.
    #[pyo3(get)]
    key: usize,
}

impl Monitor {
    /// Tells compiled code when the next snapshot is due.
    fn publish(&self) {
        set_idle(self.key, Some(typed!(&self.typed, m => m.idle_times())));
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        set_idle(self.key, None);
    }
}

#[pymethods]
impl Monitor {
    #[new]
    fn new(
        py: Python<'_>,
        matrix: Matrix<'_>,
        double_and_wide: (bool, bool),
        connection: ConnectionTuple,
        store: Option<(PathBuf, String)>,
        interval_s: f64,
        start_ms: Option<i64>,
    ) -> PyResult<Self> {
        static KEYS: AtomicUsize = AtomicUsize::new(0);
        let mut options = Options::new().connection(from_tuple(connection)).interval_s(interval_s);
        if let Some(start_ms) = start_ms {
            options = options.start_ms(start_ms);
        }
        if let Some((path, if_exists)) = store {
            options = options.path(path).if_exists(match if_exists.as_str() {
                "refuse" => IfExists::Refuse,
                "continue" => IfExists::Continue,
                "replace" => IfExists::Replace,
                other => {
                    return Err(PyValueError::new_err(format!(
                        "if_exists is '{other}', expected 'refuse', 'continue' or 'replace'"
                    )));
                }
            });
        }
        let typed = match double_and_wide {
            (false, false) => Typed::Single(start(py, &matrix, options)?),
            (false, true) => Typed::SingleWide(start(py, &matrix, options)?),
            (true, false) => Typed::Double(start(py, &matrix, options)?),
            (true, true) => Typed::DoubleWide(start(py, &matrix, options)?),
        };
        Ok(Self { typed, key: KEYS.fetch_add(1, Ordering::Relaxed) })
    }

    fn connection(&self) -> ConnectionTuple {
        to_tuple(typed!(&self.typed, m => m.connection()))
    }

    fn path(&self) -> Option<PathBuf> {
        typed!(&self.typed, m => m.path()).map(PathBuf::from)
    }

    fn discarded(&self) -> Option<&str> {
        typed!(&self.typed, m => m.discarded())
    }

    fn observe(&mut self, py: Python<'_>, time_ms: i64, matrix: Matrix<'_>) -> PyResult<()> {
        let observed = typed!(&mut self.typed, m => observe(py, m, time_ms, &matrix));
        self.publish();
        observed
    }

    fn set_interval(&mut self, interval_s: f64) -> PyResult<()> {
        typed!(&mut self.typed, m => m.set_update_time_interval_sec(interval_s))?;
        self.publish();
        Ok(())
    }

    fn close(&mut self, py: Python<'_>) -> PyResult<()> {
        set_idle(self.key, None);
        Ok(py.detach(|| typed!(&mut self.typed, m => m.close()))?)
    }

    fn export<'py>(
        &mut self,
        py: Python<'py>,
        changes: bool,
        sparse: bool,
    ) -> PyResult<Vec<Given<'py>>> {
        typed!(&mut self.typed, m => export(py, m, changes, sparse))
    }

    /// The times of the current and the last snapshot, and their difference.
    fn stamps(&self) -> [i64; 3] {
        typed!(&self.typed, m => [
            m.get_time_ms_current_snapshot(),
            m.get_time_ms_last_snapshot(),
            m.get_time_ms_since_last_snapshot(),
        ])
    }

    fn synapses(&self) -> usize {
        typed!(&self.typed, m => m.get_num_synapses())
    }

    fn fan_in(&self, id: i64) -> PyResult<usize> {
        Ok(typed!(&self.typed, m => m.get_fan_in(neuron_id(id)?))?)
    }

    fn fan_out(&self, id: i64) -> PyResult<usize> {
        Ok(typed!(&self.typed, m => m.get_fan_out(neuron_id(id)?))?)
    }

    fn min_weight(&mut self, current: bool) -> f64 {
        typed!(&mut self.typed, m => m.get_min_weight(current))
    }

    fn max_weight(&mut self, current: bool) -> f64 {
        typed!(&mut self.typed, m => m.get_max_weight(current))
    }

    fn total_change(&mut self) -> f64 {
        typed!(&mut self.typed, m => m.get_total_abs_weight_change())
    }

    fn num_changed(&mut self, least: f64) -> PyResult<usize> {
        Ok(typed!(&mut self.typed, m => m.get_num_weights_changed(least))?)
    }

    fn num_in_range(&mut self, min: f64, max: f64) -> PyResult<usize> {
        Ok(typed!(&mut self.typed, m => m.get_num_weights_in_range(min, max))?)
    }

    fn num_with_value(&mut self, value: f64) -> PyResult<usize> {
        Ok(typed!(&mut self.typed, m => m.get_num_weights_with_value(value))?)
    }

    /// `count` in percent of the synapses of the current snapshot.
    fn percent(&self, count: usize) -> f64 {
        typed!(&self.typed, m => m.percent(count))
    }

    fn format(&mut self) -> PyResult<String> {
        Ok(typed!(&mut self.typed, m => m.format())?)
    }

    fn format_sparse(&mut self, id: Option<i64>, most: usize, per_line: usize) -> PyResult<String> {
        let id = id.map(neuron_id).transpose()?;
        Ok(typed!(&mut self.typed, m => m.format_sparse(id, most, per_line))?)
    }
}
