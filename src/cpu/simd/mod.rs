//! This module has the kernels' vector operations, and chooses an instruction set at run time.
//!
//! [`Isa`]'s provided methods are the portable path, written so that LLVM vectorises them for
//! any target. The other paths replace them for `f32` and `i32`.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "aarch64")]
mod neon;

use std::array::from_fn;
use std::hint::select_unpredictable;
use std::sync::OnceLock;

use bytemuck::Pod;

use crate::{Error, Index, Real, Result, Weight};

/// The lanes of a [`Vector`].
pub(super) const WIDTH: usize = 16;

/// One AVX-512 register of `f32`, or several narrower ones.
pub(super) type Vector<T> = [T; WIDTH];

/// A lane for each bit of a `u64`.
pub(super) type Wide<T> = [Vector<T>; 4];

/// Masks and their weights, four at a time.
pub(super) trait Fours<'a, W: 'a>: Iterator<Item = ([u64; 4], &'a [W; 4])> {}
impl<'a, W: 'a, T: Iterator<Item = ([u64; 4], &'a [W; 4])>> Fours<'a, W> for T {}

const VARIABLE: &str = "SPIKEMAT_SIMD";

/// An instruction set that this CPU has.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Simd {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon),
}

impl Simd {
    /// All that this CPU has, the widest last.
    pub(crate) fn available() -> impl Iterator<Item = Self> {
        let all = [
            Some(Self::Portable),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::try_new().map(Self::Avx2),
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::try_new().map(Self::Avx512),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::try_new().map(Self::Neon),
        ];
        all.into_iter().flatten()
    }

    /// The one that `SPIKEMAT_SIMD` names, or else the widest.
    pub(crate) fn chosen() -> Result<Self> {
        static CHOSEN: OnceLock<Result<Simd, String>> = OnceLock::new();
        let choice = CHOSEN.get_or_init(|| {
            let wanted = std::env::var_os(VARIABLE).unwrap_or_default();
            let allowed =
                |simd: &Self| wanted.is_empty() || wanted.eq_ignore_ascii_case(simd.name());
            Self::available().filter(allowed).last().ok_or_else(|| {
                let names: Vec<_> = Self::available().map(Self::name).collect();
                format!("{VARIABLE} is {wanted:?}, expected one that this CPU has: {names:?}")
            })
        });
        choice.clone().map_err(Error::Invalid)
    }

    /// AVX2 in place of AVX-512, if the loop that is to run `compiles_badly` for that.
    ///
    /// With AVX-512 the compiler gives some loops gather and scatter instructions, which are slower
    /// than plain loads and stores on AMD's processors and on many of Intel's. And it counts the
    /// true lanes of a comparison by taking each bit out of the mask in turn.
    #[inline(always)]
    pub(super) fn narrowed_if(self, compiles_badly: bool) -> Self {
        match (self, compiles_badly) {
            #[cfg(target_arch = "x86_64")]
            (Self::Avx512(isa), true) => Self::Avx2(isa.narrower()),
            _ => self,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
        }
    }
}

/// Compiles `$body` for each instruction set, with `$isa` its [`Isa`], and runs the chosen one.
/// Only what is inlined into the body gets the wider instructions. If a constant condition is given
/// and is false, only the portable path is compiled.
macro_rules! vectorized {
    ($simd:expr, if $worthwhile:expr, |$isa:ident| $body:expr) => {
        if const { $worthwhile } {
            vectorized!($simd, |$isa| $body)
        } else {
            let $isa = $crate::cpu::simd::Portable;
            $body
        }
    };
    ($simd:expr, |$isa:ident| $body:expr) => {
        match $simd {
            $crate::cpu::Simd::Portable => {
                let $isa = $crate::cpu::simd::Portable;
                $body
            }
            #[cfg(target_arch = "x86_64")]
            $crate::cpu::Simd::Avx2($isa) => $isa.vectorize($crate::cpu::simd::once(
                #[inline(always)]
                || $body,
            )),
            #[cfg(target_arch = "x86_64")]
            $crate::cpu::Simd::Avx512($isa) => $isa.vectorize($crate::cpu::simd::once(
                #[inline(always)]
                || $body,
            )),
            #[cfg(target_arch = "aarch64")]
            $crate::cpu::Simd::Neon($isa) => $body,
        }
    };
}
pub(super) use vectorized;

/// Makes a closure `FnOnce` alone. Any other is called through a shim that might not be inlined.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) fn once<R, F: FnOnce() -> R>(closure: F) -> F {
    closure
}

