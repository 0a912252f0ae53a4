//! The monitor's three generations of weights, and when each is replaced or written.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::options::{interval_ms, resolve};
use super::{Connection, IfExists, Options, Snapshot, Weights};
use crate::error::ensure;
use crate::io::recording::Recorder;
use crate::{Index, Real, Result, Weight};

/// Watches the weights of one connection. The methods are CARLsim's, in snake case.
///
/// A monitor knows the *present* weights, from the latest [`observe`](Self::observe). A method
/// that is said to *refresh* makes them the *current* snapshot if time has advanced, and the
/// snapshot before becomes the *last*. Changes are from the last snapshot to the current one.
///
/// `W` is `f64` for `f64` weights, and `f32` for all others. Time and memory are proportional to
/// the synapses and neurons, never to the pairs.
#[derive(Debug)]
pub struct ConnectionMonitor<W: Real = f32, I: Index = i32> {
    pub(super) connection: Connection,
    pub(super) present: Snapshot<W, I>,
    pub(super) current: Snapshot<W, I>,
    /// Kept only until time advances, so that two sets of weights are in memory and not three.
    pub(super) last: Option<Snapshot<W, I>>,
    last_ms: i64,
    /// Of the present structure, counted when it is first asked for.
    pub(super) fan_in: OnceLock<Vec<I>>,
    interval_ms: Option<i64>,
    path: Option<PathBuf>,
    recorder: Option<Recorder<I>>,
    stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    /// The first weights are still unwritten, so that an interval of -1 can be set.
    New,
    Running,
    Closed,
}

