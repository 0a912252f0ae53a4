//! What `spikemat info` tells of a matrix.

use serde::Serialize;

use crate::Weight;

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
