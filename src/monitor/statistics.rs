//! What a monitor can be asked about the weights.

use std::sync::Arc;

use super::{ConnectionMonitor, Snapshot};
use crate::error::ensure;
use crate::matrix::memory;
use crate::{Error, Index, Real, Result};

impl<W: Real, I: Index> ConnectionMonitor<W, I> {
    /// The connection's number.
    pub fn get_connect_id(&self) -> i16 {
        self.connection.id
    }

    /// The number of rows.
    pub fn get_num_neurons_pre(&self) -> usize {
        self.connection.pre.size()
    }

    /// The number of columns.
    pub fn get_num_neurons_post(&self) -> usize {
        self.connection.post.size()
    }

    /// The present number of synapses.
    pub fn get_num_synapses(&self) -> usize {
        self.present.data.len()
    }

    /// The present number of synapses onto a postsynaptic neuron.
    pub fn get_fan_in(&self, neur_post_id: usize) -> Result<usize> {
        let columns = self.get_num_neurons_post();
        check_neuron("post", neur_post_id, columns)?;
        if let Some(counts) = self.fan_in.get() {
            return Ok(counts[neur_post_id].as_usize());
        }
        let mut counts = memory::zeros::<I>(columns)?;
        for column in self.present.structure.indices() {
            let count = &mut counts[column.as_usize()];
            *count = I::from_usize(count.as_usize() + 1);
        }
        Ok(self.fan_in.get_or_init(|| counts)[neur_post_id].as_usize())
    }

    /// The present number of synapses from a presynaptic neuron.
    pub fn get_fan_out(&self, neur_pre_id: usize) -> Result<usize> {
        check_neuron("pre", neur_pre_id, self.get_num_neurons_pre())?;
        Ok(self.present.structure.row(neur_pre_id).len())
    }

    /// The configured least weight; or if `get_current`, refreshes and finds the least there is.
    pub fn get_min_weight(&mut self, get_current: bool) -> f64 {
        self.bounds(get_current).0
    }

    /// The configured greatest weight; or if `get_current`, refreshes and finds the greatest.
    pub fn get_max_weight(&mut self, get_current: bool) -> f64 {
        self.bounds(get_current).1
    }

    /// Refreshes, and gives each current synapse's change. That is NaN for a synapse that the last
    /// snapshot lacks, and for all if there is no last snapshot.
    pub fn calc_weight_changes(&mut self) -> Result<Snapshot<W, I>> {
        let count = self.refresh().data.len();
        let mut changes = memory::collect(std::iter::repeat_n(W::nan(), count))?;
        self.each_change(|slot, change| changes[slot] = change);
        Ok(Snapshot { data: Arc::new(changes), ..self.current.clone() })
    }

    /// Refreshes, and sums the absolute changes of the synapses that are in both snapshots. It is
    /// NaN if there is no last snapshot.
    pub fn get_total_abs_weight_change(&mut self) -> f64 {
        let mut total = 0.0;
        self.each_change(|_, change| total += change.abs().as_f64());
        if self.last.is_some() { total } else { f64::NAN }
    }

    /// Refreshes, and counts the weights that changed by at least `min_abs_changed`, for which
    /// CARLsim's default is `1e-5`.
    pub fn get_num_weights_changed(&mut self, min_abs_changed: f64) -> Result<usize> {
        ensure!(
            min_abs_changed >= 0.0,
            "min_abs_changed is {min_abs_changed}, expected at least 0"
        );
        let mut count = 0;
        self.each_change(|_, change| {
            count += usize::from(change.abs().as_f64() >= min_abs_changed)
        });
        Ok(count)
    }

    /// Refreshes, and counts the weights from `min_value` to `max_value`, both included.
    pub fn get_num_weights_in_range(&mut self, min_value: f64, max_value: f64) -> Result<usize> {
        ensure!(
            min_value <= max_value,
            "min_value is {min_value} and max_value is {max_value}, expected min_value <= max_value"
        );
        let weights = self.refresh().data.iter().map(|weight| weight.as_f64());
        Ok(weights.filter(|weight| (min_value..=max_value).contains(weight)).count())
    }

    /// Refreshes, and counts the weights within 2⁻²³ of `value`.
    pub fn get_num_weights_with_value(&mut self, value: f64) -> Result<usize> {
        ensure!(!value.is_nan(), "value is NaN, expected a number");
        let tolerance = f64::from(f32::EPSILON);
        self.get_num_weights_in_range(value - tolerance, value + tolerance)
    }

    /// [`get_num_weights_changed`](Self::get_num_weights_changed) in percent of the synapses.
    pub fn get_percent_weights_changed(&mut self, min_abs_changed: f64) -> Result<f64> {
        self.get_num_weights_changed(min_abs_changed).map(|count| self.percent(count))
    }

    /// [`get_num_weights_in_range`](Self::get_num_weights_in_range) in percent of the synapses.
    pub fn get_percent_weights_in_range(&mut self, min_value: f64, max_value: f64) -> Result<f64> {
        self.get_num_weights_in_range(min_value, max_value).map(|count| self.percent(count))
    }

    /// [`get_num_weights_with_value`](Self::get_num_weights_with_value) in percent of the synapses.
    pub fn get_percent_weights_with_value(&mut self, value: f64) -> Result<f64> {
        self.get_num_weights_with_value(value).map(|count| self.percent(count))
    }

    pub(crate) fn percent(&self, count: usize) -> f64 {
        count as f64 * 100.0 / self.current.data.len().max(1) as f64
    }

    fn bounds(&mut self, current: bool) -> (f64, f64) {
        if current {
            self.refresh().extremes()
        } else {
            self.connection.weight_range.unwrap_or_default()
        }
    }

    fn each_change(&mut self, visit: impl FnMut(usize, W)) {
        self.refresh();
        if let Some(last) = &self.last {
            self.current.compare(last, visit);
        }
    }
}

/// Checks the id of a neuron at the `"pre"` or `"post"` end.
pub(super) fn check_neuron(end: &str, id: usize, count: usize) -> Result<()> {
    if id < count {
        return Ok(());
    }
    Err(Error::OutOfRange(format!("{end}synaptic neuron {id} is out of range: there are {count}")))
}

/// Converts an id from a language whose ids are signed.
#[cfg(any(feature = "python", feature = "cpp"))]
pub(crate) fn neuron_id(id: i64) -> Result<usize> {
    let negative = |_| Error::OutOfRange(format!("the neuron id is {id}, expected at least 0"));
    usize::try_from(id).map_err(negative)
}
