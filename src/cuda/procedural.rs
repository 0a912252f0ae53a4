//! The launches of a procedural product: one clears the sums and lists the rows to draw, and one
//! draws them.

use bytemuck::NoUninit;

use super::modules::Kernel;
use super::params::{Address, Sections};
use super::region::Region;
use super::scratch::Header;
use super::stream::{Grid, Stream, launch};
use crate::Result;
use crate::network::Law;

/// A product, whose arrays have a row for each sample.
pub(crate) struct Procedural {
    pub(crate) law: Law,
    /// The weight and the spread.
    pub(crate) weights: Region,
    /// The two words of the seed, and the first column.
    pub(crate) key: Region,
    /// A byte for each row, which tells whether to draw it.
    pub(crate) rows: Region,
    /// `None` if the rows that are drawn have fired.
    pub(crate) x: Option<Region>,
    pub(crate) y: Region,
    /// Whether the rows are the inputs.
    pub(crate) push: bool,
    /// The numbers of samples, rows and columns.
    pub(crate) sizes: [usize; 3],
    /// Whether the numbers are `f64` rather than `f32`.
    pub(crate) double: bool,
    /// For the list of the rows to draw. Its size is checked: a `u64` for each of `rows`, and one
    /// more, are enough.
    pub(crate) scratch: Region,
}

/// The twin of the type in `kernels/procedural.cu`.
#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
struct Drawing {
    log_width: u64,
    dither: u64,
    scale: u64,
    key: Address,
    list: Address,
    sections: Sections,
    rows: usize,
    columns: usize,
    push: u64,
}

/// # Safety
/// The call's sizes and types are those of its regions.
pub(crate) unsafe fn procedural(stream: &Stream, call: Procedural) -> Result<()> {
    let Procedural { law, sizes: [samples, rows, columns], mut scratch, .. } = call;
    let all = samples * rows;
    let (header, list) = (Header::take(&mut scratch, all)?, scratch.take(all * size_of::<u32>())?);
    let (zeros, sections) = (header.zeros(call.y), header.sections(all));
    let drawing = Drawing {
        log_width: law.log_width.into(),
        dither: law.dither.into(),
        scale: law.scale.to_bits().into(),
        key: call.key.address(),
        list: list.address(),
        sections,
        rows,
        columns,
        push: call.push.into(),
    };
    let kernel = |name| Kernel { source: "procedural", name, weight: None, wide: None };
    let draw = kernel(if call.double { "draw_f64" } else { "draw_f32" });
    let grid = Grid::threads(all.saturating_mul(law.segments(&(0..columns)).len()));
    let [wanted, weights, y] = [call.rows, call.weights, call.y].map(Region::address);
    let x = call.x.map_or(0, Region::address);
    // SAFETY: the parameters are as in kernels/procedural.cu.
    unsafe {
        launch!(
            stream,
            kernel("list_rows"),
            Grid::listing(sections.count, zeros),
            zeros,
            drawing,
            wanted
        )?;
        launch!(stream, draw, grid, drawing, weights, x, y)
    }
}
