//! This module turns a batch into the [`Operand`] that kernels take: a bit set of the active
//! neurons in each sample, and their values. It also has the helpers that work on such bits.

use std::borrow::Cow;
use std::ops::Range;

use ndarray::ArrayView2;
use num_traits::Float;

use super::Cpu;
use super::scratch::{Scratch, collect, or_unwind};
use super::simd::{Isa, vectorized};
use crate::matrix::memory;
use crate::{Event, Weight};

/// A batch of events, or of numbers of which the nonzero ones count as active.
pub(crate) struct Operand<'a, W> {
    pub(super) samples: usize,
    pub(super) neurons: usize,
    /// A [`BitSet`] for each sample.
    bits: Scratch<u64>,
    /// `None` for events.
    pub(super) values: Option<ArrayView2<'a, W>>,
    /// The mean number of synapses of an active input, if it differs from that of all the inputs.
    pub(super) degree: Option<f64>,
}

/// A batch on the inputs and a batch on the outputs, with the same number of samples.
pub(super) type Samples<'x, 'y, W> = (Operand<'x, W>, ArrayView2<'y, W>);

/// A set of neurons, with a bit for each. At least one clear bit follows the last neuron.
pub(super) type BitSet = [u64];

impl<'a, W: Weight> Operand<'a, W> {
    pub(crate) fn events<E: Event>(cpu: Cpu<'_>, events: ArrayView2<'_, E>) -> Self {
        let (samples, neurons) = events.dim();
        Self { samples, neurons, bits: sets(cpu, events, E::fired), values: None, degree: None }
    }

    /// The events of one sample.
    pub(crate) fn one<E: Event>(cpu: Cpu<'_>, events: &[E]) -> Self {
        if cpu.parts(size_of_val(events) as f64 / 8.0) > 1 {
            return Self::events(cpu, ndarray::aview1(events).insert_axis(ndarray::Axis(0)));
        }
        let mut bits = Scratch::new(words(events.len()));
        pack(cpu, events, &mut bits, E::fired);
        Self { samples: 1, neurons: events.len(), bits, values: None, degree: None }
    }

    pub(crate) fn values(cpu: Cpu<'_>, values: ArrayView2<'a, W>) -> Self {
        let (samples, neurons) = values.dim();
        let bits = sets(cpu, values, |x| x.widen() != W::Sum::default());
        Self { samples, neurons, bits, values: Some(values), degree: None }
    }

    /// One sample of twice `count` neurons, of which the even ones fire.
    pub(super) fn even(count: usize) -> Self {
        let mut bits = Scratch::new(words(2 * count));
        bits.fill(u64::MAX / 3);
        bits[count / 32] &= (1 << (2 * count % 64)) - 1;
        Self { samples: 1, neurons: 2 * count, bits, values: None, degree: None }
    }

    pub(super) fn with_degree(self, degree: f64) -> Self {
        Self { degree: Some(degree), ..self }
    }

    /// The events of one sample.
    pub(crate) fn sample(&self, sample: usize) -> Self {
        let bits = Scratch::copy_of(self.sets(sample..sample + 1));
        Self { samples: 1, neurons: self.neurons, bits, values: None, degree: None }
    }

    fn sets(&self, samples: Range<usize>) -> &[u64] {
        let words = words(self.neurons);
        &self.bits[samples.start * words..samples.end * words]
    }

