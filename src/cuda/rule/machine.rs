//! This is the [`Machine`] whose values are PTX registers, and whose steps write instructions.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::{self, Display, Write};

use crate::rule::{Backend, Formula, Machine, Number, Scalar, Value};

#[derive(Clone, Copy)]
pub(crate) struct Ptx;

/// A register that is written once, unless a branch or a loop assigns to it again.
#[derive(Clone, Copy)]
pub(crate) struct Register {
    /// PTX's name for its width.
    class: &'static str,
    number: usize,
}

impl Display for Register {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(to, "%{}_{}", self.class, self.number)
    }
}

/// The instructions that this thread is writing. With them here, a value is only a register, and a
/// formula looks the same as on the CPU.
#[derive(Default)]
struct Code {
    lines: String,
    /// How many registers of each class there are.
    registers: BTreeMap<&'static str, usize>,
    labels: usize,
}

thread_local!(static CODE: RefCell<Code> = RefCell::default());

/// The instructions of all the steps that `write` takes, after their registers' declarations.
pub(super) fn record(write: impl FnOnce()) -> String {
    CODE.take();
    write();
    let Code { lines, registers, .. } = CODE.take();
    let declare = |(class, count)| format!(".reg .{class} %{class}_<{count}>;\n");
    registers.into_iter().map(declare).chain([lines]).collect()
}

/// Writes one line of PTX.
macro_rules! emit {
    ($($format:tt)+) => { $crate::cuda::rule::machine::line(format_args!($($format)+)) };
}
pub(super) use emit;

pub(super) fn line(text: fmt::Arguments<'_>) {
    CODE.with_borrow_mut(|code| writeln!(code.lines, "{text}").expect("a string takes any text"));
}

/// A new register for a `T`.
pub(super) fn fresh<T: Scalar>() -> Value<Ptx, T> {
    CODE.with_borrow_mut(|code| {
        let count = code.registers.entry(T::REGISTER).or_default();
        *count += 1;
        Value(Register { class: T::REGISTER, number: *count - 1 })
    })
}

/// A new register that holds what `source` does, which is a register or a number.
pub(super) fn copy<T: Scalar>(source: impl Display) -> Value<Ptx, T> {
    let value = fresh();
    assign(value, source);
    value
}

fn assign<T: Scalar>(to: Value<Ptx, T>, source: impl Display) {
    emit!("mov.{} {}, {source};", T::REGISTER, to.0);
}

fn label() -> String {
    CODE.with_borrow_mut(|code| {
        code.labels += 1;
        format!("$RULE_{}", code.labels)
    })
}

/// What a register of the program holds. It gets its type from the instruction that reads it.
#[derive(Clone, Copy)]
pub(crate) enum Untyped {
    Number(u64),
    Register(Register),
}

impl Untyped {
    pub(super) fn read<T: Number>(self) -> Value<Ptx, T> {
        match self {
            Self::Number(bits) => Ptx::constant(bytemuck::cast_slice(&[bits])[0]),
            Self::Register(register) => Value(register),
        }
    }
}

impl Machine for Ptx {
    type Held<T: Scalar> = Register;

    fn constant<T: Number>(number: T) -> Value<Self, T> {
        let mut bits = [0; 8];
        bits[..size_of::<T>()].copy_from_slice(bytemuck::bytes_of(&number));
        copy(u64::from_le_bytes(bits))
    }

    fn step<A: Scalar, B: Scalar, C: Scalar, R: Scalar>(
        opcode: &[&str],
        _: impl Fn(A, B, C) -> R,
        (a, b, c): (Value<Self, A>, Value<Self, B>, Value<Self, C>),
        count: usize,
    ) -> Value<Self, R> {
        let result = fresh();
        instruction(opcode, &[result.0, a.0, b.0, c.0][..=count]);
        result
    }

    fn repeat<T: Scalar, const N: usize>(
        values: [Value<Self, T>; N],
        goes_on: impl Fn([Value<Self, T>; N]) -> Value<Self, bool>,
        next: impl Fn([Value<Self, T>; N]) -> [Value<Self, T>; N],
    ) -> [Value<Self, T>; N] {
        let (values, start, end) = (values.map(|value| copy(value.0)), label(), label());
        emit!("{start}:");
        emit!("@!{} bra {end};", goes_on(values).0);
        // All the next values are taken before any register that they may stand for changes.
        let next = next(values).map(|value| copy::<T>(value.0));
        values.into_iter().zip(next).for_each(|(to, value)| assign(to, value.0));
        emit!("bra {start};\n{end}:");
        values
    }
}

fn instruction(opcode: &[&str], registers: &[Register]) {
    let opcode = Vec::from_iter(opcode.iter().copied().filter(|part| !part.is_empty()));
    let registers = Vec::from_iter(registers.iter().map(Register::to_string));
    emit!("{} {};", opcode.join("."), registers.join(", "));
}

impl Backend for Ptx {
    /// It writes the instructions that compute a register from up to three others.
    type Operation = Box<dyn Fn([Untyped; 3]) -> Untyped>;

    fn each<A: Number, B: Number, C: Number, R: Number>(
        formula: impl Formula<Self, A, B, C, Value<Self, R>>,
    ) -> Self::Operation {
        Box::new(move |[a, b, c]| Untyped::Register(formula(a.read(), b.read(), c.read()).0))
    }

    /// The slow form lies behind a branch, which few warps take.
    fn mostly<T: Number>(
        are_usual: impl Formula<Self, T, T, T, Value<Self, bool>>,
        quick: impl Formula<Self, T, T, T, Value<Self, T>>,
        slow: impl Formula<Self, T, T, T, Value<Self, T>>,
    ) -> Self::Operation {
        Box::new(move |reads| {
            let ([a, b, c], end) = (reads.map(Untyped::read), label());
            let result = copy::<T>(quick(a, b, c).0);
            emit!("@{} bra {end};", are_usual(a, b, c).0);
            assign(result, slow(a, b, c).0);
            emit!("{end}:");
            Untyped::Register(result.0)
        })
    }

    /// Each thread runs the setup itself.
    fn spread<T: Number>() -> Self::Operation {
        Box::new(|[value, ..]| value)
    }
}
