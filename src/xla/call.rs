//! The calls, decoded and checked, for any backend.
//!
//! Anyone can make a custom call, so nothing here relies on the Python layer: once a call is
//! decoded, its types and lengths agree. Only the contents of the index arrays are unchecked.

use super::frame::{Buffer, Element, Frame, volume};
use crate::error::ensure;
use crate::route::{Groups, Route};
use crate::{Dtype, Error, Result};

/// One of the independent calls that the first axes of the weights and the batch hold. It is the
/// only one if the attribute `members`, which counts those axes, is 0.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    shape: &'a [i64],
    index: usize,
}

impl<'a> Member<'a> {
    pub(super) fn all(frame: Frame<'a>) -> Result<impl Iterator<Item = Self>> {
        let shape = frame.result(0)?.shape.get(..frame.number_or_zero("members")?);
        let shape = shape.ok_or_else(|| Error::Invalid("the result lacks members' axes".into()))?;
        Ok((0..volume(shape)).map(move |index| Self { shape, index }))
    }

    /// Its part of a buffer.
    #[inline(always)]
    pub(super) fn of(self, buffer: Buffer<'a>) -> Result<Buffer<'a>> {
        if self.shape.is_empty() {
            return Ok(buffer);
        }
        let Some(shape) = buffer.shape.strip_prefix(self.shape) else {
            let (given, members) = (buffer.shape, self.shape);
            return Err(Error::Invalid(format!("{given:?} does not start with {members:?}")));
        };
        Ok(buffer.part(shape, self.index))
    }

    /// Its part of a buffer that may have, along any of the members' axes, one part for all.
    #[inline(always)]
    pub(super) fn of_broadcast(self, buffer: Buffer<'a>) -> Result<Buffer<'a>> {
        if self.shape.is_empty() {
            return Ok(buffer);
        }
        let shape = buffer.shape.get(..self.shape.len()).unwrap_or_default();
        let fits = |(&own, &all): (&i64, &i64)| own == 1 || own == all;
        if shape.len() < self.shape.len() || !shape.iter().zip(self.shape).all(fits) {
            return self.of(buffer);
        }
        let (mut rest, mut index, mut stride) = (self.index, 0, 1);
        for (&own, &all) in shape.iter().zip(self.shape).rev() {
            index += rest % own as usize * stride;
            (rest, stride) = (rest / all as usize, stride * own as usize);
        }
        Self { shape, index }.of(buffer)
    }
}

/// The matrix of a call, oriented from its inputs to its outputs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Matrix<'a> {
    pub(super) route: Route<Buffer<'a>>,
    pub(super) inputs: usize,
    pub(super) outputs: usize,
    /// The number of weights.
    pub(super) entries: usize,
    /// The type of the weights.
    pub(super) dtype: Dtype,
    /// Whether indices are `i64` rather than `i32`.
    pub(super) wide: bool,
}

impl<'a> Matrix<'a> {
    /// Reads the route that `attribute` names, and its arrays from operand `first` on.
    pub(super) fn decode(
        frame: Frame<'a>,
        (attribute, first): (&str, usize),
        inputs: usize,
        outputs: usize,
        weights: Element,
    ) -> Result<Self> {
        let Element::Float(dtype) = weights else {
            return Err(Error::Invalid(format!("the weights are {weights:?}, expected floats")));
        };
        let name = frame.text(attribute)?;
        if let Some(by_input) =
            [&b"dense_pull"[..], b"dense_push"].iter().position(|dense| name == *dense)
        {
            let (route, entries) =
                (Route::Dense { by_input: by_input == 1 }, inputs.saturating_mul(outputs));
            return Ok(Self { route, inputs, outputs, entries, dtype, wide: false });
        }
        let leading = frame.operand(first)?;
        let (entries, wide) = (leading.len(), is_wide(leading)?);
        let array = |k, length| {
            expect("an index array", frame.operand(first + k)?, leading.element, length)
        };
        let groups = |k, count: usize| {
            Ok::<_, Error>(Groups { indices: array(k, entries)?, indptr: array(k + 1, count + 1)? })
        };
        let route = match name {
            b"push" => Route::Push(groups(0, inputs)?),
            b"pull" => Route::Pull(groups(0, outputs)?),
            b"list" => Route::List { inputs: leading, outputs: array(1, entries)? },
            b"indexed" => Route::Indexed(groups(0, inputs)?, array(2, entries)?),
            b"both" => Route::Both {
                pull: groups(0, outputs)?,
                indexed: groups(2, inputs)?,
                slots: array(4, entries)?,
            },
            other => {
                return Err(Error::Invalid(format!("there is no route {}", other.escape_ascii())));
            }
        };
        Ok(Self { route, inputs, outputs, entries, dtype, wide })
    }
}

/// The operands of a product: `x` is `(outer, inputs, inner)` and `y` is `(outer, outputs, inner)`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Batch<'a> {
    pub(super) x: Buffer<'a>,
    pub(super) y: Buffer<'a>,
    /// Whether `x` holds events, of any type, rather than numbers of the weights' type.
    pub(super) binary: bool,
    pub(super) outer: usize,
    pub(super) inner: usize,
}

