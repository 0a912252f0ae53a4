//! What `spikemat info` tells of a matrix.

use serde::Serialize;

use crate::matrix::memory;
use crate::{Index, Result, Weight};

/// How many synapses the neurons on one side have.
#[derive(Serialize)]
pub(crate) struct Degrees {
    min: Option<usize>,
    mean: Option<f64>,
    max: Option<usize>,
    /// How many neurons have none.
    unconnected: usize,
}

impl Degrees {
    fn of(degrees: impl ExactSizeIterator<Item = usize> + Clone) -> Self {
        let (neurons, synapses) = (degrees.len(), degrees.clone().sum::<usize>());
        Self {
            min: degrees.clone().min(),
            mean: (neurons > 0).then(|| synapses as f64 / neurons as f64),
            max: degrees.clone().max(),
            unconnected: degrees.filter(|&degree| degree == 0).count(),
        }
    }

    /// The out-degrees and the in-degrees of valid compressed rows.
    pub fn both<I: Index>(indptr: &[I], indices: &[I], columns: usize) -> Result<[Self; 2]> {
        let mut incoming = memory::zeros::<usize>(columns)?;
        for column in indices {
            incoming[column.as_usize()] += 1;
        }
        let outgoing = indptr.windows(2).map(|ends| ends[1].as_usize() - ends[0].as_usize());
        Ok([Self::of(outgoing), Self::of(incoming.iter().copied())])
    }
}

/// Statistics of the finite values of one state, and some counts.
#[derive(Serialize)]
pub(crate) struct Values {
    min: Option<f64>,
    mean: Option<f64>,
    max: Option<f64>,
    std: Option<f64>,
    sum: f64,
    zero: usize,
    negative: usize,
    not_finite: usize,
}

impl Values {
    pub fn of<W: Weight>(values: &[W]) -> Self {
        let finite = || values.iter().map(|value| value.as_f64()).filter(|value| value.is_finite());
        let (count, sum) = finite().fold((0, 0.0), |(count, sum), value| (count + 1, sum + value));
        let mean = (count > 0).then(|| sum / count as f64);
        let squares = |mean: f64| finite().map(|value| (value - mean).powi(2)).sum::<f64>();
        Self {
            min: finite().reduce(f64::min),
            mean,
            max: finite().reduce(f64::max),
            std: mean.map(|mean| (squares(mean) / count as f64).sqrt()),
            sum,
            zero: finite().filter(|&value| value == 0.0).count(),
            negative: finite().filter(|&value| value < 0.0).count(),
            not_finite: values.len() - count,
        }
    }
}
