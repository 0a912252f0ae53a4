//! These tests compare every plan with plain loops, on each instruction set and several threads.

#[cfg(feature = "xla")]
mod delays;
#[cfg(feature = "xla")]
mod rules;
mod threads;

use std::sync::LazyLock;

use ndarray::{Array2, ShapeBuilder, s};
use proptest::prelude::*;
use proptest::sample::select;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Rng;

use super::job::ProductJob;
use super::plan::{Operator, Plan, for_each_candidate};
use super::*;
use crate::route::{Groups, Route};
use crate::{Index, Weight, bf16};

static THREADS: LazyLock<[Threads; 3]> =
    LazyLock::new(|| [1, 2, 5].map(|count| Threads::new(count).unwrap()));

/// With a grain so fine that small cases are split among the threads too.
fn cpus() -> impl Iterator<Item = Cpu<'static>> {
    Simd::available().flat_map(|simd| {
        THREADS.iter().map(move |threads| Cpu { threads: threads.team(), simd, grain: 20.0 })
    })
}

fn candidates<'a, W: Weight, I: Copy>(
    cpu: Cpu<'_>,
    route: Route<&'a [I]>,
    x: &Operand<'_, W>,
    operator: Operator,
) -> Vec<Plan<'a, I>> {
    let mut plans = Vec::new();
    for_each_candidate(cpu, route, x, operator, |plan| plans.push(plan));
    plans
}

#[derive(Debug, Default)]
struct Case {
    inputs: usize,
    outputs: usize,
    entries: usize,
    samples: usize,
    active: f64,
    events: bool,
    interleaved: bool,
    seed: u64,
}

fn cases() -> impl Strategy<Value = Case> {
    let size = || select(&[0, 1, 2, 7, 15, 16, 17, 33, 63, 64, 65, 130][..]);
    let entries = prop_oneof![size(), 300..1300usize];
    let samples = select(&[0, 1, 1, 1, 2, 3, 8, 15, 16, 17, 33, 64, 67][..]);
    let active = select(&[0.0, 0.03, 0.3, 1.0][..]);
    (size(), size(), entries, samples, active, any::<(bool, bool, u64)>()).prop_map(
        |(inputs, outputs, entries, samples, active, (events, interleaved, seed))| Case {
            inputs,
            outputs,
            entries,
            samples,
            active,
            events,
            interleaved,
            seed,
        },
    )
}

/// Quarters, whose sums and products are exact in any order.
fn quarter<W: Weight>(rng: &mut Rng) -> W {
    W::from_f64(f64::from(rng.random_range(-4..=4)) / 4.0)
}

impl Case {
    fn batch<W: Weight>(&self, rng: &mut Rng, neurons: usize, active: f64) -> Array2<W> {
        let mut element = || if rng.random_bool(active) { quarter(rng) } else { W::zero() };
        Array2::from_shape_simple_fn((self.samples, neurons).set_f(self.interleaved), &mut element)
    }

    fn operand<'a, W: Weight>(&self, cpu: Cpu<'_>, x: &'a Array2<W>) -> Operand<'a, W> {
        if self.events {
            Operand::events(cpu, x.mapv(W::as_f64).view())
        } else {
            Operand::values(cpu, x.view())
        }
    }

    fn signal<W: Weight>(&self, x: W) -> f64 {
        if self.events { f64::from(x > W::zero()) } else { x.as_f64() }
    }
}

