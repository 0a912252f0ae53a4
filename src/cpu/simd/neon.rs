//! These are the vector operations for NEON, where a vector of `f32` is four registers.

use std::arch::aarch64::{float32x4_t, uint8x16_t, uint32x4_t};
use std::array::from_fn;

use bytemuck::cast;

use super::{Isa, Portable, Simd, Vector, WIDTH};
use crate::Real;

pulp::simd_type!({
    pub(crate) struct Neon {
        neon: f!("neon"),
    }
});

type Quarters = [float32x4_t; 4];

/// An array of four, with `$k` bound to each index.
macro_rules! four {
    (|$k:ident| $element:expr) => {
        from_fn::<_, 4, _>(
            #[inline(always)]
            |$k| $element,
        )
    };
}

impl Isa for Neon {
    fn simd(self) -> Simd {
        Simd::Neon(self)
    }

    #[inline(always)]
    fn pack(self, flags: [u8; 64]) -> u64 {
        let (neon, flags) = (self.neon, cast::<_, [uint8x16_t; 4]>(flags));
        let bits = cast([[1u8, 2, 4, 8, 16, 32, 64, 128]; 2]);
        let [a, b, c, d] = four!(|k| neon.vmulq_u8(flags[k], bits));
        // Three rounds of adding neighbours bring each eight bytes down to one.
        let sums = neon.vpaddq_u8(neon.vpaddq_u8(a, b), neon.vpaddq_u8(c, d));
        u64::from_le(cast::<_, [u64; 2]>(neon.vpaddq_u8(sums, sums))[0])
    }

    #[inline(always)]
    fn keep<A: Real>(self, x: Vector<A>, mask: u16) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.keep(x, mask);
        }
        let bits: [uint32x4_t; 4] = cast(from_fn::<u32, WIDTH, _>(|lane| 1 << lane));
        let (neon, x) = (self.neon, cast::<_, [uint32x4_t; 4]>(x));
        let mask = neon.vdupq_n_u32(mask.into());
        cast(four!(|k| neon.vandq_u32(x[k], neon.vtstq_u32(mask, bits[k]))))
    }

    #[inline(always)]
    fn add<A: Real>(self, a: Vector<A>, b: Vector<A>) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.add(a, b);
        }
        let (a, b): (Quarters, Quarters) = (cast(a), cast(b));
        cast(four!(|k| self.neon.vaddq_f32(a[k], b[k])))
    }

    #[inline(always)]
    fn mul_add<A: Real>(self, a: Vector<A>, b: Vector<A>, sums: Vector<A>) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.mul_add(a, b, sums);
        }
        let [a, b, sums] = cast::<_, [Quarters; 3]>([a, b, sums]);
        cast(four!(|k| self.neon.vfmaq_f32(sums[k], a[k], b[k])))
    }

    #[inline(always)]
    fn add_product<A: Real>(self, sums: Vector<A>, x: Vector<A>, factor: Vector<A>) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.add_product(sums, x, factor);
        }
        let (neon, [sums, x, factor]) = (self.neon, cast::<_, [Quarters; 3]>([sums, x, factor]));
        let added = four!(|k| neon.vfmaq_f32(sums[k], x[k], factor[k]));
        cast(four!(|k| neon.vbslq_f32(neon.vceqzq_f32(x[k]), sums[k], added[k])))
    }

    #[inline(always)]
    fn total<A: Real>(self, x: Vector<A>) -> A {
        if size_of::<A>() != 4 {
            return Portable.total(x);
        }
        let (neon, [a, b, c, d]) = (self.neon, cast::<_, Quarters>(x));
        cast(neon.vaddvq_f32(neon.vaddq_f32(neon.vaddq_f32(a, c), neon.vaddq_f32(b, d))))
    }

    #[inline(always)]
    fn transpose<A: Real>(self, block: [[A; 8]; 8]) -> [[A; 8]; 8] {
        if size_of::<A>() != 4 {
            return Portable.transpose(block);
        }
        let rows: [[float32x4_t; 2]; 8] = cast(block);
        let half = |half| {
            let (top, bottom) = (four!(|k| rows[k][half]), four!(|k| rows[k + 4][half]));
            let (left, right) = (self.transpose_square(top), self.transpose_square(bottom));
            four!(|k| [left[k], right[k]])
        };
        cast([half(0), half(1)])
    }
}

impl Neon {
    #[inline(always)]
    fn transpose_square(self, [a, b, c, d]: Quarters) -> Quarters {
        let zip = |a, b| [self.neon.vzip1q_f32(a, b), self.neon.vzip2q_f32(a, b)];
        let (ac, bd) = (zip(a, c), zip(b, d));
        cast([zip(ac[0], bd[0]), zip(ac[1], bd[1])])
    }
}
