//! These tests check the quantile against the distribution, and the estimates against the quantile.

use super::*;
use crate::Threads;
use crate::cpu::Simd;
use crate::cpu::simd::Portable;

#[rustfmt::skip]
const MEANS: [f64; 18] = [
    0.0, 1e-6, 0.3, 2.0, 7.7, 11.999_99, 12.0, 15.999_99, 13.1, 22.9, 31.999_999_9, 32.0,
    47.3, 300.5, 9_999.9, 250_000.1, 3_999_999.0, 4.2e6,
];

#[test]
fn the_count_changes_where_a_tail_lies() {
    for mean in MEANS.into_iter().filter(|mean| (1e-9..1e4).contains(mean)) {
        let mut tail = 0.0;
        for k in (1..(mean + 9.0 * mean.sqrt() + 30.0) as u32).rev().map(f64::from) {
            tail += (k * mean.ln() - mean - libm::lgamma(k + 1.0)).exp() * 2f64.powi(32);
            // This is 2³²·P(X ≥ k). The words next but one to it must fall on their own sides.
            if (2.0..f64::from(u32::MAX - 1)).contains(&tail) {
                let [more, fewer] =
                    [tail - 1.25, tail + 1.25].map(|word| quantile(mean, word as u32));
                assert!(more >= k && fewer < k, "{mean}: {more} and {fewer} around {k}");
            }
        }
    }
    assert!(quantile::tails(SUMMED - 1e-9).count() < quantile::TAILS);
}

#[test]
fn an_estimate_holds_for_every_low_half_and_is_seldom_unsure() {
    let (highs, simd) = (Vec::from_iter(0..=u16::MAX), Simd::chosen().unwrap());
    let extra = (0..if cfg!(debug_assertions) { 0 } else { 2000 }).map(|k| 1.008f64.powi(k) * 0.5);
    for mean in MEANS.into_iter().chain(extra) {
        let (table, mut unsure) = ((mean < SUMMED).then(|| TailTable::new(mean)), 0);
        for highs in highs.as_chunks::<LANES>().0 {
            let (mut estimated, mut looked_up) = ([0; LANES], [UNSURE; LANES]);
            let (means, mut beside_small) = ([mean as f32; LANES], [0; LANES]);
            let methods = Methods::of(&means);
            vectorized!(simd, |isa| methods.estimate(isa, &means, highs, &mut estimated));
            Methods::of(&[0.0, means[0]]).estimate(Portable, &means, highs, &mut beside_small);
            if let Some(table) = &table {
                estimate::by_table(table.reached(0), highs, &mut looked_up);
            }
            unsure += estimated.iter().filter(|&&count| count == UNSURE).count();
            // Counts fall as words rise, so only the ends of a run of equal ones can be wrong.
            for counts in [estimated, beside_small, looked_up] {
                for l in (0..LANES).filter(|&l| counts[l] != UNSURE) {
                    for (beside, low) in [(l.wrapping_sub(1), 0), (l + 1, 0xffff)] {
                        if counts.get(beside) != Some(&counts[l]) {
                            let word = u32::from(highs[l]) << 16 | low;
                            assert_eq!(
                                quantile(mean, word),
                                f64::from(counts[l]),
                                "{mean}, {word}"
                            );
                        }
                    }
                }
            }
        }
        assert!(mean > 1000.0 || unsure < highs.len() / 40, "{unsure} are unsure for {mean}");
    }
}

#[test]
fn every_instruction_set_gives_each_count_the_quantile_of_its_own_mean() {
    let (key, wrong) = ([7, 11], [-1e-300, f64::NAN, f64::INFINITY, 1e300]);
    let all = Vec::from_iter(MEANS.into_iter().chain(wrong).cycle().take(3 * BLOCK + 5));
    let word = |k: usize| {
        let low = threefry(key, [k as u32, 1])[0] & 0xffff;
        u32::from(high_halves(key, k / BLOCK)[k % BLOCK]) << 16 | low
    };
    let words = Vec::from_iter((0..all.len()).map(word));
    for simd in Simd::available() {
        let cpu = Cpu { simd, ..Cpu::new(Threads::serial()).unwrap() };
        for means in all[..22].chunks(1).chain([&all[..]]) {
            let mut got = vec![0i64; all.len()];
            counts(cpu, key, Means::Double(means), &mut got);
            let pairs = means.iter().cycle().zip(&words);
            let expected = pairs.map(|(&mean, &word)| i64::of_quantile(quantile(mean, word)));
            assert_eq!(got, Vec::from_iter(expected), "{simd:?}, {}", means[0]);
        }
    }
}
