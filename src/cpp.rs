//! The bridge under `cpp/spikemat.hpp`, which documents the C++ API. An `Err` becomes an exception.

use ndarray::{Array1, aview1};

use crate::error::ensure;
use crate::io::{Info, ReadOptions, Wmat, write_wmat};
use crate::matrix::{SparseMatrix, memory};
use crate::monitor::{
    Connection, ConnectionMonitor, Group, IfExists, Options, Weights, check_fits, neuron_id,
};
use crate::{Direction, Error, Plasticity, Products, Result, Threads};

#[cxx::bridge(namespace = "spikemat::bridge")]
mod ffi {
    struct Csr<'a> {
        rows: usize,
        cols: usize,
        indptr: &'a [i32],
        indices: &'a [i32],
        weights: &'a [f32],
    }

    struct Group<'a> {
        id: i32,
        name: &'a str,
        /// Empty for a line.
        grid: &'a [usize],
    }

    enum IfExists {
        Refuse,
        Continue,
        Replace,
        Rewind,
    }

    /// cxx has no `Option`, so an optional value is a slice of at most one element.
    struct Settings<'a> {
        path: &'a str,
        if_exists: IfExists,
        interval_s: f64,
        start_ms: &'a [i64],
        connect_id: i16,
        pre: Group<'a>,
        post: Group<'a>,
        plastic: bool,
        weight_range: &'a [[f64; 2]],
    }

    extern "Rust" {
        type Matrix;

        fn read(paths: &[&str]) -> Result<Box<Matrix>>;
        fn from_coo(
            shape: [usize; 2],
            rows: &[i32],
            cols: &[i32],
            weights: &[f32],
        ) -> Result<Box<Matrix>>;
        fn write(self: &Matrix, path: &str) -> Result<()>;
        fn name(self: &Matrix) -> &str;
        fn warnings(self: &Matrix) -> &[String];
        unsafe fn csr<'a>(self: &'a Matrix) -> Csr<'a>;
        fn weights_mut(self: &mut Matrix) -> &mut [f32];
        fn propagate(self: &Matrix, back: bool, fired: &[u32], target: &mut [f32]) -> Result<()>;
        fn update(
            self: &mut Matrix,
            post: bool,
            fired: &[u32],
            trace: &[f32],
            bounds: [f32; 2],
        ) -> Result<()>;
    }

    extern "Rust" {
        type Monitor;

        fn start(weights: &Csr, settings: &Settings) -> Result<Box<Monitor>>;
        fn observe(monitor: &mut Monitor, time_ms: i64, weights: &Csr) -> Result<()>;
        fn record(monitor: &mut Monitor, time_ms: i64, weights: &Csr) -> Result<()>;
        fn values(monitor: &mut Monitor, changes: bool, dense: bool) -> Result<Vec<f32>>;
        fn fan_in(monitor: &Monitor, id: i64) -> Result<usize>;
        fn fan_out(monitor: &Monitor, id: i64) -> Result<usize>;
        fn format_sparse(
            monitor: &mut Monitor,
            id: i64,
            most: i64,
            per_line: i64,
        ) -> Result<String>;

        fn close(self: &mut Monitor) -> Result<()>;
        fn format(self: &mut Monitor) -> Result<String>;
        fn get_connect_id(self: &Monitor) -> i16;
        fn get_max_weight(self: &mut Monitor, current: bool) -> f64;
        fn get_min_weight(self: &mut Monitor, current: bool) -> f64;
        fn get_num_neurons_post(self: &Monitor) -> usize;
        fn get_num_neurons_pre(self: &Monitor) -> usize;
        fn get_num_synapses(self: &Monitor) -> usize;
        fn get_num_weights_changed(self: &mut Monitor, least: f64) -> Result<usize>;
        fn get_num_weights_in_range(self: &mut Monitor, min: f64, max: f64) -> Result<usize>;
        fn get_num_weights_with_value(self: &mut Monitor, value: f64) -> Result<usize>;
        fn get_percent_weights_changed(self: &mut Monitor, least: f64) -> Result<f64>;
        fn get_percent_weights_in_range(self: &mut Monitor, min: f64, max: f64) -> Result<f64>;
        fn get_percent_weights_with_value(self: &mut Monitor, value: f64) -> Result<f64>;
        fn get_time_ms_current_snapshot(self: &Monitor) -> i64;
        fn get_time_ms_last_snapshot(self: &Monitor) -> i64;
        fn get_time_ms_since_last_snapshot(self: &Monitor) -> i64;
        fn get_total_abs_weight_change(self: &mut Monitor) -> f64;
        fn set_update_time_interval_sec(self: &mut Monitor, interval_sec: f64) -> Result<()>;
    }
}

struct Matrix {
    matrix: SparseMatrix,
    info: Info,
    warnings: Vec<String>,
}

fn read(paths: &[&str]) -> Result<Box<Matrix>> {
    let Wmat { matrix, info, warnings } = ReadOptions::new().read_ranks(paths)?;
    let warnings = warnings.iter().map(ToString::to_string).collect();
    Ok(Box::new(Matrix { matrix: matrix.with_column_access()?, info, warnings }))
}

fn from_coo(shape: [usize; 2], rows: &[i32], cols: &[i32], weights: &[f32]) -> Result<Box<Matrix>> {
    let matrix = SparseMatrix::from_coo(shape.into(), rows, cols, weights)?.with_column_access()?;
    Ok(Box::new(Matrix { matrix, info: Info::default(), warnings: Vec::new() }))
}

