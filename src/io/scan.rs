//! The plain number at the start of some bytes, with its length. This is where reading spends its
//! time, so digits are taken eight at once.

use crate::{Dtype, Weight};

/// The powers of ten that are exact in `f64`.
const POWERS: [f64; 23] = [
    1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16,
    1e17, 1e18, 1e19, 1e20, 1e21, 1e22,
];
/// Every integer of this many digits is exact in `f64`.
const EXACT_DIGITS: usize = 15;
/// The first of [`POWERS`] as integers.
const SHIFTS: [u64; EXACT_DIGITS] = {
    let (mut shifts, mut k) = ([0; EXACT_DIGITS], 0);
    while k < EXACT_DIGITS {
        shifts[k] = POWERS[k] as u64;
        k += 1;
    }
    shifts
};

/// Up to eight digits, if there are eight bytes to load.
#[inline(always)]
fn eight_digits(bytes: &[u8]) -> Option<(u64, usize)> {
    const EACH: u64 = u64::from_le_bytes([1; 8]);
    let digits = u64::from_le_bytes(*bytes.first_chunk()?) ^ (EACH * u64::from(b'0'));
    // Adding 118 sets the top bit of a byte above 9. A carry spoils only bytes after such a one.
    let others = (digits.wrapping_add(EACH * 118) | digits) & (EACH * 0x80);
    let length = others.trailing_zeros() / 8;
    // Pad with leading zeros, then join neighbours: into pairs, fours and the whole.
    let ones = digits.unbounded_shl(64 - 8 * length);
    let pairs = (ones.wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
    Some((fours.wrapping_mul(10_000 << 32 | 1) >> 32, length as usize))
}

/// Up to sixteen digits, or 0 for none. Near the end of `bytes` there may be no answer.
#[inline(always)]
pub(super) fn leading_digits(bytes: &[u8]) -> Option<(u64, usize)> {
    let (high, length) = eight_digits(bytes)?;
    if length < 8 {
        return Some((high, length));
    }
    let (low, length) = eight_digits(&bytes[8..])?;
    Some((high * SHIFTS[length] + low, 8 + length))
}

/// The nearest weight, as the standard library would parse it.
#[inline(always)]
pub(super) fn leading_weight<W: Weight>(bytes: &[u8]) -> Option<(W, usize)> {
    // Rounding to f64 first changes the f32 only if it lands exactly halfway between two.
    let is_tie = |value: f64| W::DTYPE == Dtype::F32 && value.to_bits() & 0x1fff_ffff == 1 << 28;
    match short_decimal(bytes) {
        Some((value, length)) if !is_tie(value) => Some((W::from_f64(value), length)),
        _ => any_decimal(bytes),
    }
}

#[inline(never)]
fn any_decimal<W: Weight>(bytes: &[u8]) -> Option<(W, usize)> {
    let parsed = match W::DTYPE {
        Dtype::F32 => fast_float2::parse_partial::<f32, _>(bytes).map(|(x, n)| (x.into(), n)),
        _ => fast_float2::parse_partial::<f64, _>(bytes),
    };
    parsed.ok().map(|(value, length)| (W::from_f64(value), length))
}

/// A decimal whose digits and power of ten are both exact in `f64`, so that one multiplication or
/// division rounds it correctly.
#[inline(always)]
fn short_decimal(bytes: &[u8]) -> Option<(f64, usize)> {
    let negative = *bytes.first()? == b'-';
    let rest = &bytes[usize::from(negative)..];
    let (mut digits, length) = match *rest {
        [digit @ b'0'..=b'9', b'.', ..] => (u64::from(digit - b'0'), 1),
        _ => leading_digits(rest).filter(|found| (1..=EXACT_DIGITS).contains(&found.1))?,
    };
    let (mut rest, mut exponent) = (&rest[length..], 0);
    if let [b'.', after @ ..] = rest {
        let (fraction, places) =
            leading_digits(after).filter(|found| length + found.1 <= EXACT_DIGITS)?;
        digits = digits * SHIFTS[places] + fraction;
        (rest, exponent) = (&after[places..], -(places as i64));
    }
    if let [b'e' | b'E', after @ ..] = rest {
        let sign = *after.first()?;
        let after = &after[usize::from(sign == b'-' || sign == b'+')..];
        let (power, length) = eight_digits(after).filter(|found| (1..8).contains(&found.1))?;
        exponent += if sign == b'-' { -(power as i64) } else { power as i64 };
        rest = &after[length..];
    }
    let (digits, power) = (digits as i64 as f64, POWERS.get(exponent.unsigned_abs() as usize)?);
    let magnitude = if exponent < 0 { digits / power } else { digits * power };
    let value = f64::from_bits(magnitude.to_bits() | u64::from(negative) << 63);
    Some((value, bytes.len() - rest.len()))
}