impl<W: Real, I: Index> ConnectionMonitor<W, I> {
    /// Starts with the first weights, and opens the recording if `options` has a path.
    pub fn new<'a, V: Weight<Sum = W>>(
        weights: impl Into<Weights<'a, V, I>>,
        options: Options,
    ) -> Result<Self> {
        let Options { path, if_exists, interval_s, start_ms, connection } = options;
        let (weights, interval_ms) = (weights.into(), interval_ms(interval_s)?);
        let mut present = weights.capture(start_ms.unwrap_or(0), None)?;
        ensure!(present.time_ms >= 0, "start_ms is {}, expected at least 0", present.time_ms);
        let connection = complete(connection, &present)?;
        let path = path.map(|path| resolve(path, &connection)).transpose()?;
        let rewinds = if_exists == IfExists::Rewind;
        ensure!(!rewinds || start_ms.is_some(), "rewinding needs start_ms, the time to go back to");
        let end_ms = if rewinds { present.time_ms } else { i64::MAX };
        let open = |path| Recorder::open(path, if_exists, &connection, present.data.len(), end_ms);
        let recorder = path.as_deref().map(open).transpose()?;
        if let Some(end) = recorder.as_ref().and_then(|recorder| recorder.last_ms) {
            present.time_ms = start_ms.unwrap_or(end);
            ensure!(
                present.time_ms >= end,
                "time runs backwards: start_ms is {}, but the recording goes up to {end} ms. \
                 Set if_exists to \"rewind\" to delete its later snapshots, or choose another path",
                present.time_ms
            );
        }
        let (current, fan_in, stage) = (present.clone(), OnceLock::new(), Stage::New);
        Ok(Self {
            connection,
            present,
            current,
            last: None,
            last_ms: -1,
            fan_in,
            interval_ms,
            path,
            recorder,
            stage,
        })
    }

    /// The connection's ids, groups and bounds.
    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    /// Where the recording is, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// Describes the partial snapshot that ended a continued recording, which is dropped.
    pub fn discarded(&self) -> Option<&str> {
        self.recorder.as_ref()?.discarded.as_deref()
    }

    /// Copies the present weights, and writes them if a multiple of the interval has been reached
    /// since the call before. The synapses may have changed, but not the shape.
    pub fn observe<'a, V: Weight<Sum = W>>(
        &mut self,
        time_ms: i64,
        weights: impl Into<Weights<'a, V, I>>,
    ) -> Result<()> {
        let (weights, shape, before) =
            (weights.into(), self.connection.shape(), self.present.time_ms);
        ensure!(self.stage != Stage::Closed, "the monitor is closed");
        let just_continued = self.stage == Stage::New
            && self.recorder.as_ref().is_some_and(|recorder| recorder.last_ms == Some(before));
        let advice = ". To go on from an earlier time, give that as start_ms";
        ensure!(
            time_ms >= before,
            "time runs backwards: {time_ms} ms comes after {before} ms{}",
            if just_continued { advice } else { "" }
        );
        ensure!(
            weights.shape() == shape,
            "the matrix has shape {:?}, expected the monitored shape {shape:?}",
            weights.shape()
        );
        self.start()?;
        let due = !self.idle_times().contains(&time_ms);
        let rewired = !weights.lie_on(&self.present.structure);
        let sorted =
            rewired.then(|| weights.capture(time_ms, Some(&self.present.structure))).transpose()?;
        if time_ms > self.current.time_ms {
            // Whatever needs the last weights refreshes first, and so would discard them.
            self.last = None;
        }
        match sorted {
            Some(present) => (self.present, self.fan_in) = (present, OnceLock::new()),
            None => weights.overwrite(&mut self.present.data)?,
        }
        self.present.time_ms = time_ms;
        if due { self.write() } else { Ok(()) }
    }

    /// [`observe`](Self::observe) if a snapshot is due, and else nothing: cheap at every step.
    pub fn record<'a, V: Weight<Sum = W>>(
        &mut self,
        time_ms: i64,
        weights: impl Into<Weights<'a, V, I>>,
    ) -> Result<()> {
        if self.idle_times().contains(&time_ms) { Ok(()) } else { self.observe(time_ms, weights) }
    }

    /// The times at which [`record`](Self::record) has nothing to do.
    pub(crate) fn idle_times(&self) -> Range<i64> {
        let now = self.present.time_ms;
        match (self.stage, self.interval_ms) {
            (Stage::New | Stage::Closed, _) => now..now,
            (_, Some(interval)) => now..(now - now % interval).saturating_add(interval),
            (_, None) => now..i64::MAX,
        }
    }

    /// Sets the seconds between snapshots. With -1, only `take_snapshot` writes any.
    pub fn set_update_time_interval_sec(&mut self, interval_sec: f64) -> Result<()> {
        self.interval_ms = interval_ms(interval_sec)?;
        Ok(())
    }

    /// Refreshes, writes the present weights unless that time is written, and returns the current
    /// snapshot. [`Snapshot::to_dense`] gives it CARLsim's form.
    pub fn take_snapshot(&mut self) -> Result<Snapshot<W, I>> {
        ensure!(self.stage != Stage::Closed, "the monitor is closed");
        self.write()?;
        Ok(self.refresh().clone())
    }

    /// Writes the present weights, unless the interval is -1, and closes the recording. The
    /// statistics still work. Dropping a monitor closes it too, but cannot report an error.
    pub fn close(&mut self) -> Result<()> {
        let written = if self.interval_ms.is_some() { self.write() } else { Ok(()) };
        (self.recorder, self.stage) = (None, Stage::Closed);
        written
    }

    /// The time of the current snapshot.
    pub fn get_time_ms_current_snapshot(&self) -> i64 {
        self.current.time_ms
    }

    /// The time of the last snapshot, or -1 if there is none.
    pub fn get_time_ms_last_snapshot(&self) -> i64 {
        self.last_ms
    }

    /// The difference of those two times.
    pub fn get_time_ms_since_last_snapshot(&self) -> i64 {
        self.current.time_ms.saturating_sub(self.get_time_ms_last_snapshot())
    }

    pub(super) fn refresh(&mut self) -> &Snapshot<W, I> {
        if self.present.time_ms > self.current.time_ms {
            self.last_ms = self.current.time_ms;
            self.last = Some(std::mem::replace(&mut self.current, self.present.clone()));
        }
        &self.current
    }

    fn start(&mut self) -> Result<()> {
        if self.stage == Stage::New && self.interval_ms.is_some() {
            self.write()?;
        }
        self.stage = Stage::Running;
        Ok(())
    }

    fn write(&mut self) -> Result<()> {
        let Snapshot { time_ms, structure, data } = &self.present;
        self.recorder.as_mut().map_or(Ok(()), |recorder| recorder.write(*time_ms, structure, data))
    }
}

impl<W: Real, I: Index> Drop for ConnectionMonitor<W, I> {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// Checks the connection against the first weights, and fills in what was not given.
fn complete<W: Real, I: Index>(
    given: Option<Connection>,
    first: &Snapshot<W, I>,
) -> Result<Connection> {
    let shape = first.structure.shape();
    let mut connection = given.unwrap_or_else(|| Connection::new(shape));
    for (end, group, size) in
        [("pre", &connection.pre, shape.0), ("post", &connection.post, shape.1)]
    {
        ensure!(
            group.size() == size,
            "the {end}synaptic grid {:?} has {} neurons, but the matrix has {size}",
            group.grid,
            group.size()
        );
    }
    let of_weights = || Some(first.extremes()).filter(|(min, max)| min <= max).unwrap_or_default();
    let (min, max) = connection.weight_range.unwrap_or_else(of_weights);
    ensure!(min <= max, "weight_range is ({min}, {max}), expected a minimum and then a maximum");
    // Rounded as the weights are, so that a weight clipped to a bound equals it.
    connection.weight_range = Some((W::from_f64(min).as_f64(), W::from_f64(max).as_f64()));
    Ok(connection)
}
