//! Any bytes are either refused for their format, or are a table that comes out the same from the
//! slower parser, and after being written. The first two bytes choose the dialect.

#![no_main]

use std::fmt::Debug;
use std::path::Path;

use spikemat::Error;
use spikemat::io::table::{self, Column, Dialect, Role, Table};

fn read(bytes: &[u8], dialect: &Dialect) -> Option<Table<f32>> {
    match table::read(bytes, Path::new("input"), dialect) {
        Ok(table) => Some(table),
        Err(Error::Format { .. }) => None,
        Err(other) => panic!("not an error of format: {other}"),
    }
}

fn bits(table: &Table<f32>) -> Vec<Option<u32>> {
    table.weights.iter().map(|weight| (!weight.is_nan()).then(|| weight.to_bits())).collect()
}

/// The id or the text of each end, whose numbers depend on where the blocks were cut.
fn neurons(table: &Table<f32>) -> Vec<impl PartialEq + Debug + use<>> {
    let text = |number| table.texts.iter().find(|text| text.0 == number);
    let spelled = |number| text(number).map(|text| (text.1, text.2.clone()));
    table.ends.iter().flatten().map(|&k| (table.ids[k as usize], spelled(k))).collect()
}

fn check(bytes: &[u8], dialect: &Dialect) {
    let found = read(bytes, dialect);
    // A blank before each line keeps it from the fast parser, and changes nothing else.
    if bytes.iter().all(|&byte| byte.is_ascii() && !b"\"\0".contains(&byte)) {
        let lines = bytes.split_inclusive(|&byte| byte == b'\n');
        let indented: Vec<_> = lines.flat_map(|line| [b" ", line].concat()).collect();
        let whole = |table: &Table<f32>| (neurons(table), bits(table));
        // Some first bytes are another format's signature.
        if !bytes.first().is_some_and(|first| b"BPM".contains(first)) {
            assert_eq!(found.as_ref().map(whole), read(&indented, dialect).as_ref().map(whole));
        }
    }
    let Some(found) = found else { return };
    let count = found.ends[0].len();
    assert!(found.ends.iter().flatten().all(|&number| (number as usize) < found.ids.len()));
    assert!(found.texts.iter().all(|text| found.ids[text.0 as usize] == table::TEXT));
    if !dialect.roles.contains(&Role::Weight) {
        return;
    }

    let [sources, targets] = found.ends.each_ref().map(|ends| Column::Indices(ends));
    let (columns, mut text) = ([sources, targets, Column::Single(&found.weights)], Vec::new());
    let mut emit = |piece: &[u8], _| {
        text.extend(piece);
        Ok(())
    };
    table::write("", &columns, count, b',', false, &mut emit).unwrap();
    let roles = vec![Role::Source, Role::Target, Role::Weight];
    let again = read(&text, &Dialect { separator: Some(b','), roles, ..Dialect::default() });
    assert_eq!(bits(&again.expect("a written table is refused")), bits(&found));
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    use Role::*;
    let [marks, layout, text @ ..] = bytes else { return };
    let (marks, layout) = (usize::from(*marks), usize::from(*layout));
    let layouts: [&[Role]; 6] = [
        &[Source, Target],
        &[Source, Target, Weight],
        &[Ignored, Target, Source, Weight, Ignored],
        &[Source, Element, Element],
        &[Label, Label, Element, Element],
        &[Source, Target, Weight, Delay],
    ];
    let dialect = Dialect {
        skip: layout as u64 / 128,
        separator: [Some(b','), Some(b';'), Some(b'\t'), None][marks % 4],
        decimal: [None, Some(b'.'), Some(b',')][marks / 4 % 3],
        roles: layouts[layout % 6].to_vec(),
        header: vec!["i".into(), "j".into()],
        notes: marks & 64 != 0,
        wanted: if marks < 128 { vec![] } else { vec![(1, "1".into())] },
    };
    check(text, &dialect);
});
