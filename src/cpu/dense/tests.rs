//! These tests run each way of computing a dense product, whatever the estimates would choose.

use ndarray::Array2;

use super::multiply::MatmulPlan;
use super::*;
use crate::cpu::Simd;
use crate::{Threads, bf16};

/// Quarters, whose sums are exact, of which one in `every` is kept.
fn quarters<W: Weight>(shape: (usize, usize), by_columns: bool, every: usize) -> Array2<W> {
    Array2::from_shape_fn(shape.set_f(by_columns), |(i, j)| {
        let hash = (i * 7919 + j + 1).pow(2) % 1009;
        W::from_f64(if hash % every == 0 { (hash / every % 9) as f64 / 4.0 - 1.0 } else { 0.0 })
    })
}

fn check<W: Weight>(cpu: Cpu<'_>, (rows, depth, columns): (usize, usize, usize), every: usize) {
    for (right_flipped, out_flipped) in [(false, false), (false, true), (true, false), (true, true)]
    {
        let mut left = quarters::<W>((rows, depth), out_flipped, every);
        let mut right = quarters::<W>((depth, columns), right_flipped, 1);
        left.column_mut(depth / 2).fill(W::zero());
        let exact = left.mapv(W::as_f64).dot(&right.mapv(W::as_f64));
        right.row_mut(depth / 2).fill(W::nan()); // Only zeros meet these.
        let start = quarters::<W>((rows, columns), out_flipped, 1);
        let (x, what) = (Operand::values(cpu, left.view()), (cpu, right_flipped, out_flipped));

        for (lists, write) in [true, false].map(|l| [(l, Write::Over), (l, Write::Add)]).concat() {
            let (plan, mut out) = (MatmulPlan { lists, cycles: 1e9 }, start.clone());
            multiply(cpu, plan, &Left::of(cpu, lists, &[&x]), right.view(), out.view_mut(), write);
            let kept = start.mapv(|w| if write == Write::Add { w.as_f64() } else { 0.0 });
            assert_eq!(out, (kept + &exact).mapv(W::from_f64), "{what:?} {lists}");
        }
        let gate = quarters::<W>((rows, columns), false, every);
        let wanted = Lists::of(cpu, &[&Operand::values(cpu, gate.view())]).transposed(columns);
        for wanted in [None, Some(&wanted)] {
            let mut out = start.clone();
            dots(cpu, 1e9, &PaddedRows::of(cpu, &[&x]), right.t(), wanted, out.view_mut());
            let kept = gate.mapv(|g| f64::from(wanted.is_none() || g != W::zero()));
            assert_eq!(out, (kept * &exact).mapv(W::from_f64), "{what:?}");
        }
    }
}

#[test]
fn every_way_is_exact_and_lets_no_zero_meet_a_nan() {
    let threads = [1, 3].map(|count| Threads::new(count).unwrap());
    for (simd, threads) in Simd::available().flat_map(|s| threads.iter().map(move |t| (s, t))) {
        let cpu = Cpu { simd, ..Cpu::new(threads).unwrap() };
        for (shape, every) in [
            ((1, 1, 1), 1),
            ((2, 40, 2100), 2),
            ((3, 200, 83), 60),
            ((67, 21, 20), 1),
            ((70, 9, 131), 90),
        ] {
            check::<f32>(cpu, shape, every);
        }
        check::<f64>(cpu, (5, 33, 70), 2);
        check::<bf16>(cpu, (9, 33, 70), 2);
    }
}

#[test]
fn a_silent_input_gains_nothing_from_an_infinite_cotangent() {
    let cpu = Cpu::new(Threads::serial()).unwrap();
    let x = Array2::from_shape_fn((1, 100), |(_, input)| input > 0);
    for (by_input, number) in [(true, 2.0), (false, 2.0), (false, f32::INFINITY)] {
        let (y, mut total) = (Array2::from_elem((1, 30), number), [0.0; 3000]);
        accumulate(cpu, by_input, &[(Operand::events(cpu, x.view()), y.view())], &mut total);
        let is_silent = |slot| if by_input { slot < 30 } else { slot % 100 == 0 };
        assert_eq!(total, std::array::from_fn(|slot| if is_silent(slot) { 0.0 } else { number }));
    }
}
