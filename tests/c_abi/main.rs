//! Compiles `client.c` against the C header, and runs it on the shared library.

#![cfg(unix)]

use std::path::{Path, PathBuf};
use std::process::Command;

const INCLUDE: &str = "python/spikemat/include";

/// The standard output of a command that must succeed.
fn run(command: &mut Command) -> String {
    let output = command.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} gave {}:\n{errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

/// The machine's compiler of C or of C++, with every warning an error.
fn compiler(cpp: bool, standard: &str) -> Command {
    let host = run(Command::new("rustc").args(["--print", "host-tuple"]));
    let mut build = cc::Build::new();
    build.cargo_metadata(false).host(host.trim()).target(host.trim()).opt_level(1).debug(false);
    build.cpp(cpp).std(standard).warnings(true).warnings_into_errors(true).flag("-pedantic");
    build.include(INCLUDE).get_compiler().to_command()
}

/// Has Cargo link `library.rs` as a shared library.
fn library() -> PathBuf {
    let features = if cfg!(feature = "cuda") { "cuda" } else { "xla" };
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["rustc", "--locked", "--example", "c_abi_library", "--features", features]);
    let messages =
        run(cargo.args(["--crate-type=cdylib", "--message-format=json-render-diagnostics"]));
    let mut messages = messages.lines().map(|line| line.parse::<serde_json::Value>().unwrap());
    let built = messages.find(|message| message["target"]["name"] == "c_abi_library").unwrap();
    built["filenames"][0].as_str().unwrap().into()
}

#[test]
fn a_c_program_reads_the_table_and_runs_a_product() {
    let client = Path::new(env!("CARGO_TARGET_TMPDIR")).join("c_abi_client");
    let sources = ["-isystem", "third_party", "tests/c_abi/client.c", "-ldl", "-o"];
    run(compiler(false, "c99").args(sources).arg(&client));

    // It prints the table as the header describes it.
    let listed = spikemat::xla::spikemat_handler_table().handlers().iter();
    let listed = listed.filter(|handler| handler.name() != c"spikemat_record");
    let expected = listed.map(|h| format!("{:?} {:?} {}\n", h.name(), h.platform(), h.stages));
    assert_eq!(run(Command::new(client).arg(library())), String::from_iter(expected));
}

#[test]
fn the_header_stands_alone_in_c_and_in_cpp() {
    for (cpp, language, standard) in [(false, "c", "c99"), (true, "c++", "c++11")] {
        let header = Path::new(INCLUDE).join("spikemat.h");
        run(compiler(cpp, standard).args(["-fsyntax-only", "-x", language]).arg(header));
    }
}