    /// The neurons that are active in any of `samples`.
    pub(super) fn union(&self, samples: Range<usize>) -> Cow<'_, BitSet> {
        if samples.len() == 1 {
            return self.sets(samples).into();
        }
        let mut sets = self.sets(samples).chunks_exact(words(self.neurons));
        let mut union = or_unwind(memory::copy(sets.next().unwrap_or_default()));
        for set in sets {
            union.iter_mut().zip(set).for_each(|(all, one)| *all |= one);
        }
        union.into()
    }

    /// What an input that is active in `sample` sends.
    pub(super) fn signal(&self, sample: usize, input: usize) -> W::Sum {
        self.values.map_or(W::one(), |values| values[(sample, input)]).widen()
    }

    /// The batch as numbers. Events become ones and zeros in `buffer`.
    pub(super) fn numbers<'s>(&'s self, buffer: &'s mut Option<Scratch<W>>) -> ArrayView2<'s, W> {
        if let Some(values) = &self.values {
            return values.view();
        }
        let ones: &mut [W] = buffer.insert(Scratch::zeroed(self.samples * self.neurons));
        for (k, ones) in ones.chunks_mut(self.neurons.max(1)).enumerate() {
            for_each_bit(self.sets(k..k + 1), 0..self.neurons, |neuron| ones[neuron] = W::one());
        }
        ArrayView2::from_shape((self.samples, self.neurons), ones).expect("it has this shape")
    }

    /// The number of active elements.
    pub(super) fn count(&self, cpu: Cpu<'_>) -> usize {
        count(cpu, &self.bits)
    }

    /// A mask for each neuron, with a bit for each of up to 64 `samples`: set if it is active.
    pub(super) fn masks(&self, cpu: Cpu<'_>, samples: Range<usize>) -> Scratch<u64> {
        let mut masks = Scratch::new(self.neurons);
        let shape = (samples.len(), self.neurons);
        transpose(cpu, self.sets(samples), 64 * words(self.neurons), shape, &mut masks);
        masks
    }
}

pub(super) fn is_finite<W: Weight>(numbers: ArrayView2<'_, W>) -> bool {
    numbers.fold(true, |all, number| all & number.widen().is_finite())
}

fn words(neurons: usize) -> usize {
    neurons / 64 + 1
}

pub(super) fn count(cpu: Cpu<'_>, bits: &[u64]) -> usize {
    vectorized!(cpu.simd, |_isa| bits.iter().map(|word| word.count_ones() as usize).sum())
}

/// Calls `visit` with the number of each set bit in `range`, ascending.
#[inline(always)]
pub(super) fn for_each_bit(bits: &[u64], range: Range<usize>, mut visit: impl FnMut(usize)) {
    let words = &bits[..bits.len().min(range.end.div_ceil(64))];
    for (chunk, words) in words.chunks(64).enumerate().skip(range.start / (64 * 64)) {
        // Finding the nonzero words first saves an unpredictable branch on each word.
        let mut occupied = words.iter().rev().fold(0, |all, &word| all << 1 | u64::from(word != 0));
        while occupied != 0 {
            let k = take_lowest(&mut occupied);
            let mut word = words[k];
            while word != 0 {
                let bit = 64 * (64 * chunk + k) + take_lowest(&mut word);
                if range.contains(&bit) {
                    visit(bit);
                }
            }
        }
    }
}

/// Lists the set bits' numbers in `list` from `next` on, using `put`, and returns where they end.
///
/// It always writes `N` at a time, since a branch for each bit would be unpredictable. So up to `N`
/// elements beyond the end are overwritten.
#[inline(always)]
pub(super) fn list_bits<const N: usize, T>(
    mut bits: u64,
    list: &mut [T],
    mut next: usize,
    put: impl Fn(&mut T, usize),
) -> usize {
    let end = next + bits.count_ones() as usize;
    loop {
        for element in &mut list[next..next + N] {
            put(element, take_lowest(&mut bits));
        }
        next += N;
        if bits == 0 {
            return end;
        }
    }
}

/// The numbers of the bits that are set.
#[inline(always)]
pub(super) fn set_bits(mut bits: u64) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || (bits != 0).then(|| take_lowest(&mut bits)))
}

/// Clears the lowest set bit, and returns its number.
#[inline(always)]
fn take_lowest(bits: &mut u64) -> usize {
    let lowest = bits.trailing_zeros() as usize;
    *bits &= bits.wrapping_sub(1);
    lowest
}

