//! These are the vector operations for AVX-512, where a vector of `f32` is one register.

use std::arch::x86_64::*;
use std::hint::black_box;

use bytemuck::{Pod, cast};

use super::avx2::{Avx2, fold};
use super::{Fours, Isa, Portable, Simd, Vector, Wide};
use crate::{Index, Real, Weight};

pulp::simd_type!({
    pub(crate) struct Avx512 {
        sse: f!("sse"),
        sse2: f!("sse2"),
        sse3: f!("sse3"),
        avx: f!("avx"),
        avx2: f!("avx2"),
        fma: f!("fma"),
        bmi1: f!("bmi1"),
        bmi2: f!("bmi2"),
        popcnt: f!("popcnt"),
        avx512f: f!("avx512f"),
        avx512bw: f!("avx512bw"),
        avx512dq: f!("avx512dq"),
        avx512vl: f!("avx512vl"),
    }
});

impl Avx512 {
    #[inline(always)]
    pub(super) fn narrower(self) -> Avx2 {
        // SAFETY: this type's features include all of `Avx2`'s.
        unsafe { Avx2::new_unchecked() }
    }
}

impl Isa for Avx512 {
    const REGISTER: usize = 64;

    fn simd(self) -> Simd {
        Simd::Avx512(self)
    }

    #[inline(always)]
    fn pack(self, flags: [u8; 64]) -> u64 {
        self.avx512bw._mm512_test_epi8_mask(cast(flags), cast(flags))
    }

    #[inline(always)]
    fn probe<I: Index>(self, set: &[u64], indices: &[I; 64]) -> u64 {
        self.narrower().probe(set, indices)
    }

    #[inline(always)]
    fn overwrite<T: Pod>(self, to: &mut [T; 8], values: [T; 8], count: usize) {
        if size_of::<T>() != 4 {
            return Portable.overwrite(to, values, count);
        }
        let mask = !(u32::MAX << (count % 32)) as u8;
        // SAFETY: it writes no more than these eight elements.
        unsafe { _mm256_mask_storeu_epi32(to.as_mut_ptr().cast(), mask, cast(values)) };
    }

    #[inline(always)]
    fn keep<A: Real>(self, x: Vector<A>, mask: u16) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.keep(x, mask);
        }
        cast(self.avx512f._mm512_maskz_mov_ps(mask, cast(x)))
    }

    #[inline(always)]
    fn splat<A: Real>(self, x: A) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.splat(x);
        }
        cast(self.avx512f._mm512_set1_ps(cast(x)))
    }

    #[inline(always)]
    fn add<A: Real>(self, a: Vector<A>, b: Vector<A>) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.add(a, b);
        }
        cast(self.avx512f._mm512_add_ps(cast(a), cast(b)))
    }

    #[inline(always)]
    fn add_where<A: Real>(self, sums: Vector<A>, x: Vector<A>, mask: u16) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.add_where(sums, x, mask);
        }
        cast(self.avx512f._mm512_mask_add_ps(cast(sums), mask, cast(sums), cast(x)))
    }

    /// The method of the Four Russians: the sums of the 16 subsets of four weights fill a register,
    /// and each lane looks its own up.
    #[inline(always)]
    fn sum_masked<'a, W: Weight>(self, fours: impl Fours<'a, W>) -> Wide<W::Sum> {
        if size_of::<W::Sum>() != 4 {
            return Portable.sum_masked(fours);
        }
        let (avx, zeros) = (self.avx512f, self.splat(W::Sum::default()));
        // If LLVM knew these, it would turn each masked addition into two or three instructions.
        let (holding, bits) = black_box(([0xaaaa, 0xcccc, 0xf0f0, 0xff00], [1, 2, 4, 8]));
        let mut sums = [zeros; 4];
        for (masks, weights) in fours {
            // Each byte of `chosen` gets the number of a subset.
            let (mut subsets, mut chosen) = (zeros, avx._mm512_setzero_si512());
            for k in 0..4 {
                let bit = avx._mm512_set1_epi8(bits[k]);
                subsets = self.add_where(subsets, self.splat(weights[k].widen()), holding[k]);
                chosen = self.avx512bw._mm512_mask_add_epi8(chosen, masks[k], chosen, bit);
            }
            for sums in &mut sums {
                *sums = self.add(*sums, cast(avx._mm512_permutexvar_ps(chosen, cast(subsets))));
                chosen = avx._mm512_srli_epi32::<8>(chosen);
            }
        }
        // Lane `j` of vector `k` belongs to bit `4j + k`. Two rounds of interleaving mend that.
        const LOW: [u32; 16] = [0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23];
        const HIGH: [u32; 16] = [8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31];
        let mut sums: [__m512; 4] = cast(sums);
        for _ in 0..2 {
            let [a, b, c, d] = sums;
            sums = [
                avx._mm512_permutex2var_ps(a, cast(LOW), c),
                avx._mm512_permutex2var_ps(a, cast(HIGH), c),
                avx._mm512_permutex2var_ps(b, cast(LOW), d),
                avx._mm512_permutex2var_ps(b, cast(HIGH), d),
            ];
        }
        cast(sums)
    }

    #[inline(always)]
    fn mul_add<A: Real>(self, a: Vector<A>, b: Vector<A>, sums: Vector<A>) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.mul_add(a, b, sums);
        }
        cast(self.avx512f._mm512_fmadd_ps(cast(a), cast(b), cast(sums)))
    }

    #[inline(always)]
    fn add_product<A: Real>(self, sums: Vector<A>, x: Vector<A>, factor: Vector<A>) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.add_product(sums, x, factor);
        }
        let avx = self.avx512f;
        let nonzero = avx._mm512_cmp_ps_mask::<_CMP_NEQ_UQ>(cast(x), avx._mm512_setzero_ps());
        cast(avx._mm512_mask3_fmadd_ps(cast(x), cast(factor), cast(sums), nonzero))
    }

    #[inline(always)]
    fn total<A: Real>(self, x: Vector<A>) -> A {
        self.narrower().total(x)
    }

    #[inline(always)]
    fn totals<A: Real>(self, x: [Vector<A>; 8]) -> [A; 8] {
        if size_of::<A>() != 4 {
            return Portable.totals(x);
        }
        let (avx, [a, b, c, d, e, f, g, h]): (_, [__m512; 8]) = (self.avx512f, cast(x));
        macro_rules! fours {
            ($a:ident, $b:ident, $c:ident, $d:ident) => {{
                let first = fold!(avx, _mm512_add_ps, _mm512_shuffle_f32x4, 0x44, 0xee, $a, $b);
                let second = fold!(avx, _mm512_add_ps, _mm512_shuffle_f32x4, 0x44, 0xee, $c, $d);
                fold!(avx, _mm512_add_ps, _mm512_shuffle_f32x4, 0x88, 0xdd, first, second)
            }};
        }
        let (low, high) = (fours!(a, b, c, d), fours!(e, f, g, h));
        let twos = fold!(avx, _mm512_add_ps, _mm512_shuffle_ps, 0x44, 0xee, low, high);
        let ones = fold!(avx, _mm512_add_ps, _mm512_shuffle_ps, 0x88, 0xdd, twos, twos);
        let order = cast([0, 4, 8, 12, 1, 5, 9, 13, 0, 0, 0, 0, 0, 0, 0, 0]);
        cast(avx._mm512_castps512_ps256(avx._mm512_permutexvar_ps(order, ones)))
    }

    #[inline(always)]
    fn transpose<A: Real>(self, block: [[A; 8]; 8]) -> [[A; 8]; 8] {
        self.narrower().transpose(block)
    }
}
