//! These tests check the queue and the operators on arrivals against a history of spikes.

use super::*;

/// Rows of bundles, which are sorted by neuron and then by delay.
pub(super) struct Delayed {
    pub(super) indices: Vec<i32>,
    pub(super) indptr: Vec<i32>,
    pub(super) firsts: Vec<i32>,
    delays: Vec<u16>,
    buffers: Vec<i32>,
}

pub(super) const OUTPUTS: usize = 37;

impl Delayed {
    /// Some columns are out of range.
    pub(super) fn random(rng: &mut Rng, neurons: usize, longest: u16, length: usize) -> Self {
        let (mut indices, mut delays) = (Vec::new(), Vec::new());
        let [mut indptr, mut firsts, mut buffers] = [vec![0], vec![0], vec![0]];
        for _ in 0..neurons {
            let share = rng.random::<f64>().powi(2);
            let own = Vec::from_iter((0..=longest).filter(|_| rng.random_bool(share)));
            for _ in &own {
                let count = rng.random_range(1..=length);
                indices.extend((0..count).map(|_| rng.random_range(-1..=OUTPUTS as i32)));
                indptr.push(indices.len() as i32);
            }
            buffers.push(
                buffers[buffers.len() - 1] + own.last().map_or(1, |&last| i32::from(last) + 2),
            );
            delays.extend(own);
            firsts.push(delays.len() as i32);
        }
        Self { indices, indptr, firsts, delays, buffers }
    }

    pub(super) fn groups(&self) -> Groups<&[i32]> {
        Groups { indices: &self.indices, indptr: &self.indptr }
    }

    /// The neuron of each bundle.
    fn neurons(&self) -> impl Iterator<Item = usize> {
        let counts = self.firsts.windows(2).map(|ends| (ends[1] - ends[0]) as usize);
        counts.enumerate().flat_map(|(neuron, count)| std::iter::repeat_n(neuron, count))
    }

    /// A bit for each of some random bundles, and the neuron, output and slot of their synapses.
    pub(super) fn reached(&self, rng: &mut Rng, share: f64) -> (Vec<u64>, Vec<[usize; 3]>) {
        let (mut bits, mut synapses) = (vec![0; self.delays.len().div_ceil(64)], Vec::new());
        for (bundle, neuron) in self.neurons().enumerate().filter(|_| rng.random_bool(share)) {
            bits[bundle / 64] |= 1 << (bundle % 64);
            let all = self.groups().span(bundle).map(|k| [neuron, self.indices[k].as_usize(), k]);
            synapses.extend(all.filter(|synapse| synapse[1] < OUTPUTS));
        }
        (bits, synapses)
    }
}

#[test]
fn a_spike_reaches_each_bundle_after_its_delay() {
    let mut rng = Rng::seed_from_u64(0);
    for (neurons, longest, active) in [(1, 0, 0.5), (70, 3, 0.3), (150, 12, 0.04), (9, 30, 1.0)] {
        let matrix = Delayed::random(&mut rng, neurons, longest, 1);
        let Delayed { delays, firsts, buffers, .. } = &matrix;
        let mut step = |_| Vec::from_iter((0..neurons).map(|_| u8::from(rng.random_bool(active))));
        let history = Vec::from_iter((0..45).map(&mut step));
        for cpu in cpus() {
            let (mut cursors, mut soonest) = (vec![0; buffers[neurons] as usize], vec![0; neurons]);
            let mut arrived = vec![u32::MAX; delays.len().div_ceil(32)];
            for (step, spikes) in history.iter().enumerate() {
                // Time wraps on the way.
                let now = 65_520u16.wrapping_add(step as u16);
                let flight =
                    Flight { cursors: &mut cursors, soonest: &mut soonest, arrived: &mut arrived };
                advance(cpu, Timing { delays, firsts, buffers }, now, spikes, flight);
                let mut expected = vec![0; arrived.len()];
                for (bundle, neuron) in matrix.neurons().enumerate() {
                    let sent = step.checked_sub(delays[bundle].into());
                    let spike = sent.map_or(0, |sent| history[sent][neuron]);
                    expected[bundle / 32] |= u32::from(spike) << (bundle % 32);
                }
                assert_eq!(arrived, expected, "{cpu:?}, {neurons} neurons, step {step}");
            }
        }
    }
}

#[test]
fn a_queue_of_garbage_stays_within_its_arrays() {
    let mut rng = Rng::seed_from_u64(1);
    let Delayed { delays, firsts, buffers, .. } = &Delayed::random(&mut rng, 40, 6, 1);
    for cpu in cpus() {
        let mut cursors =
            Vec::from_iter((0..buffers[40]).map(|_| rng.random::<u32>() & 0x8003_0003));
        let mut arrived = vec![0; delays.len().div_ceil(32)];
        for now in 0..8 {
            let flight =
                Flight { cursors: &mut cursors, soonest: &mut [now; 40], arrived: &mut arrived };
            advance(cpu, Timing { delays, firsts, buffers }, now, &[1; 40], flight);
            let set = (0..32 * arrived.len()).filter(|k| arrived[k / 32] >> (k % 32) & 1 == 1);
            assert!(set.max() < Some(delays.len()), "a bundle that does not exist was reached");
        }
    }
}

fn check_arrivals<W: Weight>(rng: &mut Rng, length: usize, share: f64) {
    let matrix = Delayed::random(rng, 30, 9, length);
    let (bits, synapses) = matrix.reached(rng, share);
    let weights = Vec::from_iter(matrix.indices.iter().map(|_| quarter::<W>(rng)));
    let trace = Vec::from_iter((0..OUTPUTS).map(|_| quarter::<W>(rng)));
    let (mut sums, mut updated) = ([0.0; OUTPUTS], weights.clone());
    for [_, output, slot] in synapses {
        sums[output] += weights[slot].as_f64();
        updated[slot] =
            W::from_f64((weights[slot].as_f64() + trace[output].as_f64()).clamp(-1.0, 0.5));
    }
    for cpu in cpus() {
        let found = Arrivals::new(cpu, matrix.groups(), &bits);
        assert_eq!(found.short().is_some(), length < 30);
        let (mut received, mut changed) = ([W::one(); OUTPUTS], weights.clone());
        found.product(&weights, None, &mut received);
        found.update(&mut changed, &trace, [-1.0, 0.5].map(W::from_f64));
        assert_eq!((received, &changed), (sums.map(W::from_f64), &updated), "{cpu:?}, {length}");
    }
}

#[test]
fn short_and_long_bundles_are_summed_and_updated() {
    let mut rng = Rng::seed_from_u64(2);
    for (length, share) in [(1, 0.5), (8, 0.0), (9, 1.0), (20, 0.7), (50, 0.3)] {
        check_arrivals::<f32>(&mut rng, length, share);
        check_arrivals::<bf16>(&mut rng, length, share);
    }
}
