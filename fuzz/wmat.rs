//! Any bytes are either refused for their format, or are a matrix that survives being read in
//! other ways and being written. `make fuzz` runs this.

#![no_main]

use spikemat::io::{ReadOptions, Wmat, write_wmat_to};
use spikemat::{Error, Index, Weight, bf16, f16};

fn read<W: Weight, I: Index>(bytes: &[u8], options: ReadOptions) -> Option<Wmat<W, I>> {
    match options.read_from(bytes, "input") {
        Ok(file) => Some(file),
        Err(Error::Format { .. }) => None,
        Err(other) => panic!("not an error of format: {other}"),
    }
}

fn assert_same<W: Weight, I: Index>(a: &Wmat<W, I>, b: &Wmat<W, I>) {
    assert_eq!(a.matrix.structure(), b.matrix.structure());
    for (x, y) in a.matrix.data().iter().zip(b.matrix.data()) {
        assert!(x.as_f64().to_bits() == y.as_f64().to_bits() || (x.is_nan() && y.is_nan()));
    }
}

fn check<W: Weight, I: Index>(bytes: &[u8]) {
    let lenient = || ReadOptions::new().allow_truncated(true);
    let Some(file) = read::<W, I>(bytes, lenient()) else {
        return assert!(read::<W, I>(bytes, ReadOptions::new()).is_none());
    };
    if let Some(strict) = read(bytes, ReadOptions::new()) {
        assert_same(&file, &strict);
    }

    let (structure, count) = (file.matrix.structure(), file.matrix.structure().shape().1);
    if let Some(part) = read::<W, I>(bytes, lenient().columns(count / 2..count)) {
        let kept = structure.indices().iter().filter_map(|j| j.as_usize().checked_sub(count / 2));
        assert!(kept.eq(part.matrix.structure().indices().iter().map(|j| j.as_usize())));
    }

    let mut text = Vec::new();
    write_wmat_to(&mut text, &file.matrix, &file.info).unwrap();
    assert!(text.split(|&byte| byte == b'\n').all(|line| line.len() < 255));
    let again = read(&text, ReadOptions::new()).expect("a written file is refused");
    assert!(again.warnings.is_empty());
    assert_same(&file, &again);
}

/// Takes the last line as a value. If the standard library knows it, the reader must agree.
fn check_value(bytes: &[u8]) {
    let word = String::from_utf8_lossy(bytes.rsplit(|&byte| byte == b'\n').next().unwrap());
    if let Some(expected) = word.parse::<f32>().ok().filter(|value| value.is_finite()) {
        let text = format!(
            "%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 {word}\n{:16}\n",
            ""
        );
        let file =
            read::<f32, i32>(text.as_bytes(), ReadOptions::new()).expect("a number is refused");
        assert_eq!(file.matrix.data()[0].to_bits(), expected.to_bits());
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check_value(bytes);
    match bytes.len() % 4 {
        0 => check::<f32, i32>(bytes),
        1 => check::<f64, i64>(bytes),
        2 => check::<f16, i32>(bytes),
        _ => check::<bf16, i32>(bytes),
    }
});
