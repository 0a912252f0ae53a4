//! The product `y[sample, output] = Σ weight · x[sample, input]`.

use ndarray::ArrayViewMut2;

use super::job::Job;
use super::plan::{self, MOST_LANES, Task};
use super::pull::pull;
use super::scatter::{scatter, scatter_samples};
use super::simd::WIDTH;
use super::source::{Masks, Single, Values};
use super::{Cpu, Operand, SlotWeights, dense};
use crate::route::Route;
use crate::{Index, Weight};

/// Overwrites `y` with the product.
pub(crate) fn product<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    route: Route<&[I]>,
    weights: SlotWeights<'_, W>,
    x: &Operand<'_, W>,
    y: ArrayViewMut2<'_, W>,
) {
    if let (Route::Dense { by_input }, SlotWeights::Each(weights)) = (route, weights) {
        dense::product(cpu, (weights, by_input), x, None, y);
    } else if let Some(plan) = plan::choose(cpu, route, x, Task::Product) {
        follow(Job { cpu, plan, weights, x }, y);
    }
}

/// [`product`] by the job's plan.
pub(super) fn follow<W: Weight, I: Index>(job: Job<'_, '_, W, I>, y: ArrayViewMut2<'_, W>) {
    if y.is_empty() {
        return;
    }
    let job @ Job { plan, x, .. } =
        Job { cpu: job.cpu.for_result(y.len() * size_of::<W::Sum>()), ..job };
    let Route::Pull(groups) = plan.route else {
        return match (plan.lanes, x.values) {
            (false, _) => scatter_samples(job, y),
            (true, None) => job.by_tiles::<Masks<1>>(x, y, scatter),
            (true, Some(_)) => job.by_tiles::<Values<_>>(x, y, scatter),
        };
    };
    macro_rules! pull_as {
        ($Source:ty) => {
            job.by_tiles::<$Source>(x, y, |job, tile, y| pull(job, groups, tile, y))
        };
    }
    match (plan.lanes, x.values, x.samples.min(MOST_LANES).div_ceil(WIDTH)) {
        (false, ..) => pull_as!(Single<_>),
        (true, Some(_), _) => pull_as!(Values<_>),
        (true, None, 1) => pull_as!(Masks<1>),
        (true, None, 2) => pull_as!(Masks<2>),
        (true, None, _) => pull_as!(Masks<4>),
    }
}
