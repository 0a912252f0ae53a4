//! This module has a rule's operations, with JAX's names and with XLA's results in the edge cases.
//!
//! A boolean is an `i32` that is 0 or 1, and a 16-bit float is computed as an `f32`.

use bytemuck::{Pod, cast_slice, cast_slice_mut};
use num_traits::{AsPrimitive, PrimInt, WrappingAdd, WrappingMul, WrappingNeg, WrappingSub};

use super::functions::{self, Exponent};
use crate::cpu::Simd;
use crate::cpu::simd::vectorized;
use crate::{Weight, bf16, f16};

/// The most synapses in a chunk. A dozen registers then fit in the nearest cache.
pub(super) const LANES: usize = 256;

/// Computes a given number of a register's lanes from those of up to three other registers.
pub(super) type Operation = fn(Simd, usize, &mut [u64], [&[u64]; 3]);

#[inline(always)]
fn map<A: Pod, B: Pod, C: Pod, R: Pod>(
    count: usize,
    to: &mut [u64],
    [a, b, c]: [&[u64]; 3],
    function: impl Fn(A, B, C, R) -> R,
) {
    let (to, a) = (&mut cast_slice_mut(to)[..count], &cast_slice(a)[..count]);
    let (b, c) = (&cast_slice(b)[..count], &cast_slice(c)[..count]);
    for k in 0..count {
        to[k] = function(a[k], b[k], c[k], to[k]);
    }
}

/// The [`Operation`] that applies a function to each lane.
macro_rules! lanes {
    (|$a:ident: $A:ty| $body:expr) => {
        lanes!(|$a: $A, _b: $A| $body)
    };
    (|$a:ident: $A:ty, $b:ident: $B:ty| $body:expr) => {
        lanes!(|$a: $A, $b: $B, _c: $A| $body)
    };
    (|$a:ident: $A:ty, $b:ident: $B:ty, $c:ident: $C:ty| $body:expr) => {
        |simd, count, to, from| {
            vectorized!(simd, |_isa| map(
                count,
                to,
                from,
                #[inline(always)]
                |$a: $A, $b: $B, $c: $C, _| $body
            ))
        }
    };
}

/// As [`lanes`], for a function that has a `quick` form for the `usual` arguments.
macro_rules! mostly {
    (|$a:ident, $b:pat_param = $T:ty| if $usual:expr => $quick:expr, else $exact:expr) => {
        |simd, count, to, from| {
            let all_usual = vectorized!(simd, |_isa| {
                map(
                    count,
                    to,
                    from,
                    #[inline(always)]
                    |$a: $T, $b: $T, _: $T, _| $quick,
                );
                let pairs =
                    cast_slice::<_, $T>(from[0])[..count].iter().zip(cast_slice::<_, $T>(from[1]));
                pairs.fold(
                    true,
                    #[inline(always)]
                    |all, (&$a, &$b)| all & $usual,
                )
            });
            if !all_usual {
                map(
                    count,
                    to,
                    from,
                    |$a: $T, $b: $T, _: $T, quick| if $usual { quick } else { $exact },
                );
            }
        }
    };
}

/// The operation of this `name` on lanes of the type `kind`.
pub(super) fn find(name: &str, kind: &str) -> Option<Operation> {
    match kind {
        "f32" => single(name).or_else(|| float::<f32>(name)).or_else(|| any::<f32>(name)),
        "f64" => double(name).or_else(|| float::<f64>(name)).or_else(|| any::<f64>(name)),
        "i32" => integer::<i32>(name).or_else(|| any::<i32>(name)),
        "u32" => integer::<u32>(name).or_else(|| any::<u32>(name)),
        "i64" => integer::<i64>(name).or_else(|| any::<i64>(name)),
        _ => None,
    }
}

fn any<T>(name: &str) -> Option<Operation>
where
    T: Pod + PartialOrd + AsPrimitive<f32> + AsPrimitive<f64>,
    T: AsPrimitive<i32> + AsPrimitive<u32> + AsPrimitive<i64>,
{
    Some(match name {
        "spread" => |simd, _, to, from| {
            vectorized!(simd, |_isa| cast_slice_mut::<_, T>(to)[..LANES]
                .fill(cast_slice(from[0])[0]))
        },
        "eq" => lanes!(|a: T, b: T| i32::from(a == b)),
        "ne" => lanes!(|a: T, b: T| i32::from(a != b)),
        "lt" => lanes!(|a: T, b: T| i32::from(a < b)),
        "le" => lanes!(|a: T, b: T| i32::from(a <= b)),
        "select" => lanes!(|which: i32, no: T, yes: T| if which != 0 { yes } else { no }),
        "to_f32" => lanes!(|a: T| AsPrimitive::<f32>::as_(a)),
        "to_f64" => lanes!(|a: T| AsPrimitive::<f64>::as_(a)),
        "to_i32" => lanes!(|a: T| AsPrimitive::<i32>::as_(a)),
        "to_u32" => lanes!(|a: T| AsPrimitive::<u32>::as_(a)),
        "to_i64" => lanes!(|a: T| AsPrimitive::<i64>::as_(a)),
        _ => return None,
    })
}

/// Whether `a` may stand for the lesser of two numbers, among which -0 is less than 0.
#[inline(always)]
fn precedes<T: Exponent>(a: T, b: T) -> bool {
    (a < b) | (a == b) & a.is_sign_negative()
}

