//! These are the vector operations for AVX2 with FMA, where a vector of `f32` is two registers.

use std::arch::x86_64::*;
use std::array::from_fn;
use std::hint::black_box;

use bytemuck::{cast, cast_ref};

use super::{Isa, Portable, Simd, Vector};
use crate::{Index, Real};

pulp::simd_type!({
    pub(crate) struct Avx2 {
        sse: f!("sse"),
        sse2: f!("sse2"),
        sse3: f!("sse3"),
        avx: f!("avx"),
        avx2: f!("avx2"),
        fma: f!("fma"),
        bmi1: f!("bmi1"),
        bmi2: f!("bmi2"),
        popcnt: f!("popcnt"),
    }
});

type Pair = [__m256; 2];

/// For each byte, its bits as eight lanes of all ones or all zeros.
#[repr(align(32))]
struct LaneMasks([[u32; 8]; 256]);

static LANE_MASKS: LaneMasks = {
    let mut masks = [[0; 8]; 256];
    let mut i = 0;
    while i < 256 * 8 {
        masks[i / 8][i % 8] = ((i / 8) as u32 >> (i % 8) & 1).wrapping_neg();
        i += 1;
    }
    LaneMasks(masks)
};

/// Evaluates `$body` for `$half` 0 and 1. A closure would not be sure to be inlined.
macro_rules! pair {
    (|$half:ident| $body:expr) => {
        [
            {
                let $half = 0;
                $body
            },
            {
                let $half = 1;
                $body
            },
        ]
    };
}

/// One round of [`Isa::totals`]. Two shuffles of `$a` and `$b` collect the lower and the upper half
/// of the lanes that each vector still has, and these are added.
macro_rules! fold {
    ($avx:expr, $add:ident, $shuffle:ident, $lower:literal, $upper:literal, $a:expr, $b:expr) => {
        $avx.$add($avx.$shuffle::<$lower>($a, $b), $avx.$shuffle::<$upper>($a, $b))
    };
}
pub(super) use fold;

#[inline(always)]
fn expand(mask: u16) -> Pair {
    pair!(|half| cast(LANE_MASKS.0[usize::from(mask) >> (8 * half) & 0xff]))
}

impl Isa for Avx2 {
    const REGISTER: usize = 32;

    fn simd(self) -> Simd {
        Simd::Avx2(self)
    }

    #[inline(always)]
    fn pack(self, flags: [u8; 64]) -> u64 {
        let (avx2, bytes) = (self.avx2, cast::<_, [__m256i; 2]>(flags));
        cast(pair!(|half| avx2._mm256_movemask_epi8(avx2._mm256_slli_epi16::<7>(bytes[half]))))
    }

    /// Outputs that rise all differ, so their sums can be loaded together and added to at once.
    #[inline(always)]
    fn add_eight<A: Real, I: Index>(
        self,
        outputs: &[I; 8],
        terms: [A; 8],
        (first, sums): (usize, &mut [A]),
    ) -> bool {
        if size_of::<A>() != 4 || size_of::<I>() != 4 {
            return Portable.add_eight(outputs, terms, (first, sums));
        }
        let (avx, avx2, all) = (self.avx, self.avx2, cast(*outputs));
        let [start, end] = [first, first + sums.len()].map(|k| k.min(i32::MAX as usize) as i32);
        let earlier = avx2._mm256_permutevar8x32_epi32(all, cast([0, 0, 1, 2, 3, 4, 5, 6]));
        let earlier = avx2._mm256_blend_epi32::<1>(earlier, avx._mm256_set1_epi32(start - 1));
        let rise = avx2._mm256_cmpgt_epi32(all, earlier);
        let inside = avx2._mm256_cmpgt_epi32(avx._mm256_set1_epi32(end), all);
        if avx2._mm256_movemask_epi8(avx2._mm256_and_si256(rise, inside)) != -1 {
            return false;
        }
        let zeroth = sums.as_mut_ptr().cast::<f32>().wrapping_sub(first);
        let outputs: &[u32; 8] = cast_ref(outputs);
        // SAFETY: every output has just been found to lie among the sums. They are read again with
        // volatile loads, or the compiler would take them out of the vector, which is slower.
        unsafe {
            let places: [_; 8] =
                from_fn(|k| zeroth.wrapping_add((&raw const outputs[k]).read_volatile() as usize));
            let terms: [__m128; 2] = cast(terms);
            let added: [f32; 8] = cast(pair!(|half| {
                let old: [f32; 4] = from_fn(|k| places[4 * half + k].read());
                self.sse._mm_add_ps(cast(old), terms[half])
            }));
            (0..8).for_each(|k| places[k].write(added[k]));
        }
        true
    }

