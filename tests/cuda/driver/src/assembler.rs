//! Passing a module through NVIDIA's own assembler, as a real driver does.

use std::collections::HashMap;
use std::io::Write;
use std::process::{Command, Stdio};

use crate::Result;

/// How many registers each kernel of `ptx` takes, according to the last of the `commands`.
///
/// Each runs ptxas on its standard input, verbosely. It is an error if any of them fails.
pub fn registers(commands: &[Vec<String>], ptx: &str) -> Result<HashMap<String, u32>> {
    let mut registers = HashMap::new();
    for command in commands {
        let run = || {
            let mut ptxas = Command::new(&command[0]);
            ptxas.args(&command[1..]).stdin(Stdio::piped()).stderr(Stdio::piped());
            let mut child = ptxas.spawn()?;
            child.stdin.take().expect("it is piped").write_all(ptx.as_bytes())?;
            child.wait_with_output()
        };
        let output = run().map_err(|error| format!("cannot run {}: {error}", command[0]))?;
        let said = String::from_utf8_lossy(&output.stderr);
        if !output.status.success() {
            return Err(said.into());
        }
        for report in said.split("Compiling entry function '").skip(1) {
            let name = report.split('\'').next();
            let count = report.split("Used ").nth(1).and_then(|rest| rest.split(' ').next());
            let found = name.map(String::from).zip(count.and_then(|count| count.parse().ok()));
            registers.extend([found.ok_or_else(|| format!("no count of registers in: {report}"))?]);
        }
    }
    Ok(registers)
}