impl<'a> Batch<'a> {
    /// Reads the attributes `binary` and `axis`, and the matrix from operand `first` on.
    fn decode(
        frame: Frame<'a>,
        member: Member<'a>,
        [x, y]: [Buffer<'a>; 2],
        first: usize,
    ) -> Result<(Self, Matrix<'a>)> {
        let (x, y) = (member.of(x)?, member.of(y)?);
        let (binary, axis) = (frame.flag("binary")?, frame.number("axis")?);
        let around =
            |buffer: Buffer<'a>| Some((buffer.shape.get(..axis)?, buffer.shape.get(axis + 1..)?));
        let Some((outer, inner)) = around(x).filter(|&batch| Some(batch) == around(y)) else {
            return Err(Error::Invalid(format!(
                "{:?} and {:?} are not one batch around axis {axis}",
                x.shape, y.shape
            )));
        };
        if binary {
            expect_events(x)?;
        } else {
            expect("the operand", x, y.element, x.len())?;
        }
        let (inputs, outputs) = (x.shape[axis] as usize, y.shape[axis] as usize);
        let matrix = Matrix::decode(frame, ("route", first), inputs, outputs, y.element)?;
        Ok((Self { x, y, binary, outer: volume(outer), inner: volume(inner) }, matrix))
    }
}

/// `y = Σ data·x`. The result is `batch.y`.
pub(super) struct Product<'a> {
    pub(super) matrix: Matrix<'a>,
    /// A weight for each entry, or one for all if its rank is 0.
    pub(super) data: Buffer<'a>,
    pub(super) batch: Batch<'a>,
}

impl<'a> Product<'a> {
    pub(super) fn decode(frame: Frame<'a>, member: Member<'a>) -> Result<Self> {
        Self::around(frame, member, [frame.operand(1)?, frame.result_apart(0)?], 2)
    }

    /// The weights, which are the first operand, and what [`Batch::decode`] reads.
    fn around(
        frame: Frame<'a>,
        member: Member<'a>,
        ends: [Buffer<'a>; 2],
        first: usize,
    ) -> Result<Self> {
        let (batch, matrix) = Batch::decode(frame, member, ends, first)?;
        let data = member.of(frame.operand(0)?)?;
        let shared = data.shape.is_empty();
        ensure!(!(shared && matches!(matrix.route, Route::Dense { .. })), "data is no matrix");
        expect("data", data, batch.y.element, if shared { 1 } else { matrix.entries })?;
        Ok(Self { matrix, data, batch })
    }
}

/// `out = Σ data·batch.y` for the inputs that the gate `batch.x` selects. The others get that or 0.
pub(super) struct Gated<'a> {
    pub(super) matrix: Matrix<'a>,
    /// The same synapses from the outputs to the inputs.
    pub(super) reverse: Route<Buffer<'a>>,
    pub(super) data: Buffer<'a>,
    pub(super) batch: Batch<'a>,
    pub(super) out: Buffer<'a>,
}

impl<'a> Gated<'a> {
    pub(super) fn decode(frame: Frame<'a>, member: Member<'a>) -> Result<Self> {
        let Product { matrix, data, batch } =
            Product::around(frame, member, [frame.operand(2)?, frame.operand(1)?], 3)?;
        let (route, element) = (("reverse", frame.number("reverse_first")?), data.element);
        let reverse = Matrix::decode(frame, route, matrix.outputs, matrix.inputs, element)?;
        let dense = |matrix: Matrix<'_>| matches!(matrix.route, Route::Dense { .. });
        ensure!(
            batch.binary
                && (reverse.entries, reverse.wide) == (matrix.entries, matrix.wide)
                && dense(reverse) == dense(matrix),
            "a gated product takes a gate of events, and two routes over one matrix"
        );
        let out = expect("the result", member.of(frame.result_apart(0)?)?, element, batch.x.len())?;
        Ok(Self { matrix, reverse: reverse.route, data, batch, out })
    }
}

/// `out[slot] = Σ x·y`, or `out[slot] += Σ x·y`.
pub(super) struct Sampled<'a> {
    pub(super) matrix: Matrix<'a>,
    pub(super) batch: Batch<'a>,
    pub(super) out: Buffer<'a>,
    /// Whether `out` is also an operand, before `x` and `y`, which is added to.
    pub(super) adds: bool,
}

