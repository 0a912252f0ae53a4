//! This module converts a procedural matrix to CSR: one pass counts each row, and one lists it.

use super::Cpu;
use super::drawing::draw;
use crate::Result;
use crate::network::Network;

/// How many rows a task takes.
const ROWS: usize = 256;

/// The `count` rows of task `k`, and the segments that each of them has.
fn task(network: &Network, k: usize, count: usize) -> (Vec<u32>, Vec<usize>) {
    let rows = (k * ROWS..).take(count).map(|row| row as u32);
    (rows.collect(), network.law.segments(&network.columns).collect())
}

/// Counts the synapses of the first rows.
pub(crate) fn count_rows(cpu: Cpu<'_>, network: &Network, lengths: &mut [i64]) -> Result<()> {
    cpu.threads.try_for_each(lengths.chunks_mut(ROWS).enumerate(), |(k, lengths)| {
        let (rows, segments) = task(network, k, lengths.len());
        lengths.fill(0);
        draw(cpu.simd, network, (&rows, &segments), false, &mut |k, segment| {
            segment.for_each(network.columns.len(), |_, _| lengths[k] += 1);
        });
        Ok(())
    })
}

/// Lists the columns of the counted rows, and their normal numbers unless `normals` is empty.
pub(crate) fn list_rows(
    cpu: Cpu<'_>,
    network: &Network,
    lengths: &[i64],
    (mut indices, mut normals): (&mut [i32], &mut [f32]),
) -> Result<()> {
    fn rows<'a, T>(all: &mut &'a mut [T], lengths: &[i64]) -> Vec<std::slice::IterMut<'a, T>> {
        let row = |&length| all.split_off_mut(..length as usize).unwrap_or_default().iter_mut();
        lengths.iter().map(row).collect()
    }
    let (with_normals, columns) = (!normals.is_empty(), network.columns.len());
    let tasks =
        lengths.chunks(ROWS).map(|part| (rows(&mut indices, part), rows(&mut normals, part)));
    cpu.threads.try_for_each(tasks.enumerate(), |(k, (mut indices, mut normals))| {
        let (rows, segments) = task(network, k, indices.len());
        draw(cpu.simd, network, (&rows, &segments), with_normals, &mut |k, segment| {
            segment.for_each(columns, |j, z| {
                indices[k].next().into_iter().for_each(|index| *index = j as i32);
                normals[k].next().into_iter().for_each(|normal| *normal = z);
            });
        });
        Ok(())
    })
}
