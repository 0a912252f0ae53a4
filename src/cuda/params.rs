//! The kernels' parameters. Each type is the twin of the one in `kernels/` that has its name, where
//! its fields are explained. Every field has 8 bytes, and a null pointer is 0.

use std::ffi::c_void;

use bytemuck::NoUninit;

/// A pointer to device memory.
pub(super) type Address = u64;

/// A parameter as the driver takes it.
pub(super) fn erase<T: NoUninit>(param: &T) -> *mut c_void {
    const { assert!(size_of::<T>().is_multiple_of(8)) };
    std::ptr::from_ref(param).cast_mut().cast()
}

/// What an operand holds: numbers of the weights' type, or events of some type.
#[derive(Clone, Copy, PartialEq, Eq, NoUninit)]
#[repr(u64)]
pub(crate) enum Signal {
    Number,
    Bool,
    I32,
    F16,
    Bf16,
    F32,
    F64,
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

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Axes {
    pub neurons: usize,
    pub samples: usize,
    pub inner: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Activity {
    pub bits: Address,
    pub words_per_tile: usize,
    pub tiles: usize,
    pub samples: usize,
    pub log_width: usize,
    pub inputs: u64,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Pieces {
    pub list: Address,
    pub count: Address,
    pub capacity: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Route {
    pub kind: Kind,
    pub input_of: Address,
    pub output_of: Address,
    pub slot_of: Address,
    pub inputs: usize,
    pub outputs: usize,
    pub entries: usize,
    pub pieces: Pieces,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Product {
    pub weights: Address,
    pub weight_stride: usize,
    pub x: Address,
    pub sums: Address,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Dense {
    pub weights: Address,
    pub outputs: usize,
    pub input_stride: usize,
    pub output_stride: usize,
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
    pub remove: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Timing {
    pub delays: Address,
    pub firsts: Address,
    pub neurons: usize,
    pub bundles: usize,
}

#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(super) struct Flight {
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
pub(super) struct Arrivals {
    pub arrived: Address,
    pub now: Address,
    pub rows: usize,
}