    #[inline(always)]
    fn occupied(self, words: &[u64; 64]) -> u64 {
        let (avx, avx2, mut empty) = (self.avx, self.avx2, 0);
        for (k, &four) in words.as_chunks::<4>().0.iter().enumerate() {
            let zeros = avx2._mm256_cmpeq_epi64(cast(four), avx._mm256_setzero_si256());
            empty |= (avx._mm256_movemask_pd(cast(zeros)) as u64) << (4 * k);
        }
        !empty
    }

    #[inline(always)]
    fn probe<I: Index>(self, set: &[u64], indices: &[I; 64]) -> u64 {
        let (4, Some(last @ 0..=0x7fff_ffff)) = (size_of::<I>(), (set.len() * 64).checked_sub(1))
        else {
            return Portable.probe(set, indices);
        };
        let (avx, avx2, indices) = (self.avx, self.avx2, cast::<_, [__m256i; 8]>(*indices));
        let (mut bits, mut places) = (indices, indices);
        for (bits, places) in bits.iter_mut().zip(&mut places) {
            *bits = avx2._mm256_min_epu32(*bits, avx._mm256_set1_epi32(last as i32));
            *places = avx2._mm256_srli_epi32::<5>(*bits);
        }
        // Plain loads beat the gather instruction on AMD's processors and on many of Intel's. They
        // are quickest with their indices in memory, two to a load, where `black_box` leaves them.
        let (places, set) =
            (cast_ref::<_, [[u64; 4]; 8]>(black_box(&places)), set.as_ptr().cast::<i32>());
        // A tenth quicker than a loop, which the compiler would not unroll.
        macro_rules! eights {
            ($($k:literal)+) => {0 $(| {
                let words: [i32; 8] = from_fn(
                    #[inline(always)]
                    |lane| {
                        let place = (places[$k][lane / 2] >> (lane % 2 * 32)) as u32;
                        // SAFETY: no lane of `bits` is beyond the last bit of `set`.
                        unsafe { *set.add(place as usize) }
                    },
                );
                let to_sign = avx2._mm256_andnot_si256(bits[$k], avx._mm256_set1_epi32(31));
                let signs = avx2._mm256_sllv_epi32(cast(words), to_sign);
                (avx._mm256_movemask_ps(cast(signs)) as u64) << (8 * $k)
            })+};
        }
        eights!(0 1 2 3 4 5 6 7)
    }

