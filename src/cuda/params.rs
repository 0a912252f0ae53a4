//! The kernels' parameters. Each type is the twin of the one in `kernels/` that has its name, less
//! any `Param`, where its fields are explained. Every field has 8 bytes, and a null pointer is 0.

use std::ffi::c_void;

use bytemuck::{NoUninit, Zeroable};

use crate::Dtype;

/// A pointer to device memory.
pub(super) type Address = cudarc::driver::sys::CUdeviceptr;

/// A parameter as the driver takes it.
pub(super) fn erase<T: NoUninit>(param: &T) -> *mut c_void {
    const { assert!(size_of::<T>().is_multiple_of(8)) };
    std::ptr::from_ref(param).cast_mut().cast()
}

/// Which values of an operand are active.
#[derive(Clone, Copy, NoUninit, Zeroable)]
#[repr(C)]
pub(crate) struct Signal {
    size: usize,
    mask: u64,
    most: u64,
}

impl Signal {
    pub(crate) const BOOL: Self = Self { size: 1, mask: u64::MAX, most: u8::MAX as u64 };
    pub(crate) const I32: Self = Self { size: 4, mask: u64::MAX, most: i32::MAX as u64 };

    /// Those above zero, whose bits go up to those of infinity.
    pub(crate) fn events(dtype: Dtype) -> Self {
        let (size, most) = match dtype {
            Dtype::F16 => (2, half::f16::INFINITY.to_bits().into()),
            Dtype::Bf16 => (2, half::bf16::INFINITY.to_bits().into()),
            Dtype::F32 => (4, f32::INFINITY.to_bits().into()),
            Dtype::F64 => (8, f64::INFINITY.to_bits()),
        };
        Self { size, mask: u64::MAX, most }
    }

    /// All but the two zeros.
    pub(crate) fn numbers(dtype: Dtype) -> Self {
        let Self { size, .. } = Self::events(dtype);
        let all_but_sign = u64::MAX >> (65 - 8 * size);
        Self { size, mask: all_but_sign, most: all_but_sign }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, NoUninit)]
#[repr(u64)]
pub(super) enum Kind {
    Push,
    Pull,
    List,
    DensePush,
    DensePull,
}

#[derive(Clone, Copy, NoUninit, Zeroable)]
#[repr(C)]
pub(super) struct Axes {
    pub neurons: usize,
    pub samples: usize,
    pub inner: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Strides {
    pub neuron: usize,
    pub sample: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Inputs {
    pub strides: Strides,
    pub now: Address,
    pub steps: usize,
    pub neurons: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Activity {
    pub bits: Address,
    pub words_per_tile: usize,
    pub tiles: usize,
    pub samples: usize,
    pub log_width: usize,
}

#[derive(Clone, Copy, NoUninit, Zeroable)]
#[repr(C)]
pub(super) struct OperandParam {
    pub values: Address,
    pub signal: Signal,
    pub axes: Axes,
    pub span: usize,
}

#[derive(Clone, Copy, NoUninit, Zeroable)]
#[repr(C)]
pub(super) struct Zeros {
    pub words: Address,
    pub count: usize,
    pub finished: Address,
}

#[derive(Clone, Copy, NoUninit, Zeroable)]
#[repr(C)]
pub(super) struct Rounding {
    pub y: Address,
    pub count: usize,
    pub finished: Address,
}

#[derive(Clone, Copy, NoUninit, Zeroable)]
#[repr(C)]
pub(super) struct Sections {
    pub starts: Address,
    pub lengths: Address,
    pub count: usize,
    pub span: usize,
    pub items: usize,
    pub capacity: usize,
}

#[derive(Clone, Copy, NoUninit, Zeroable)]
#[repr(C)]
pub(super) struct Pieces {
    pub list: Address,
    pub sections: Sections,
}

#[derive(Clone, Copy, NoUninit, Zeroable)]
#[repr(C)]
pub(super) struct Candidates {
    pub indptr: Address,
    pub entries: usize,
    pub by_input: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct RouteParam {
    pub kind: Kind,
    pub input_of: Address,
    pub output_of: Address,
    pub slot_of: Address,
    pub inputs: usize,
    pub outputs: usize,
    pub entries: usize,
    pub pieces: Pieces,
    pub log_neighbours: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Product {
    pub weights: Address,
    pub weight_stride: usize,
    pub member_stride: usize,
    pub x: Address,
    pub inputs: Inputs,
    pub sums: Address,
    pub rounding: Rounding,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Dense {
    pub weights: Address,
    pub inputs: usize,
    pub input_stride: usize,
    pub output_stride: usize,
    pub sums: Address,
    pub axes: Axes,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Rows {
    pub indices: Address,
    pub indptr: Address,
    pub rows: usize,
    pub columns: usize,
    pub entries: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Requests {
    pub rows: Address,
    pub columns: Address,
    pub slots: Address,
    pub count: usize,
    pub action: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct TimingParam {
    pub delays: Address,
    pub firsts: Address,
    pub neurons: usize,
    pub bundles: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct FlightParam {
    pub rooms: Address,
    pub cursors: Address,
    pub soonest: Address,
    pub arrived: Address,
    pub now: Address,
    pub spikes: Address,
    pub room: usize,
    pub words: usize,
    pub samples: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct ArrivalsParam {
    pub arrived: Address,
    pub words: usize,
    pub indptr: Address,
    pub entries: usize,
    pub steps: usize,
}
