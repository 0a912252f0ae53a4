//! AVX-512: a vector of `f32` is one register, and lane masks are native.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::avx2::Avx2;
use super::{Isa, Portable, Vector};
use crate::{Index, Real};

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
    fn narrower(self) -> Avx2 {
        // SAFETY: this type's features include all of `Avx2`'s.
        unsafe { Avx2::new_unchecked() }
    }
}

impl Isa for Avx512 {
    #[inline(always)]
    fn pack(self, flags: [u8; 64]) -> u64 {
        self.avx512bw._mm512_test_epi8_mask(cast(flags), cast(flags))
    }

    #[inline(always)]
    fn probe<I: Index>(self, set: &[u64], indices: &[I; 64]) -> u64 {
        self.narrower().probe(set, indices)
    }

    #[inline(always)]
    fn gather<A: Real, I: Index>(self, table: &[A], indices: &Vector<I>, mask: u16) -> Vector<A> {
        let (4, 4, Ok(length)) = (size_of::<A>(), size_of::<I>(), i32::try_from(table.len()))
        else {
            return Portable.gather(table, indices, mask);
        };
        let (avx, indices) = (self.avx512f, cast(*indices));
        let wanted = avx._mm512_mask_cmplt_epu32_mask(mask, indices, avx._mm512_set1_epi32(length));
        let zero = avx._mm512_setzero_ps();
        // SAFETY: AVX-512 is there, `A` is `f32`, and only indices inside `table` are loaded.
        cast(unsafe { _mm512_mask_i32gather_ps::<4>(zero, wanted, indices, table.as_ptr().cast()) })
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
    fn transpose<A: Real>(self, block: [[A; 8]; 8]) -> [[A; 8]; 8] {
        self.narrower().transpose(block)
    }
}