/// Random synapses along one route, and the `(input, output, slot)` of those in range.
fn sparse<I: Index>(case: &Case, rng: &mut Rng, kind: usize) -> (Route<Vec<I>>, Vec<[usize; 3]>) {
    let Case { inputs, outputs, entries, .. } = *case;
    let mut indices = |limit: usize| -> Vec<usize> {
        let padding = [limit, limit + 64, I::MAX, usize::MAX];
        let mut index = || match limit > 0 && rng.random_bool(0.95) {
            // Squaring gives hubs, duplicates and empty groups.
            true => (rng.random::<f64>().powi(2) * limit as f64) as usize,
            false => padding[rng.random_range(0..4)],
        };
        (0..entries).map(|_| index()).collect()
    };
    let mut pairs: Vec<_> = indices(inputs).into_iter().zip(indices(outputs)).collect();
    match kind {
        0 | 1 => pairs.sort_by_key(|pair| pair.0),
        2 => pairs.sort_by_key(|pair| pair.1),
        _ => {}
    }
    let (from, to): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
    let slots: Vec<_> =
        (0..entries).map(|entry| if kind == 1 { entries - 1 - entry } else { entry }).collect();
    let minus_one = bytemuck::pod_read_unaligned(&[0xff; 8][..size_of::<I>()]);
    let array = |values: &[usize]| {
        values.iter().map(|&v| if v > I::MAX { minus_one } else { I::from_usize(v) }).collect()
    };
    let groups = |sorted: &[usize], count: usize, others: &[usize]| {
        let indptr: Vec<_> =
            (0..=count).map(|group| sorted.partition_point(|&k| k < group)).collect();
        Groups { indices: array(others), indptr: array(&indptr) }
    };
    let route = match kind {
        0 => Route::Push(groups(&from, inputs, &to)),
        1 => Route::Indexed(groups(&from, inputs, &to), array(&slots)),
        2 => Route::Pull(groups(&to, outputs, &from)),
        _ => Route::List { inputs: array(&from), outputs: array(&to) },
    };
    let all = (0..entries).map(|entry| [from[entry], to[entry], slots[entry]]);
    (route, all.filter(|&[input, output, _]| input < inputs && output < outputs).collect())
}

fn dense<I>(case: &Case, by_input: bool) -> (Route<Vec<I>>, Vec<[usize; 3]>) {
    let pairs = ndarray::indices((case.inputs, case.outputs)).into_iter();
    let slot = |i, o| if by_input { i * case.outputs + o } else { o * case.inputs + i };
    (Route::Dense { by_input }, pairs.map(|(i, o)| [i, o, slot(i, o)]).collect())
}

fn check<W: Weight, I: Index>(case: &Case, kind: usize) {
    let rng = &mut Rng::seed_from_u64(case.seed);
    let (owned, real) =
        if kind < 4 { sparse::<I>(case, rng, kind) } else { dense(case, kind == 4) };
    let route = owned.map(Vec::as_slice);
    let (x, y) =
        (case.batch::<W>(rng, case.inputs, case.active), case.batch::<W>(rng, case.outputs, 0.8));
    let count = if kind < 4 { case.entries } else { real.len() };
    let shared = (kind < 4 && rng.random_bool(0.2)).then(|| quarter::<W>(rng));
    let data: Vec<W> = (0..count).map(|_| shared.unwrap_or_else(|| quarter(rng))).collect();
    let weights = shared.map_or(SlotWeights::Each(&data), SlotWeights::Same);

    let (mut sums, mut gradient) = (Array2::<f64>::zeros(y.dim()), vec![0.0; count]);
    let mut gathered = Array2::<f64>::zeros(x.dim());
    let (mut updated, bounds) = (data.clone(), [-0.5, 0.75]);
    for &[input, output, slot] in &real {
        for sample in 0..case.samples {
            let signal = case.signal(x[(sample, input)]);
            sums[(sample, output)] += signal * data[slot].as_f64();
            gradient[slot] += signal * y[(sample, output)].as_f64();
            if signal != 0.0 {
                gathered[(sample, input)] += data[slot].as_f64() * y[(sample, output)].as_f64();
            }
            if sample == 0 && signal != 0.0 {
                let moved = data[slot].as_f64() + y[(0, output)].as_f64();
                updated[slot] = W::from_f64(moved.clamp(bounds[0], bounds[1]));
            }
        }
    }

    for cpu in cpus() {
        let operand = case.operand(cpu, &x);
        let expect_product = |what: &dyn std::fmt::Debug, run: &dyn Fn(&mut Array2<W>)| {
            let mut out = Array2::from_elem(y.dim().set_f(case.interleaved), W::nan());
            run(&mut out);
            assert_eq!(out, sums.mapv(W::from_f64), "{cpu:?} {what:?}");
        };
        expect_product(&"chosen", &|out| product(cpu, route, weights, &operand, out.view_mut()));
        for plan in candidates(cpu, route, &operand, Operator::Product) {
            expect_product(&plan, &|out| {
                product::follow(ProductJob { cpu, plan, weights, x: &operand }, out.view_mut())
            });
        }
        for plan in candidates(cpu, route, &operand, Operator::PerSynapse) {
            let mut out = vec![W::Sum::default(); count];
            sampled::follow(cpu, plan, &operand, y.view(), &mut out);
            assert_eq!(
                out.into_iter().map(Weight::as_f64).collect::<Vec<_>>(),
                gradient,
                "{cpu:?} {plan:?}"
            );
        }
        let mut total = data.clone();
        sampled::accumulate(cpu, route, &[(case.operand(cpu, &x), y.view())], &mut total);
        let added = data.iter().zip(&gradient).map(|(w, term)| W::from_f64(w.as_f64() + term));
        assert_eq!(total, added.collect::<Vec<_>>(), "{cpu:?}");
        let reverse = match route {
            Route::Push(groups) => Some(Route::Pull(groups)),
            Route::Pull(groups) => Some(Route::Push(groups)),
            Route::List { inputs, outputs } => {
                Some(Route::List { inputs: outputs, outputs: inputs })
            }
            _ => None,
        };
        if let Some(reverse) = reverse {
            let (mut either, batches) = (data.clone(), [(case.operand(cpu, &x), y.view())]);
            sampled::accumulate_from_either(cpu, [route, reverse], &batches, &mut either);
            assert_eq!(either, total, "{cpu:?}");
        }

        let expect_gathered = |what: &dyn std::fmt::Debug, run: &dyn Fn(&mut Array2<W>)| {
            let mut out = Array2::from_elem(x.dim().set_f(case.interleaved), W::nan());
            run(&mut out);
            out.zip_mut_with(&x, |sum, &x| {
                *sum = if case.signal(x) == 0.0 { W::zero() } else { *sum }
            });
            assert_eq!(out, gathered.mapv(W::from_f64), "{cpu:?} {what:?}");
        };
        let reverse = match route {
            Route::Push(groups) => Some(Route::Pull(groups)),
            Route::Pull(groups) => Some(Route::Push(groups)),
            Route::List { inputs, outputs } => {
                Some(Route::List { inputs: outputs, outputs: inputs })
            }
            Route::Dense { by_input } => Some(Route::Dense { by_input: !by_input }),
            _ => None,
        };
        if let Some(reverse) = reverse.filter(|_| !x.is_empty()) {
            expect_gathered(&"chosen", &|out| {
                gated::gated(cpu, [route, reverse], weights, &operand, y.view(), out.view_mut())
            });
        }
        let values = Operand::values(cpu, y.view());
        for plan in candidates(cpu, route, &operand, Operator::Gather { from: case.outputs }) {
            expect_gathered(&plan, &|out| {
                let job = ProductJob { cpu, plan, weights, x: &values };
                gated::follow(job, &operand, out.view_mut())
            });
        }
        if case.samples > 0 {
            let (mut out, trace) = (data.clone(), y.row(0).to_vec());
            update(cpu, route, &mut out, &operand.sample(0), &trace, bounds.map(W::from_f64));
            assert_eq!(out, updated, "{cpu:?}");
        }
    }
}

