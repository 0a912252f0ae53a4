//! The launches of a procedural product: one clears the sums and lists the rows to draw, and one
//! draws them.

use bytemuck::NoUninit;

use super::modules::Kernel;
use super::params::{Address, Sections};
use super::region::Region;
use super::scratch::Header;
use super::stream::{Grid, Stream, launch};
use crate::Result;
use crate::calls::ProceduralCall;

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

/// `scratch` is for the list of the rows to draw. A `u64` for each row, and one more, are enough.
///
/// # Safety
/// The call's sizes and types are those of its regions.
pub(crate) unsafe fn procedural<T: Copy>(
    stream: &Stream,
    call: ProceduralCall<T>,
    region: impl Fn(T) -> Region,
    mut scratch: Region,
) -> Result<()> {
    let ProceduralCall { law, sizes: [samples, rows, columns], .. } = call;
    let address = |array| region(array).address();
    let all = samples * rows;
    let (header, list) = (Header::take(&mut scratch, all)?, scratch.take(all * size_of::<u32>())?);
    let (zeros, sections) = (header.zeros(region(call.y)), header.sections(all));
    let drawing = Drawing {
        log_width: law.log_width.into(),
        dither: law.dither.into(),
        scale: law.scale.to_bits().into(),
        key: address(call.key),
        list: list.address(),
        sections,
        rows,
        columns,
        push: call.push.into(),
    };
    let kernel = |name| Kernel::untyped("procedural", name);
    let draw = kernel(if call.double { "draw_f64" } else { "draw_f32" });
    let grid = Grid::threads(all.saturating_mul(law.segments(&(0..columns)).len()));
    let listing = Grid::listing(sections.count, zeros);
    let [wanted, weights, y] = [call.rows, call.weights, call.y].map(address);
    let x = call.x.map_or(0, address);
    // SAFETY: the parameters are as in kernels/procedural.cu.
    unsafe {
        launch!(stream, kernel("list_rows"), listing, zeros, drawing, wanted)?;
        launch!(stream, draw, grid, drawing, weights, x, y)
    }
}
