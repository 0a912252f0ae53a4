//! Reading PTX as `kernels/build.py` writes it, with one statement on each line.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use crate::Result;
use crate::arithmetic::{self, Formula};

/// A place in a thread's registers. Constants and special registers have places there too.
pub type Register = usize;

/// The special registers, which come first in this order.
pub const SPECIAL: [&str; 5] = ["%tid.x", "%ctaid.x", "%ctaid.y", "%nctaid.x", "%nctaid.y"];
/// What a register holds before it is written: a NaN, and no valid address or index.
const POISON: u64 = 0xfff5_dead_ffb5_fead;
/// How far apart the addresses of shared variables are, so that an overrun reaches no other.
pub const SHARED_SPACING: u64 = 1 << 24;

#[derive(Default)]
pub struct Kernel {
    pub name: String,
    /// Where each parameter lies among the bytes of them all.
    pub params: Vec<Range<usize>>,
    /// The size of each shared variable. Variable `k` starts at `(k + 1) * SHARED_SPACING`.
    pub shared: Vec<usize>,
    pub max_threads: u32,
    /// The registers of a new thread.
    pub registers: Vec<u64>,
    pub code: Vec<Instruction>,
}

pub struct Instruction {
    /// A predicate, and the value that it must have for the instruction to take effect.
    pub guard: Option<(Register, bool)>,
    pub operation: Operation,
    pub text: String,
}

pub enum Operation {
    Compute {
        to: Register,
        from: [Register; 3],
        formula: Formula,
    },
    /// `mov.b64 {low, high}, from`
    Split {
        low: Register,
        high: Register,
        from: Register,
    },
    /// A load or a store takes several registers if it is of a vector.
    Load {
        to: Vec<Register>,
        place: Place,
        signed: bool,
    },
    Store {
        place: Place,
        from: Vec<Register>,
    },
    Atomic {
        to: Register,
        place: Place,
        from: Register,
        formula: Formula,
    },
    Branch(usize),
    Return,
    Barrier,
    /// `membar.gl`
    Fence,
    /// The whole warp does this together. `members` must say so.
    Warp {
        collective: Collective,
        to: Register,
        from: Register,
        members: Register,
    },
}

