//! This module has numbers of twice the precision of an `f64`, as the sum of two (Dekker, 1971).

use std::ops::{Add, Mul};

use super::value::{Machine, Value};

/// `high + low`, where `low` is too small to change `high`.
#[derive(Clone, Copy)]
pub(super) struct Pair<M: Machine> {
    pub(super) high: Value<M, f64>,
    pub(super) low: Value<M, f64>,
}

impl<M: Machine> Pair<M> {
    #[inline(always)]
    pub(super) fn constant([high, low]: [f64; 2]) -> Self {
        Self { high: Value::of(high), low: Value::of(low) }
    }

    /// `a + b`, exactly.
    #[inline(always)]
    pub(super) fn sum(a: Value<M, f64>, b: Value<M, f64>) -> Self {
        let high = a + b;
        let of_b = high - a;
        Self { high, low: (a - (high - of_b)) + (b - of_b) }
    }

    /// `a·b`, exactly.
    #[inline(always)]
    pub(super) fn product(a: Value<M, f64>, b: Value<M, f64>) -> Self {
        let high = a * b;
        Self { high, low: a.mul_add(b, -high) }
    }

    /// Adds a `term` that is about as small as `low`.
    #[inline(always)]
    fn corrected(self, term: Value<M, f64>) -> Self {
        let low = self.low + term;
        let high = self.high + low;
        Self { high, low: low - (high - self.high) }
    }
}

impl<M: Machine> Add for Pair<M> {
    type Output = Self;
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self::sum(self.high, other.high).corrected(self.low + other.low)
    }
}

impl<M: Machine> Add<Value<M, f64>> for Pair<M> {
    type Output = Self;
    #[inline(always)]
    fn add(self, other: Value<M, f64>) -> Self {
        Self::sum(self.high, other).corrected(self.low)
    }
}

impl<M: Machine> Mul for Pair<M> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let crossed = self.high * other.low + self.low * other.high;
        Self::product(self.high, other.high).corrected(crossed)
    }
}

impl<M: Machine> Mul<Value<M, f64>> for Pair<M> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, other: Value<M, f64>) -> Self {
        Self::product(self.high, other).corrected(self.low * other)
    }
}