impl<'a> Sampled<'a> {
    pub(super) fn decode(frame: Frame<'a>, member: Member<'a>) -> Result<Self> {
        let adds = frame.flag("adds").unwrap_or(false);
        let (out, k) = if adds {
            (in_place(frame, frame.operand(0)?, 0)?, 1)
        } else {
            (frame.result_apart(0)?, 0)
        };
        let ends = [frame.operand(k)?, frame.operand(k + 1)?];
        let (batch, matrix) = Batch::decode(frame, member, ends, k + 2)?;
        let out = expect("the result", member.of(out)?, batch.y.element, matrix.entries)?;
        Ok(Self { matrix, batch, out, adds })
    }
}

/// `weights = clip(weights + trace, bounds)` where `spikes` fired, for each of `members` sets of
/// these four over one matrix. Operands after the matrix's only order the call among others.
pub(super) struct Update<'a> {
    pub(super) matrix: Matrix<'a>,
    pub(super) members: usize,
    /// Both the operand and the result.
    pub(super) weights: Buffer<'a>,
    pub(super) spikes: Buffer<'a>,
    pub(super) trace: Buffer<'a>,
    pub(super) bounds: Buffer<'a>,
}

impl<'a> Update<'a> {
    pub(super) fn decode(frame: Frame<'a>, _: Member<'a>) -> Result<Self> {
        let (weights, spikes, trace) =
            (in_place(frame, frame.operand(0)?, 0)?, frame.operand(1)?, frame.operand(2)?);
        let (Some((&inputs, batch)), Some(&outputs)) =
            (spikes.shape.split_last(), trace.shape.last())
        else {
            return Err(Error::Invalid("spikes and trace need an axis of neurons".into()));
        };
        let (members, element) = (volume(batch), weights.element);
        let matrix =
            Matrix::decode(frame, ("route", 4), inputs as usize, outputs as usize, element)?;
        expect_events(spikes)?;
        expect("the weights", weights, element, members.saturating_mul(matrix.entries))?;
        expect("the trace", trace, element, members.saturating_mul(matrix.outputs))?;
        let bounds = expect("the bounds", frame.operand(3)?, element, members.saturating_mul(2))?;
        Ok(Self { matrix, members, weights, spikes, trace, bounds })
    }
}

/// Inserts or removes the synapses `(rows[k], cols[k])` in order, and tells each one's slot.
pub(super) struct Rewire<'a> {
    /// Its `indices` are both an operand and a result.
    pub(super) groups: Groups<Buffer<'a>>,
    pub(super) rows: Buffer<'a>,
    pub(super) cols: Buffer<'a>,
    pub(super) slots: Buffer<'a>,
    /// How many columns the matrix has.
    pub(super) columns: usize,
    pub(super) remove: bool,
    /// Whether all the arrays are `i64` rather than `i32`.
    pub(super) wide: bool,
}

impl<'a> Rewire<'a> {
    pub(super) fn decode(frame: Frame<'a>, _: Member<'a>) -> Result<Self> {
        let (indices, indptr, slots) =
            (in_place(frame, frame.operand(0)?, 0)?, frame.operand(1)?, frame.result_apart(1)?);
        let element = indices.element;
        Ok(Self {
            groups: Groups {
                indices,
                indptr: expect("indptr", indptr, element, indptr.len().max(1))?,
            },
            rows: expect("rows", frame.operand(2)?, element, slots.len())?,
            cols: expect("cols", frame.operand(3)?, element, slots.len())?,
            slots: expect("the slots", slots, element, slots.len())?,
            columns: frame.number("columns")?,
            remove: frame.flag("remove")?,
            wide: is_wide(indices)?,
        })
    }
}

/// A result that must be an operand's memory.
#[inline(always)]
pub(super) fn in_place<'a>(
    frame: Frame<'a>,
    operand: Buffer<'_>,
    result: usize,
) -> Result<Buffer<'a>> {
    let result = frame.result(result)?;
    ensure!(operand.len() == 0 || operand.aliases(result), "the result must alias its operand");
    expect("the result", result, operand.element, operand.len())
}

#[inline(always)]
pub(super) fn expect<'a>(
    name: &str,
    buffer: Buffer<'a>,
    element: Element,
    length: usize,
) -> Result<Buffer<'a>> {
    ensure!(
        (buffer.element, buffer.len()) == (element, length),
        "{name} has {} elements of {:?}, expected {length} of {element:?}",
        buffer.len(),
        buffer.element
    );
    Ok(buffer)
}

#[inline(always)]
pub(super) fn expect_events(buffer: Buffer<'_>) -> Result<()> {
    let element = buffer.element;
    ensure!(
        matches!(element, Element::Bool | Element::I32 | Element::Float(_)),
        "no kernel takes events of {element:?}"
    );
    Ok(())
}

#[inline(always)]
pub(super) fn is_wide(indices: Buffer<'_>) -> Result<bool> {
    let element = indices.element;
    ensure!(
        matches!(element, Element::I32 | Element::I64),
        "indices are {element:?}, expected I32 or I64"
    );
    Ok(element == Element::I64)
}