/// A copy of an array that ends at a page which may not be touched, and follows another.
#[cfg(unix)]
fn guarded<T: bytemuck::Pod>(values: &[T], at_end: bool) -> (memmap2::MmapMut, &'static mut [T]) {
    const PAGE: usize = 1 << 16;
    let inner = size_of_val(values).next_multiple_of(PAGE);
    let mut map = memmap2::MmapMut::map_anon(inner + 2 * PAGE).unwrap();
    // SAFETY: all three parts lie within the map, which the caller keeps while it uses the slice.
    unsafe {
        let start = map.as_mut_ptr();
        for guard in [start, start.add(PAGE + inner)] {
            assert_eq!(libc::mprotect(guard.cast(), PAGE, libc::PROT_NONE), 0);
        }
        let first = start.add(PAGE + if at_end { inner - size_of_val(values) } else { 0 });
        let copy = std::slice::from_raw_parts_mut(first.cast(), values.len());
        copy.copy_from_slice(values);
        (map, copy)
    }
}

proptest! {
    #![proptest_config(crate::tests::seeded(96))]

    #[test]
    fn kernels_equal_plain_loops_in_f32(case in cases(), kind in 0..6usize) {
        check::<f32, i32>(&case, kind);
    }

    #[test]
    fn kernels_equal_plain_loops_in_other_types(case in cases(), kind in 0..6usize, wide: bool) {
        if wide { check::<f64, i64>(&case, kind) } else { check::<bf16, i32>(&case, kind) }
    }

    #[test]
    #[cfg(unix)]
    fn garbage_indices_stay_between_guard_pages(case in cases(), kind in 0..4usize, at_end: bool) {
        let rng = &mut Rng::seed_from_u64(case.seed);
        let spoil = |array: &Vec<i32>| {
            let (rng, reach) = (&mut Rng::seed_from_u64(case.seed ^ array.len() as u64), 3 + case.entries as i32);
            let mut garbage = |valid| [valid, valid, rng.random(), rng.random_range(-3..reach)][rng.random_range(0..4)];
            guarded(&array.iter().map(|&valid| garbage(valid)).collect::<Vec<i32>>(), at_end)
        };
        let arrays = sparse::<i32>(&case, rng, kind).0.map(spoil);
        let route = arrays.map(|array| &*array.1);
        let values = |length| guarded(&vec![1f32; length], at_end);
        let (weights, trace, y) = (values(case.entries), values(case.outputs), values(case.samples * case.outputs));
        let mut y = ndarray::ArrayViewMut2::from_shape((case.samples, case.outputs).set_f(case.interleaved), y.1).unwrap();
        let x = case.batch::<f32>(rng, case.inputs, case.active);
        for cpu in cpus() {
            let operand = case.operand(cpu, &x);
            for plan in candidates(cpu, route, &operand, Operator::Product) {
                product::follow(ProductJob { cpu, plan, weights: SlotWeights::Each(weights.1), x: &operand }, y.view_mut());
                prop_assert!(y.iter().all(|sum| sum.is_finite()));
            }
            y.fill(0.0);
            let (cotangent, mut gathered) = (y.to_owned(), x.clone());
            let values = Operand::values(cpu, cotangent.view());
            for plan in candidates(cpu, route, &operand, Operator::Gather { from: case.outputs }) {
                gated::follow(ProductJob { cpu, plan, weights: SlotWeights::Each(weights.1), x: &values }, &operand, gathered.view_mut());
                prop_assert!(gathered.iter().all(|&sum| sum == 0.0));
            }
            for plan in candidates(cpu, route, &operand, Operator::PerSynapse) {
                sampled::follow(cpu, plan, &operand, y.view(), weights.1);
            }
            if case.samples > 0 {
                update(cpu, route, weights.1, &operand.sample(0), trace.1, [0.0, 1.0]);
            }
            prop_assert!(weights.1.iter().all(|&weight| weight == 1.0));
        }
    }
}

