//! What `spikemat info` tells of a matrix.

use serde_json::{Value, json};

use crate::Weight;

/// Statistics of the finite values of one state, and some counts.
pub(crate) fn of<W: Weight>(values: &[W]) -> Value {
    let finite = || values.iter().map(|value| value.as_f64()).filter(|value| value.is_finite());
    let (count, sum) = finite().fold((0, 0.0), |(count, sum), value| (count + 1, sum + value));
    let mean = (count > 0).then(|| sum / count as f64);
    let squares = |mean: f64| finite().map(|value| (value - mean).powi(2)).sum::<f64>();
    json!({
        "min": finite().reduce(f64::min),
        "mean": mean,
        "max": finite().reduce(f64::max),
        "std": mean.map(|mean| (squares(mean) / count as f64).sqrt()),
        "sum": sum,
        "zero": finite().filter(|&value| value == 0.0).count(),
        "negative": finite().filter(|&value| value < 0.0).count(),
        "not_finite": values.len() - count,
    })
}