impl Matrix {
    fn write(&self, path: &str) -> Result<()> {
        write_wmat(path, &self.matrix, &self.info)
    }

    fn name(&self) -> &str {
        self.info.name.as_deref().unwrap_or_default()
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn csr(&self) -> ffi::Csr<'_> {
        let (structure, weights) = (self.matrix.structure(), self.matrix.data());
        let (rows, cols) = structure.shape();
        ffi::Csr { rows, cols, indptr: structure.indptr(), indices: structure.indices(), weights }
    }

    fn weights_mut(&mut self) -> &mut [f32] {
        self.matrix.data_mut()
    }

    /// A spike vector over the rows, or over the columns if `post`.
    fn spikes(&self, post: bool, fired: &[u32]) -> Result<Vec<bool>> {
        let (rows, cols) = self.matrix.structure().shape();
        let (end, count) = if post { ("post", cols) } else { ("pre", rows) };
        let mut spikes = memory::zeros(count)?;
        for &neuron in fired {
            let message = || format!("{end}synaptic neuron {neuron} fired, but there are {count}");
            *spikes.get_mut(neuron as usize).ok_or_else(|| Error::OutOfRange(message()))? = true;
        }
        Ok(spikes)
    }

    fn propagate(&self, back: bool, fired: &[u32], target: &mut [f32]) -> Result<()> {
        let direction = if back { Direction::Backward } else { Direction::Forward };
        let spikes = self.spikes(back, fired)?;
        let sums: Array1<f32> =
            self.matrix.event_product(direction, &aview1(&spikes), Threads::global()?)?;
        let (given, expected) = (target.len(), sums.len());
        ensure!(given == expected, "target has length {given}, expected {expected}");
        target.iter_mut().zip(&sums).for_each(|(value, sum)| *value += sum);
        Ok(())
    }

    fn update(&mut self, post: bool, fired: &[u32], trace: &[f32], bounds: [f32; 2]) -> Result<()> {
        let (spikes, threads) = (self.spikes(post, fired)?, Threads::global()?);
        match post {
            false => self.matrix.update_on_pre(&spikes, trace, bounds, threads),
            true => self.matrix.update_on_post(&spikes, trace, bounds, threads),
        }
    }
}

type Monitor = ConnectionMonitor<f32, i32>;

impl<'a> ffi::Csr<'a> {
    fn view(&self) -> Weights<'a> {
        Weights::csr((self.rows, self.cols), self.indptr, self.indices, self.weights)
    }
}

impl ffi::Group<'_> {
    fn of_size(&self, size: usize) -> Result<Group> {
        let given = if self.grid.is_empty() { &[size] } else { self.grid };
        ensure!(given.len() <= 3, "the grid is {given:?}, expected at most three extents");
        let grid = std::array::from_fn(|axis| given.get(axis).copied().unwrap_or(1));
        Ok(Group::new(self.id, self.name, grid))
    }
}

fn start(weights: &ffi::Csr, settings: &ffi::Settings) -> Result<Box<Monitor>> {
    let connection = Connection {
        id: settings.connect_id,
        pre: settings.pre.of_size(weights.rows)?,
        post: settings.post.of_size(weights.cols)?,
        plastic: settings.plastic,
        weight_range: settings.weight_range.first().map(|&range| range.into()),
    };
    let if_exists = match settings.if_exists {
        ffi::IfExists::Continue => IfExists::Continue,
        ffi::IfExists::Replace => IfExists::Replace,
        ffi::IfExists::Rewind => IfExists::Rewind,
        _ => IfExists::Refuse,
    };
    let mut options = Options::new().connection(connection).interval_s(settings.interval_s);
    if !settings.path.is_empty() {
        options = options.path(settings.path).if_exists(if_exists);
    }
    if let &[start_ms] = settings.start_ms {
        options = options.start_ms(start_ms);
    }
    Monitor::new(weights.view(), options).map(Box::new)
}

fn observe(monitor: &mut Monitor, time_ms: i64, weights: &ffi::Csr) -> Result<()> {
    monitor.observe(time_ms, weights.view())
}

fn record(monitor: &mut Monitor, time_ms: i64, weights: &ffi::Csr) -> Result<()> {
    monitor.record(time_ms, weights.view())
}

/// The current weights or their changes, for each synapse or for each pair.
fn values(monitor: &mut Monitor, changes: bool, dense: bool) -> Result<Vec<f32>> {
    if dense {
        let method = if changes { "calc_weight_changes" } else { "take_snapshot" };
        let (shape, advice) = (monitor.connection().shape(), format!("use {method}_sparse"));
        // The header copies the result.
        check_fits(method, shape, 2 * size_of::<f32>(), &advice)?;
    }
    let snapshot = if changes { monitor.calc_weight_changes() } else { monitor.take_snapshot() }?;
    if dense {
        Ok(snapshot.to_dense()?.into_raw_vec_and_offset().0)
    } else {
        memory::copy(snapshot.data())
    }
}

fn fan_in(monitor: &Monitor, id: i64) -> Result<usize> {
    monitor.get_fan_in(neuron_id(id)?)
}

fn fan_out(monitor: &Monitor, id: i64) -> Result<usize> {
    monitor.get_fan_out(neuron_id(id)?)
}

fn format_sparse(monitor: &mut Monitor, id: i64, most: i64, per_line: i64) -> Result<String> {
    let neuron = (id != -1).then(|| neuron_id(id)).transpose()?;
    monitor.format_sparse(neuron, most.max(0) as usize, per_line.max(0) as usize)
}
