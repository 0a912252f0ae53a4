//! Blocks are tiny under test, so quoted lines straddle them.

use proptest::prelude::*;

use super::*;

fn csv(text: &str) -> Result<Table<f32>> {
    let roles = vec![Role::Source, Role::Ignored, Role::Target, Role::Weight];
    let dialect = Dialect { skip: 1, separator: Some(b','), roles, ..Dialect::default() };
    read(text.as_bytes(), Path::new("t"), &dialect)
}

fn name(table: &Table<f32>, number: i32) -> String {
    match table.texts.iter().find(|text| text.0 == number) {
        Some(text) => String::from_utf8(text.2.clone()).unwrap(),
        None => table.ids[number as usize].to_string(),
    }
}

fn field(text: &str) -> String {
    match text.contains([',', '"', '\n', '\r', '#']) {
        true => format!("\"{}\"", text.replace('"', "\"\"")),
        false => text.into(),
    }
}

proptest! {
    #![proptest_config(crate::tests::seeded(64))]

    #[test]
    fn rows_come_back_and_the_first_bad_line_is_named(
        rows in prop::collection::vec(
            ("[0-9]{1,21}|[a\",#é]{1,3}", "[a-z]{0,4}|[a\",\n]{0,150}", "[0-9]{1,19}", -9e3f32..9e3),
            0..40,
        ),
        end in prop::sample::select(&["\n", "\r\n", "\r"][..]),
    ) {
        let lines = rows.iter().map(|(i, note, j, w)| format!("{},{},{j},{w}\n", field(i), field(note)));
        let text = format!("header\n{}", String::from_iter(lines));
        let table = csv(&text.replace('\n', end)).unwrap();
        prop_assert_eq!(table.weights.len(), rows.len());
        for (k, (i, _, j, w)) in rows.iter().enumerate() {
            let found = (name(&table, table.ends[0][k]), name(&table, table.ends[1][k]));
            prop_assert_eq!((&found.0, &found.1, table.weights[k]), (i, j, *w));
        }
        let line = text.matches('\n').count() + 1;
        for (bad, cause) in [("1,,,2\n", "the target is missing"), ("1,\"a\n", "a quotation mark is not closed")] {
            let error = csv(&(text.clone() + bad).replace('\n', end)).unwrap_err();
            prop_assert_eq!(error.to_string(), format!("t, line {line}: {cause}"));
        }
    }
}