#[test]
fn every_matrix_type_takes_strided_views_in_both_directions() {
    use crate::matrix::{
        ComplexMatrix, ConnectionMatrix, DenseMatrix, DynamicMatrix, SparseMatrix,
    };

    fn check(mut matrix: impl ConnectionMatrix<f32> + Plasticity<f32> + Products<f32>) {
        let (dense, threads) = (ndarray::array![[1f32, 0.0, 2.0], [0.0, 0.0, 4.0]], &THREADS[1]);
        let all = Array2::from_shape_fn((20, 6), |(i, j)| ((3 * i + j) % 5) as f32 - 1.0);
        for (direction, x, dense) in [
            (Direction::Forward, all.slice(s![..;-1, ..;3]), dense.view()),
            (Direction::Backward, all.slice(s![..;2, ..;-2]), dense.t()),
        ] {
            assert_eq!(matrix.product(direction, &x, threads).unwrap(), x.dot(&dense));
            let mut wide = Array2::zeros((x.nrows(), 2 * dense.ncols()));
            let mut out = wide.slice_mut(s![.., ..;-2]);
            matrix.event_product_into(direction, &x, &mut out, threads).unwrap();
            assert_eq!(out, x.mapv(|x| f32::from(x > 0.0)).dot(&dense));
            let error = matrix.event_product(direction, &all, threads).unwrap_err();
            assert!(error.to_string().starts_with("the operand has 6 neurons, expected"));
        }
        matrix.update_on_post(&[0, 0, 1], &[1.0, 2.0], [0.0, 5.0], threads).unwrap();
        assert!(matrix.update_on_pre(&[true], &[1.0; 3], [0.0, 5.0], threads).is_err());
        assert_eq!(
            [(0, 0), (0, 2), (1, 2)].map(|(i, j)| matrix.get(i, j).unwrap()),
            [1.0, 3.0, 5.0]
        );
    }
    let sparse = SparseMatrix::from_coo((2, 3), &[0, 0, 1], &[0, 2, 2], &[1f32, 2.0, 4.0]).unwrap();
    check(sparse.clone());
    check(sparse.clone().with_column_access().unwrap());
    check(ComplexMatrix::from_sparse(sparse.clone(), 2).unwrap());
    check(DynamicMatrix::from_sparse(sparse, 1).unwrap());
    check(DenseMatrix::new(ndarray::array![[1.0, 0.0, 2.0], [0.0, 0.0, 4.0]]));
}