pub enum Collective {
    Ballot,
    /// `source` takes a lane and its `selector`. `inside` tells whether that was a lane.
    Shuffle {
        source: fn(i32, i32) -> i32,
        selector: Register,
        clamp: (Register, u32),
        inside: Register,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Space {
    Param,
    Shared,
    Global,
    /// Global memory through the non-coherent cache, which does not see the launch's own writes.
    Cached,
}

#[derive(Clone, Copy)]
pub struct Place {
    pub space: Space,
    pub base: Register,
    pub offset: i64,
    /// The bytes in one element.
    pub size: usize,
}

pub fn parse(module: &str) -> Result<Vec<Kernel>> {
    let mut parts = module.split(".visible .entry ");
    // A shared variable that several kernels use is declared before them all.
    let (shared, others): (Vec<_>, Vec<_>) =
        parts.next().unwrap_or_default().lines().partition(|line| line.starts_with(".shared "));
    for line in others {
        if !["//", ".version ", ".target ", ".address_size 64"].iter().any(|s| line.starts_with(s))
        {
            return Err(unknown(line));
        }
    }
    parts.map(|text| Parser::kernel(&shared, text)).collect()
}

fn unknown(line: &str) -> String {
    format!("the emulator does not know `{line}`")
}

#[derive(Default)]
struct Parser<'a> {
    kernel: Kernel,
    registers: HashMap<&'a str, Register>,
    /// The names of the declared registers, without their numbers.
    classes: HashSet<&'a str>,
    /// The address of each parameter and shared variable.
    symbols: HashMap<&'a str, u64>,
    labels: HashMap<&'a str, usize>,
}

impl<'a> Parser<'a> {
    fn kernel(shared: &[&'a str], text: &'a str) -> Result<Kernel> {
        let (name, body) = text.split_once('(').ok_or_else(|| unknown(text))?;
        let mut parser = Self::default();
        parser.kernel.name = name.into();
        for special in SPECIAL {
            parser.allot(special, POISON);
        }
        let mut statements = Vec::new();
        for line in shared.iter().copied().chain(body.lines()) {
            // Inline assembly comes in braces.
            let line = line.trim_start_matches(['{', ' ']).trim_end_matches(['}', ';', ',', ')']);
            if let Some(label) = line.strip_suffix(':') {
                parser.labels.insert(label, statements.len());
            } else if line.starts_with('.') {
                parser.directive(line).ok_or_else(|| unknown(line))?;
            } else if !line.is_empty() {
                statements.push(line);
            }
        }
        for line in statements {
            let instruction = parser.instruction(line).ok_or_else(|| unknown(line))?;
            parser.kernel.code.push(instruction);
        }
        Ok(parser.kernel)
    }

    fn directive(&mut self, line: &'a str) -> Option<()> {
        let Kernel { params, shared, .. } = &mut self.kernel;
        let (space, name, size) = match words(line)[..] {
            [".reg", _, ref names @ ..] => {
                self.classes.extend(names.iter().filter_map(|name| name.split('<').next()));
                return Some(());
            }
            [".pragma" | ".minnctapersm", ..] => return Some(()),
            [".maxntid", x, "1", "1"] => {
                return x.parse().ok().map(|x| self.kernel.max_threads = x);
            }
            [space, kind, name] | [space, ".align", _, kind, name] => {
                (space, name, size_of_type(kind.strip_prefix('.')?)?)
            }
            [space, ".align", _, ".b8", name, size] => (space, name, size.parse().ok()?),
            _ => return None,
        };
        let address = match space {
            ".param" => {
                let start = params.last().map_or(0, |last| last.end).next_multiple_of(8);
                params.push(start..start + size);
                start as u64
            }
            ".shared" => {
                shared.push(size);
                shared.len() as u64 * SHARED_SPACING
            }
            _ => return None,
        };
        self.symbols.insert(name, address);
        Some(())
    }

    fn instruction(&mut self, line: &'a str) -> Option<Instruction> {
        let mut words = words(line);
        let mut guard = None;
        if let Some(condition) = words[0].strip_prefix('@') {
            let predicate = self.register(condition.trim_start_matches('!'))?;
            guard = Some((predicate, !condition.starts_with('!')));
            words.remove(0);
        }
        let opcode: Vec<_> = words[0].split('.').collect();
        let operation = self.operation(&opcode, &words[1..], line.contains(", {"))?;
        Some(Instruction { guard, operation, text: line.into() })
    }

    /// If `joins`, the sources are in braces.
    fn operation(
        &mut self,
        opcode: &[&str],
        operands: &[&'a str],
        joins: bool,
    ) -> Option<Operation> {
        Some(match (opcode, operands) {
            (["ret"], []) => Operation::Return,
            (["bra"] | ["bra", "uni"], [label]) => Operation::Branch(*self.labels.get(label)?),
            (["bar", "sync"], ["0"]) => Operation::Barrier,
            (["membar", "gl"], []) => Operation::Fence,
            (["ld", space @ .., kind], [to @ .., address]) => Operation::Load {
                to: self.each(to)?,
                place: self.place(without_vector(space, to.len())?, kind, address)?,
                signed: kind.starts_with('s'),
            },
            (["st", space @ .., kind], [address, from @ ..]) if space != ["param"] => {
                Operation::Store {
                    place: self.place(without_vector(space, from.len())?, kind, address)?,
                    from: self.each(from)?,
                }
            }
            (["atom", "global", "add", kind], [to, address, from]) => Operation::Atomic {
                to: self.register(to)?,
                place: self.place(&["global"], kind, address)?,
                from: self.register(from)?,
                formula: arithmetic::atomic_add(kind)?,
            },
            (["vote", "sync", "ballot", "b32"], &[to, from, members]) => {
                let [to, from, members] = self.all([to, from, members])?;
                Operation::Warp { collective: Collective::Ballot, to, from, members }
            }
            (["shfl", "sync", mode, "b32"], operands) => {
                let [to, inside, from, selector, clamp, members] =
                    self.all(operands.try_into().ok()?)?;
                // The clamp must be the one that makes the warp a single segment.
                let (source, whole): (fn(i32, i32) -> i32, _) = match *mode {
                    "up" => (|lane, b| lane - b, 0),
                    "down" => (|lane, b| lane + b, 31),
                    "bfly" => (|lane, b| lane ^ b, 31),
                    "idx" => (|_, b| b, 31),
                    _ => return None,
                };
                let collective =
                    Collective::Shuffle { source, selector, clamp: (clamp, whole), inside };
                Operation::Warp { collective, to, from, members }
            }
            (["mov", kind], &[to, low, high]) if joins => Operation::Compute {
                to: self.register(to)?,
                from: self.all([low, high, "0"])?,
                formula: arithmetic::join(size_of_type(kind)? as u32 * 4),
            },
            (["mov", "b64"], &[low, high, from]) => {
                let [low, high, from] = self.all([low, high, from])?;
                Operation::Split { low, high, from }
            }
            (["mov", _], [_, _, _, ..]) => return None,
            (_, [to, sources @ ..]) if sources.len() <= 3 => Operation::Compute {
                to: self.register(to)?,
                from: self.all([0, 1, 2].map(|k| sources.get(k).copied().unwrap_or("0")))?,
                formula: arithmetic::formula(opcode)?,
            },
            _ => return None,
        })
    }

    fn place(&mut self, space: &[&str], kind: &str, address: &'a str) -> Option<Place> {
        let space = match space {
            ["param"] => Space::Param,
            ["shared"] => Space::Shared,
            ["global"] => Space::Global,
            ["global", "nc"] => Space::Cached,
            _ => return None,
        };
        let (base, offset) = address.split_once('+').unwrap_or((address, "0"));
        let (base, offset) = (self.register(base)?, offset.parse().ok()?);
        Some(Place { space, base, offset, size: size_of_type(kind)? })
    }

    fn all<const N: usize>(&mut self, operands: [&'a str; N]) -> Option<[Register; N]> {
        self.each(&operands)?.try_into().ok()
    }

    fn each(&mut self, operands: &[&'a str]) -> Option<Vec<Register>> {
        operands.iter().map(|name| self.register(name)).collect()
    }

    /// The place of an operand: a register, a symbol or a number.
    fn register(&mut self, operand: &'a str) -> Option<Register> {
        if let Some(&known) = self.registers.get(operand) {
            return Some(known);
        }
        let initial = if operand.starts_with('%') {
            let class = operand.trim_end_matches(|c: char| c.is_ascii_digit());
            self.classes.contains(class).then_some(POISON)?
        } else if let Some(bits) = operand.strip_prefix("0f").or(operand.strip_prefix("0d")) {
            u64::from_str_radix(bits, 16).ok()?
        } else if let Ok(number) = operand.parse::<i128>() {
            number as u64
        } else {
            *self.symbols.get(operand)?
        };
        Some(self.allot(operand, initial))
    }

    fn allot(&mut self, name: &'a str, initial: u64) -> Register {
        let register = self.kernel.registers.len();
        self.kernel.registers.push(initial);
        self.registers.insert(name, register);
        register
    }
}

fn words(line: &str) -> Vec<&str> {
    line.split([' ', ',', '|', '[', ']', '{', '}']).filter(|word| !word.is_empty()).collect()
}

/// The modifiers of an access to so many `elements`, less the one that says so.
fn without_vector<'a>(modifiers: &'a [&'a str], elements: usize) -> Option<&'a [&'a str]> {
    match (modifiers, elements) {
        ([rest @ .., "v2"], 2) | ([rest @ .., "v4"], 4) | (rest, 1) => Some(rest),
        _ => None,
    }
}

/// The bytes in `u8`, `f32` and so on.
fn size_of_type(kind: &str) -> Option<usize> {
    Some(kind.strip_prefix(['b', 'u', 's', 'f'])?.parse::<usize>().ok()? / 8)
}