/// Vector operations. A value of an implementing type proves that the CPU has its instructions.
pub(super) trait Isa: Copy {
    /// The bytes in a register.
    const REGISTER: usize = 16;

    /// This instruction set as a value, for a function that is not inlined to dispatch on.
    fn simd(self) -> Simd;

    /// Bit `k` is `flags[k]`, which is 0 or 1.
    #[inline(always)]
    fn pack(self, flags: [u8; 64]) -> u64 {
        let bytes: [[u8; 8]; 8] = bytemuck::cast(flags);
        // The product collects the low bit of each byte in the top byte.
        let collect =
            |eight| (u64::from_le_bytes(eight).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8;
        u64::from_le_bytes(bytes.map(collect))
    }

    /// Bit `k` tells whether `words[k]` has any bit set.
    #[inline(always)]
    fn occupied(self, words: &[u64; 64]) -> u64 {
        let mut flags = [0; 64];
        flags.iter_mut().zip(words).for_each(|(flag, &word)| *flag = u8::from(word != 0));
        self.pack(flags)
    }

    /// Bit `k` is bit `indices[k]` of `set`, or the last bit of `set` for an index beyond it.
    #[inline(always)]
    fn probe<I: Index>(self, set: &[u64], indices: &[I; 64]) -> u64 {
        let last = set.len() * 64 - 1;
        self.pack(from_fn(|k| {
            let bit = indices[k].as_usize().min(last);
            (set[bit / 64] >> (bit % 64) & 1) as u8
        }))
    }

    /// Adds each term to the sum of its output, and returns true. The `sums` start with the output
    /// `first`. If any output lies beyond them it adds nothing, and so it may if they do not rise.
    #[inline(always)]
    fn add_eight<A: Real, I: Index>(
        self,
        outputs: &[I; 8],
        terms: [A; 8],
        (first, sums): (usize, &mut [A]),
    ) -> bool {
        let places = outputs.map(|output| output.as_usize().wrapping_sub(first));
        if places.iter().any(|&place| place >= sums.len()) {
            return false;
        }
        (0..8).for_each(|k| sums[places[k]] += terms[k]);
        true
    }

    /// Overwrites the first `count` of eight elements. It may also write the others back as they are.
    #[inline(always)]
    fn overwrite<T: Pod>(self, to: &mut [T; 8], values: [T; 8], count: usize) {
        *to = from_fn(|k| select_unpredictable((k as u32) < count as u32, values[k], to[k]));
    }

    /// `x` in the lanes that `mask` selects, and 0 elsewhere.
    #[inline(always)]
    fn keep<A: Real>(self, x: Vector<A>, mask: u16) -> Vector<A> {
        from_fn(|k| if u32::from(mask) & 1 << k != 0 { x[k] } else { A::zero() })
    }

    #[inline(always)]
    fn splat<A: Real>(self, x: A) -> Vector<A> {
        [x; WIDTH]
    }

    #[inline(always)]
    fn add<A: Real>(self, a: Vector<A>, b: Vector<A>) -> Vector<A> {
        from_fn(|k| a[k] + b[k])
    }

    /// `sums + x` in the lanes that `mask` selects, and `sums` elsewhere.
    #[inline(always)]
    fn add_where<A: Real>(self, sums: Vector<A>, x: Vector<A>, mask: u16) -> Vector<A> {
        self.add(sums, self.keep(x, mask))
    }

    /// For each bit of a mask, the sum of the weights whose masks have it. They come in fours.
    #[inline(always)]
    fn sum_masked<'a, W: Weight>(self, fours: impl Fours<'a, W>) -> Wide<W::Sum> {
        let mut sums = [self.splat(W::Sum::default()); 4];
        for (masks, weights) in fours {
            for (mask, weight) in masks.into_iter().zip(weights) {
                let weight = self.splat(weight.widen());
                for (k, sums) in sums.iter_mut().enumerate() {
                    *sums = self.add_where(*sums, weight, (mask >> (WIDTH * k)) as u16);
                }
            }
        }
        sums
    }

