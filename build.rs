//! Embeds the committed PTX, so that building needs no CUDA toolkit, and builds the C++ bridge.

use std::path::PathBuf;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    if cfg!(feature = "cuda") {
        embed_ptx()?;
    }
    #[cfg(feature = "cpp")]
    build_bridge();
    Ok(())
}

/// Generates and compiles the C++ side of `src/cpp.rs`.
#[cfg(feature = "cpp")]
fn build_bridge() {
    println!("cargo::rerun-if-changed=src/cpp.rs");
    cxx_build::bridge("src/cpp.rs").std("c++17").compile("spikemat-bridge");
}

/// Writes the table of names and texts that `src/cuda/modules.rs` includes.
fn embed_ptx() -> io::Result<()> {
    println!("cargo::rerun-if-changed=kernels/ptx");
    let mut rows = Vec::new();
    for entry in fs::read_dir("kernels/ptx")? {
        if let Some(name) = entry?.file_name().to_str().and_then(|file| file.strip_suffix(".ptx")) {
            let path = format!(r#"concat!(env!("CARGO_MANIFEST_DIR"), "/kernels/ptx/{name}.ptx")"#);
            rows.push(format!(r#"("{name}", concat!(include_str!({path}), "\0"))"#));
        }
    }
    rows.sort();
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    fs::write(out.join("ptx.rs"), format!("&[{}]", rows.join(",\n")))
}