fn float<T: Exponent>(name: &str) -> Option<Operation> {
    Some(match name {
        "add" => lanes!(|a: T, b: T| a + b),
        "sub" => lanes!(|a: T, b: T| a - b),
        "mul" => lanes!(|a: T, b: T| a * b),
        "div" => lanes!(|a: T, b: T| a / b),
        "rem" => lanes!(|a: T, b: T| a % b),
        "max" => lanes!(|a: T, b: T| if precedes(b, a) | a.is_nan() { a } else { b }),
        "min" => lanes!(|a: T, b: T| if precedes(a, b) | a.is_nan() { a } else { b }),
        "neg" => lanes!(|a: T| -a),
        "abs" => lanes!(|a: T| a.abs()),
        "sign" => lanes!(|a: T| if a.abs() > T::zero() { T::one().copysign(a) } else { a }),
        "floor" => lanes!(|a: T| a.floor()),
        "ceil" => lanes!(|a: T| a.ceil()),
        "round" => lanes!(|a: T| a.round()),
        "round_even" => lanes!(|a: T| T::from_f64(a.as_f64().round_ties_even())),
        "sqrt" => lanes!(|a: T| a.sqrt()),
        "is_finite" => lanes!(|a: T| i32::from(a.is_finite())),
        "sin" => lanes!(|a: T| a.sin()),
        "cos" => lanes!(|a: T| a.cos()),
        "tan" => lanes!(|a: T| a.tan()),
        "atan2" => lanes!(|a: T, b: T| a.atan2(b)),
        "exp" => mostly!(|a, _ = T| if a < T::RANGE[1] => functions::exp(a), else a.exp()),
        "exp2" => mostly!(|a, _ = T| if a.abs() < T::RANGE[1] => functions::exp2(a), else a.exp2()),
        "expm1" => mostly!(|a, _ = T| if a < T::RANGE[1] => functions::exp_m1(a), else a.exp_m1()),
        "tanh" => mostly!(|a, _ = T| if !a.is_nan() => functions::tanh(a), else a),
        _ => return None,
    })
}

fn single(name: &str) -> Option<Operation> {
    Some(match name {
        "log" => mostly!(|a, _ = f32| if (a > 0.0) & a.is_finite()
            => functions::ln(a.into()) as f32, else a.ln()),
        "log1p" => mostly!(|a, _ = f32| if (a > -1.0) & a.is_finite()
            => functions::ln_1p(a), else a.ln_1p()),
        "pow" => mostly!(|a, b = f32| if (a > 0.0) & a.is_finite() & b.is_finite()
            => functions::pow(a, b), else a.powf(b)),
        "from_float16" => lanes!(|bits: u32| f16::from_bits(bits as u16).widen()),
        "from_bfloat16" => lanes!(|bits: u32| bf16::from_bits(bits as u16).widen()),
        "to_float16" => lanes!(|a: f32| u32::from(f16::narrow(a).to_bits())),
        "to_bfloat16" => lanes!(|a: f32| u32::from(bf16::narrow(a).to_bits())),
        _ => return None,
    })
}

fn double(name: &str) -> Option<Operation> {
    Some(match name {
        "log" => lanes!(|a: f64| a.ln()),
        "log1p" => lanes!(|a: f64| a.ln_1p()),
        "pow" => lanes!(|a: f64, b: f64| a.powf(b)),
        _ => return None,
    })
}

fn integer<T>(name: &str) -> Option<Operation>
where
    T: Pod + PrimInt + WrappingAdd + WrappingSub + WrappingMul + WrappingNeg + AsPrimitive<u64>,
{
    /// `shifted` by `places`, or `beyond` if no bit would be left.
    #[inline(always)]
    fn shift<T: PrimInt + AsPrimitive<u64>>(places: T, shifted: impl Fn(u32) -> T, beyond: T) -> T {
        let (places, bits) = (places.as_(), 8 * size_of::<T>() as u32);
        if places < bits.into() { shifted(places as u32 % bits) } else { beyond }
    }
    Some(match name {
        "add" => lanes!(|a: T, b: T| a.wrapping_add(&b)),
        "sub" => lanes!(|a: T, b: T| a.wrapping_sub(&b)),
        "mul" => lanes!(|a: T, b: T| a.wrapping_mul(&b)),
        "div" => lanes!(|a: T, b: T| quotient(a, b)),
        "rem" => lanes!(|a: T, b: T| a.wrapping_sub(&quotient(a, b).wrapping_mul(&b))),
        "max" => lanes!(|a: T, b: T| a.max(b)),
        "min" => lanes!(|a: T, b: T| a.min(b)),
        "neg" => lanes!(|a: T| a.wrapping_neg()),
        "abs" => lanes!(|a: T| if a < T::zero() { a.wrapping_neg() } else { a }),
        "sign" => lanes!(|a: T| if a < T::zero() { !T::zero() } else { a.min(T::one()) }),
        "and" => lanes!(|a: T, b: T| a & b),
        "or" => lanes!(|a: T, b: T| a | b),
        "xor" => lanes!(|a: T, b: T| a ^ b),
        "shift_left" => lanes!(|a: T, b: T| shift(b, |b| a.unsigned_shl(b), T::zero())),
        "shift_right_logical" => lanes!(|a: T, b: T| shift(b, |b| a.unsigned_shr(b), T::zero())),
        "shift_right_arithmetic" => lanes!(|a: T, b: T| {
            shift(b, |b| a.signed_shr(b), a.signed_shr(8 * size_of::<T>() as u32 - 1))
        }),
        _ => return None,
    })
}

#[inline(always)]
fn quotient<T: PrimInt>(a: T, b: T) -> T {
    a.checked_div(&b).unwrap_or(if b.is_zero() { !T::zero() } else { a })
}
