//! This module finds the Poisson count for a mean and a random word, in double precision.
//!
//! The word `b` stands for the chance `u = (b + ½)/2³²`, and the count is the number of upper tails
//! `P(X > k)` that exceed `u`. `python/spikemat/_ops/counts.py` does the same in XLA's operations.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

use crate::cpu::drawing::normal_sizes;

/// Below this mean the tails are summed, and from it on the count comes from [`SERIES`].
pub(crate) const SUMMED: f64 = 32.0;
/// For those means, fewer tails than this exceed the least `u`.
pub(crate) const TAILS: usize = 75;

/// The Cornish-Fisher expansion of the quantile. With `z` the normal number that is exceeded with
/// the chance `u`, the count is the whole part of `mean + √mean·z + Σ pₙ(z)/√meanⁿ`.
///
/// Row `n` has the coefficients of `pₙ`: of `1, z², z⁴, …` if `n` is even, and else of `z, z³, …`.
/// They follow from the cumulants `mean - Bᵣ/r`, with `Bᵣ` a Bernoulli number. These rows leave
/// each probability right to 2⁻³⁴.
pub(crate) const SERIES: [&[f64]; 12] = [
    &[0.3333333333333, 0.1666666666667],
    &[-0.02777777777778, -0.01388888888889],
    &[-0.01975308641975, 0.008641975308642, 0.003703703703704],
    &[0.01725823045267, -0.00352366255144, -0.001331018518519],
    &[-0.0006270821085636, -0.01271066039585, 0.001653439153439, 0.0005584950029394],
    &[0.001870271027936, 0.009008552294946, -0.0008460045969691, -0.0002580513300999],
    &[
        0.001570027797737,
        -0.002850973646584,
        -0.006325037559605,
        0.0004587715287304,
        0.000127376053302,
    ],
    &[
        -0.004270618762369,
        0.00331203415278,
        0.004434182107271,
        -0.0002592788640805,
        -6.598050961818e-05,
    ],
    &[
        0.0001818274843051,
        0.007119571128055,
        -0.003338811179776,
        -0.003110594256447,
        0.0001510991101088,
        3.545877482777e-05,
    ],
    &[
        -0.0009433901969181,
        -0.009440996594133,
        0.003093751085057,
        0.002184505322252,
        -9.015553057123e-05,
        -1.961697597443e-05,
    ],
    &[
        -0.0006723570576566,
        0.002486626646644,
        0.01096016797844,
        -0.002714770745886,
        -0.001535771860674,
        5.480333590251e-05,
        1.111050318488e-05,
    ],
    &[
        0.003084294033033,
        -0.004683621197404,
        -0.0116703662802,
        0.002294802390607,
        0.001080673461209,
        -3.381849393639e-05,
        -6.41582959177e-06,
    ],
];

const WORDS: f64 = (1u64 << 32) as f64;

/// `2³²·P(X > k)` for `k = 0, 1, …`, for as long as it matters. The mean is below [`SUMMED`].
pub(super) fn tails(mean: f64) -> impl Iterator<Item = f64> {
    let start = (WORDS * libm::exp(-mean), WORDS);
    let all = (1..=TAILS).scan(start, move |(chance, tail), next| {
        *tail -= *chance;
        *chance *= mean / next as f64;
        Some(*tail)
    });
    all.take_while(|&tail| tail > 0.5)
}

/// The count, or NaN for a mean that is negative or not finite.
pub(super) fn quantile(mean: f64, word: u32) -> f64 {
    match mean {
        0.0..SUMMED => tails(mean).take_while(|&tail| tail > f64::from(word) + 0.5).count() as f64,
        SUMMED..f64::INFINITY => {
            let (z, deviation) = (normal(word), mean.sqrt());
            // The mean's whole part is kept apart, or a large one would round the rest away.
            let whole = mean.floor();
            whole + (mean - whole + deviation * z + series(&SERIES, z, 1.0 / deviation)).floor()
        }
        _ => f64::NAN,
    }
}

/// `Σ pₙ(z)·stepⁿ` for the first `rows` of [`SERIES`].
#[inline(always)]
pub(super) fn series<T: crate::Real>(rows: &[&[f64]], z: T, step: T) -> T {
    let mut sum = T::zero();
    for (n, row) in rows.iter().enumerate().rev() {
        let mut even = T::from_f64(row[row.len() - 1]);
        for &coefficient in row[..row.len() - 1].iter().rev() {
            even = even * (z * z) + T::from_f64(coefficient);
        }
        let term = if n % 2 == 0 { even } else { even * z };
        sum = if n + 1 == rows.len() { term } else { sum * step + term };
    }
    sum
}

/// The normal number that is exceeded with the chance that `word` stands for.
fn normal(word: u32) -> f64 {
    let chance = (f64::from(word.min(!word)) + 0.5) / WORDS;
    let rough = f64::from(normal_sizes([(WORDS * chance) as f32; _])[0]);
    // One step of Halley's method triples the digits.
    let density = libm::exp(-0.5 * rough * rough) / TAU.sqrt();
    let step = (0.5 * libm::erfc(rough * FRAC_1_SQRT_2) - chance) / density;
    let size = rough + step / (1.0 - 0.5 * rough * step);
    if word < 1 << 31 { size } else { -size }
}