    /// `a·b + sums`, rounded once or twice.
    #[inline(always)]
    fn mul_add<A: Real>(self, a: Vector<A>, b: Vector<A>, sums: Vector<A>) -> Vector<A> {
        from_fn(|k| a[k] * b[k] + sums[k])
    }

    /// `sums + x·factor`, where a zero in `x` adds 0 even if the factor is not finite.
    #[inline(always)]
    fn add_product<A: Real>(self, sums: Vector<A>, x: Vector<A>, factor: Vector<A>) -> Vector<A> {
        from_fn(|k| sums[k] + times(x[k], factor[k]))
    }

    /// The sum of the lanes.
    #[inline(always)]
    fn total<A: Real>(self, x: Vector<A>) -> A {
        let x: [A; 4] = from_fn(|k| (x[k] + x[k + 8]) + (x[k + 4] + x[k + 12]));
        (x[0] + x[2]) + (x[1] + x[3])
    }

    /// [`Isa::total`] of each, with the same bits. Together they take fewer shuffles.
    #[inline(always)]
    fn totals<A: Real>(self, x: [Vector<A>; 8]) -> [A; 8] {
        from_fn(|k| self.total(x[k]))
    }

    #[inline(always)]
    fn transpose<A: Real>(self, block: [[A; 8]; 8]) -> [[A; 8]; 8] {
        from_fn(|i| from_fn(|j| block[j][i]))
    }
}

/// `x·factor`, which is 0 if `x` is, even if the factor is not finite.
#[inline(always)]
pub(super) fn times<A: Real>(x: A, factor: A) -> A {
    if x != A::zero() { x * factor } else { A::zero() }
}

/// The instructions that every CPU of the target has.
#[derive(Clone, Copy)]
pub(super) struct Portable;

impl Isa for Portable {
    fn simd(self) -> Simd {
        Simd::Portable
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_agrees_with_plain_arithmetic() {
        let (sums, x): (Vector<f32>, Vector<f32>) =
            (from_fn(|k| k as f32), from_fn(|k| (k % 3) as f32));
        let factor = from_fn(|k| if k % 3 == 0 { f32::NAN } else { 0.5 });
        let block: [[f32; 8]; 8] = from_fn(|i| from_fn(|j| (8 * i + j) as f32));
        for simd in Simd::available() {
            vectorized!(simd, |isa| {
                for bit in 0..64 {
                    let (word, mask) =
                        (0x0123_4567_89ab_cdef_u64.rotate_left(bit), !(1 << (bit % 16)));
                    assert_eq!(isa.pack(from_fn(|k| (word >> k & 1) as u8)), word, "{simd:?}");
                    let added = from_fn(|k| sums[k] + f32::from(mask >> k & 1) * x[k]);
                    assert_eq!(isa.add_where(sums, x, mask), added, "{simd:?}");

                    let masks = [0, 7, 21, 40].map(|turn| word.rotate_left(turn));
                    let weights = [1.0, 2.0, 4.0, f32::INFINITY];
                    let added = isa.sum_masked([(masks, &weights)].into_iter());
                    for (lane, &sum) in added.as_flattened().iter().enumerate() {
                        let chosen = (0..4).filter(|&k| masks[k] >> lane & 1 == 1);
                        assert_eq!(sum, chosen.map(|k| weights[k]).sum::<f32>(), "{simd:?}");
                    }
                }
                assert_eq!(
                    isa.add_product(sums, x, factor),
                    from_fn(|k| sums[k] + x[k] / 2.0),
                    "{simd:?}"
                );
                assert_eq!(isa.total::<f32>(from_fn(|k| (1 << k) as f32)), 65535.0, "{simd:?}");
                let inexact: [Vector<f32>; 8] = from_fn(|i| from_fn(|j| ((i * j) as f32).sin()));
                assert_eq!(isa.totals(inexact), inexact.map(|x| isa.total(x)), "{simd:?}");
                assert_eq!(isa.transpose(block), from_fn(|i| from_fn(|j| block[j][i])), "{simd:?}");
            });
        }
    }
}