    #[inline(always)]
    fn keep<A: Real>(self, x: Vector<A>, mask: u16) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.keep(x, mask);
        }
        cast(pair!(|half| self.avx._mm256_and_ps(cast::<_, Pair>(x)[half], expand(mask)[half])))
    }

    #[inline(always)]
    fn splat<A: Real>(self, x: A) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.splat(x);
        }
        cast([self.avx._mm256_set1_ps(cast(x)); 2])
    }

    #[inline(always)]
    fn add<A: Real>(self, a: Vector<A>, b: Vector<A>) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.add(a, b);
        }
        let (a, b): (Pair, Pair) = (cast(a), cast(b));
        cast(pair!(|half| self.avx._mm256_add_ps(a[half], b[half])))
    }

    #[inline(always)]
    fn mul_add<A: Real>(self, a: Vector<A>, b: Vector<A>, sums: Vector<A>) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.mul_add(a, b, sums);
        }
        let (a, b, sums): (Pair, Pair, Pair) = (cast(a), cast(b), cast(sums));
        cast(pair!(|half| self.fma._mm256_fmadd_ps(a[half], b[half], sums[half])))
    }

    #[inline(always)]
    fn add_product<A: Real>(self, sums: Vector<A>, x: Vector<A>, factor: Vector<A>) -> Vector<A> {
        if size_of::<A>() != 4 {
            return Portable.add_product(sums, x, factor);
        }
        let (avx, sums, x, factor): (_, Pair, Pair, Pair) =
            (self.avx, cast(sums), cast(x), cast(factor));
        cast(pair!(|half| {
            let nonzero = avx._mm256_cmp_ps::<_CMP_NEQ_UQ>(x[half], avx._mm256_setzero_ps());
            self.fma._mm256_fmadd_ps(x[half], avx._mm256_and_ps(factor[half], nonzero), sums[half])
        }))
    }

    #[inline(always)]
    fn total<A: Real>(self, x: Vector<A>) -> A {
        if size_of::<A>() != 4 {
            return Portable.total(x);
        }
        let (sse, [low, high]) = (self.sse, cast::<_, Pair>(x));
        let [low, high]: [__m128; 2] = cast(self.avx._mm256_add_ps(low, high));
        let four = sse._mm_add_ps(low, high);
        let two = sse._mm_add_ps(four, sse._mm_movehl_ps(four, four));
        cast(sse._mm_cvtss_f32(sse._mm_add_ss(two, self.sse3._mm_movehdup_ps(two))))
    }

    #[inline(always)]
    fn totals<A: Real>(self, x: [Vector<A>; 8]) -> [A; 8] {
        if size_of::<A>() != 4 {
            return Portable.totals(x);
        }
        let x: [Pair; 8] = cast(x);
        let twos = pair!(|half| {
            let fours = pair!(|k| {
                let [a, b] = [x[2 * half + k], x[2 * half + k + 4]];
                let eights =
                    [self.avx._mm256_add_ps(a[0], a[1]), self.avx._mm256_add_ps(b[0], b[1])];
                fold!(
                    self.avx,
                    _mm256_add_ps,
                    _mm256_permute2f128_ps,
                    0x20,
                    0x31,
                    eights[0],
                    eights[1]
                )
            });
            fold!(self.avx, _mm256_add_ps, _mm256_shuffle_ps, 0x44, 0xee, fours[0], fours[1])
        });
        cast(fold!(self.avx, _mm256_add_ps, _mm256_shuffle_ps, 0x88, 0xdd, twos[0], twos[1]))
    }

    #[inline(always)]
    fn transpose<A: Real>(self, block: [[A; 8]; 8]) -> [[A; 8]; 8] {
        if size_of::<A>() != 4 {
            return Portable.transpose(block);
        }
        let (avx, rows) = (self.avx, cast::<_, [[__m128; 2]; 8]>(block));
        // Rows k and k + 4 share a register, which leaves 4 × 4 transposes within its halves.
        cast(pair!(|half| {
            let [a, b, c, d]: [__m256; 4] = from_fn(|k| cast([rows[k][half], rows[k + 4][half]]));
            let (ac0, ac1) = (avx._mm256_unpacklo_ps(a, c), avx._mm256_unpackhi_ps(a, c));
            let (bd0, bd1) = (avx._mm256_unpacklo_ps(b, d), avx._mm256_unpackhi_ps(b, d));
            [
                avx._mm256_unpacklo_ps(ac0, bd0),
                avx._mm256_unpackhi_ps(ac0, bd0),
                avx._mm256_unpacklo_ps(ac1, bd1),
                avx._mm256_unpackhi_ps(ac1, bd1),
            ]
        }))
    }
}
