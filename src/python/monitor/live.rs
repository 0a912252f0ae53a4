//! The monitor, for any weight and index type. Python calls it from one thread at a time.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyString;

use super::{ConnectionTuple, from_tuple, to_tuple};
use crate::monitor::{ConnectionMonitor, IfExists, Options, Weights, check_fits, neuron_id};
use crate::python::array::{Bytes, Given, Shape, borrow, give, give_csr};
use crate::python::interrupt::detached;
use crate::xla::monitor::{AnyMonitor, SharedMonitor, lock, share, with_monitor};
use crate::{Index, Real};

/// A matrix's shape, the bytes of its `data`, and unless it is dense those of `indptr` and `indices`.
type Matrix<'py> = (Shape, Bytes<'py>, Option<[Bytes<'py>; 2]>);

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
    detached(py, || ConnectionMonitor::new(weights, options))
}

fn observe<W: Real, I: Index>(
    py: Python<'_>,
    monitor: &mut ConnectionMonitor<W, I>,
    time_ms: i64,
    matrix: &Matrix<'_>,
) -> PyResult<()> {
    let weights = view::<W, I>(matrix)?;
    detached(py, || monitor.observe(time_ms, weights))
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
    let snapshot = detached(py, || {
        if changes { monitor.calc_weight_changes() } else { monitor.take_snapshot() }
    })?;
    if sparse {
        return Ok(give_csr(py, snapshot.try_to_sparse()?)?.into());
    }
    Ok(vec![give(py, py.detach(|| snapshot.to_dense())?.into_raw_vec_and_offset().0)?])
}

#[pyclass(frozen)]
pub struct Monitor {
    shared: Arc<Mutex<SharedMonitor>>,
    /// The number by which compiled code finds this monitor.
    #[pyo3(get)]
    key: usize,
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
        let mut options = Options::new().connection(from_tuple(connection)).interval_s(interval_s);
        if let Some(start_ms) = start_ms {
            options = options.start_ms(start_ms);
        }
        if let Some((path, if_exists)) = store {
            options = options.path(path).if_exists(match if_exists.as_str() {
                "refuse" => IfExists::Refuse,
                "continue" => IfExists::Continue,
                "rewind" => IfExists::Rewind,
                "replace" => IfExists::Replace,
                other => {
                    return Err(PyValueError::new_err(format!(
                        "if_exists is '{other}', expected 'refuse', 'continue', 'rewind' or 'replace'"
                    )));
                }
            });
        }
        let monitor = match double_and_wide {
            (false, false) => AnyMonitor::Single(start(py, &matrix, options)?),
            (false, true) => AnyMonitor::SingleWide(start(py, &matrix, options)?),
            (true, false) => AnyMonitor::Double(start(py, &matrix, options)?),
            (true, true) => AnyMonitor::DoubleWide(start(py, &matrix, options)?),
        };
        let (key, shared) = share(monitor);
        Ok(Self { shared, key })
    }

    fn connection(&self) -> ConnectionTuple {
        with_monitor!(&lock(&self.shared).monitor, m => to_tuple(m.connection()))
    }

    fn path(&self) -> Option<PathBuf> {
        with_monitor!(&lock(&self.shared).monitor, m => m.path().map(PathBuf::from))
    }

    fn discarded(&self) -> Option<String> {
        with_monitor!(&lock(&self.shared).monitor, m => m.discarded().map(String::from))
    }

    fn observe(&self, py: Python<'_>, time_ms: i64, matrix: Matrix<'_>) -> PyResult<()> {
        with_monitor!(&mut lock(&self.shared).monitor, m => observe(py, m, time_ms, &matrix))
    }

    fn is_due(&self, time_ms: i64) -> bool {
        !lock(&self.shared).idle_times().contains(&time_ms)
    }

    /// Raises, once, what made a handler fail.
    fn raise_failure(&self) -> PyResult<()> {
        lock(&self.shared).failure.take().map_or(Ok(()), |error| Err(error.into()))
    }

    fn set_interval(&self, interval_s: f64) -> PyResult<()> {
        Ok(
            with_monitor!(&mut lock(&self.shared).monitor, m => m.set_update_time_interval_sec(interval_s))?,
        )
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        Ok(py.detach(|| with_monitor!(&mut lock(&self.shared).monitor, m => m.close()))?)
    }

    fn export<'py>(
        &self,
        py: Python<'py>,
        changes: bool,
        sparse: bool,
    ) -> PyResult<Vec<Given<'py>>> {
        with_monitor!(&mut lock(&self.shared).monitor, m => export(py, m, changes, sparse))
    }

    /// The times of the current and the last snapshot, and their difference.
    fn stamps(&self) -> [i64; 3] {
        with_monitor!(&lock(&self.shared).monitor, m => [
            m.get_time_ms_current_snapshot(),
            m.get_time_ms_last_snapshot(),
            m.get_time_ms_since_last_snapshot(),
        ])
    }

    fn synapses(&self) -> usize {
        with_monitor!(&lock(&self.shared).monitor, m => m.get_num_synapses())
    }

    fn fan_in(&self, id: i64) -> PyResult<usize> {
        Ok(with_monitor!(&lock(&self.shared).monitor, m => m.get_fan_in(neuron_id(id)?))?)
    }

    fn fan_out(&self, id: i64) -> PyResult<usize> {
        Ok(with_monitor!(&lock(&self.shared).monitor, m => m.get_fan_out(neuron_id(id)?))?)
    }

    fn min_weight(&self, current: bool) -> f64 {
        with_monitor!(&mut lock(&self.shared).monitor, m => m.get_min_weight(current))
    }

    fn max_weight(&self, current: bool) -> f64 {
        with_monitor!(&mut lock(&self.shared).monitor, m => m.get_max_weight(current))
    }

    fn total_change(&self) -> f64 {
        with_monitor!(&mut lock(&self.shared).monitor, m => m.get_total_abs_weight_change())
    }

    fn num_changed(&self, least: f64) -> PyResult<usize> {
        Ok(with_monitor!(&mut lock(&self.shared).monitor, m => m.get_num_weights_changed(least))?)
    }

    fn num_in_range(&self, min: f64, max: f64) -> PyResult<usize> {
        Ok(
            with_monitor!(&mut lock(&self.shared).monitor, m => m.get_num_weights_in_range(min, max))?,
        )
    }

    fn num_with_value(&self, value: f64) -> PyResult<usize> {
        Ok(
            with_monitor!(&mut lock(&self.shared).monitor, m => m.get_num_weights_with_value(value))?,
        )
    }

    /// `count` in percent of the synapses of the current snapshot.
    fn percent(&self, count: usize) -> f64 {
        with_monitor!(&lock(&self.shared).monitor, m => m.percent(count))
    }

    fn format<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyString>> {
        let text = with_monitor!(&mut lock(&self.shared).monitor, m => m.format())?;
        PyString::from_bytes(py, text.as_bytes())
    }

    fn format_sparse<'py>(
        &self,
        py: Python<'py>,
        id: Option<i64>,
        most: usize,
        per_line: usize,
    ) -> PyResult<Bound<'py, PyString>> {
        let id = id.map(neuron_id).transpose()?;
        let text = with_monitor!(&mut lock(&self.shared).monitor, m => m.format_sparse(id, most, per_line))?;
        PyString::from_bytes(py, text.as_bytes())
    }
}