/// One [`BitSet`] for each row of `x`, read in the order in which it lies in memory.
fn sets<E: Copy + Sync>(
    cpu: Cpu<'_>,
    x: ArrayView2<'_, E>,
    is_active: impl Fn(E) -> bool + Copy + Sync,
) -> Scratch<u64> {
    let (samples, neurons) = x.dim();
    let pack_rows = |elements: &[E], length: usize| {
        let words = words(length);
        let mut bits = Scratch::new(elements.len() / length * words);
        let share = bits.len().div_ceil(cpu.parts(size_of_val(elements) as f64 / 8.0));
        cpu.threads.for_each(bits.chunks_mut(share).enumerate(), |(part, mut bits)| {
            let (mut row, mut word) = (part * share / words, part * share % words);
            while let Some(bits) = bits.split_off_mut(..bits.len().min(words - word))
                && !bits.is_empty()
            {
                pack(cpu, &elements[row * length..][64 * word..length], bits, is_active);
                (row, word) = (row + 1, 0);
            }
        });
        bits
    };
    if x.is_empty() {
        Scratch::zeroed(samples * words(neurons))
    } else if let (None, Some(elements)) = (x.as_slice(), x.t().to_slice()) {
        let mut bits = Scratch::new(samples * words(neurons));
        transpose(
            cpu,
            &pack_rows(elements, elements.len()),
            samples,
            (neurons, samples),
            &mut bits,
        );
        bits
    } else if let Some(elements) = x.as_slice() {
        pack_rows(elements, neurons)
    } else {
        pack_rows(&collect(x.iter().copied()), neurons)
    }
}

/// Fills `bits` with a bit for each of the first `elements`, and clear bits once they run out.
pub(super) fn pack<E: Copy>(
    cpu: Cpu<'_>,
    elements: &[E],
    bits: &mut [u64],
    is_active: impl Fn(E) -> bool,
) {
    let (whole, rest) = elements.as_chunks::<64>();
    #[inline(always)]
    fn flags<E: Copy>(elements: &[E; 64], is_active: impl Fn(E) -> bool) -> [u8; 64] {
        let mut flags = [0; 64];
        for (flag, &element) in flags.iter_mut().zip(elements) {
            *flag = u8::from(is_active(element));
        }
        flags
    }
    vectorized!(cpu.simd, |isa| {
        for (word, elements) in bits.iter_mut().zip(whole) {
            *word = isa.pack(flags(elements, &is_active));
        }
        if let Some(last) = bits.get_mut(whole.len()) {
            *last = match elements.last_chunk() {
                Some(end) => isa.pack(flags(end, &is_active)) >> 1 >> (63 - rest.len()),
                None => rest.iter().rev().fold(0, |word, &x| word << 1 | u64::from(is_active(x))),
            };
        }
    });
}

/// Transposes a matrix of bits whose rows start `stride` bits apart and that has no other bit
/// set. Each row of the result takes an equal share of `to`.
fn transpose(cpu: Cpu<'_>, from: &[u64], stride: usize, shape: (usize, usize), to: &mut [u64]) {
    let (rows, columns) = shape;
    let words = to.len() / columns.max(1);
    to.fill(0);
    if count(cpu, from) < 32 * rows.div_ceil(64) * columns.div_ceil(64) {
        return for_each_bit(from, 0..64 * from.len(), |bit| {
            let (row, column) = (bit / stride, bit % stride);
            to[column * words + row / 64] |= 1 << (row % 64);
        });
    }
    let word = |k: usize| u128::from(from.get(k).copied().unwrap_or(0));
    vectorized!(cpu.simd.narrowed_if(true), |_isa| for row in (0..rows).step_by(64) {
        for column in (0..columns).step_by(64) {
            let mut block = [0; 64];
            for (bits, row) in block.iter_mut().zip(row..rows) {
                let bit = row * stride + column;
                *bits = ((word(bit / 64) | word(bit / 64 + 1) << 64) >> (bit % 64)) as u64;
            }
            exchange::<32>(&mut block);
            exchange::<16>(&mut block);
            exchange::<8>(&mut block);
            exchange::<4>(&mut block);
            exchange::<2>(&mut block);
            exchange::<1>(&mut block);
            for (bits, column) in block.iter().zip(column..columns) {
                to[column * words + row / 64] = *bits;
            }
        }
    });
}

/// Exchanges the two off-diagonal quarters of every square of `2·SIDE` bits a side.
#[inline(always)]
fn exchange<const SIDE: usize>(block: &mut [u64; 64]) {
    let low_halves = u64::MAX / ((1 << SIDE) + 1);
    for rows in block.chunks_exact_mut(2 * SIDE) {
        for k in 0..SIDE {
            let difference = (rows[k] >> SIDE ^ rows[k + SIDE]) & low_halves;
            rows[k] ^= difference << SIDE;
            rows[k + SIDE] ^= difference;
        }
    }
}
