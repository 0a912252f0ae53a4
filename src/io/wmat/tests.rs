//! Blocks are tiny under test, so small files take every path that large ones do.

use std::collections::BTreeMap;
use std::io::Write;

use flate2::write::GzEncoder;
use proptest::prelude::*;

use super::*;
use crate::io::scan;
use crate::matrix::ConnectionMatrix;
use crate::{bf16, f16};

const BANNER: &str = "%%MatrixMarket matrix coordinate real general";

fn read<W: Weight>(text: impl AsRef<[u8]>) -> Result<Wmat<W>> {
    ReadOptions::new().read_from(text.as_ref(), "w")
}

fn written<W: Weight>(matrix: &SparseMatrix<W>, info: &Info) -> String {
    let mut text = Vec::new();
    write_wmat_to(&mut text, matrix, info).unwrap();
    String::from_utf8(text).unwrap()
}

fn one_row<W: Weight>(data: &[W]) -> SparseMatrix<W> {
    let (count, indices) = (data.len(), (0..data.len() as i32).collect());
    SparseMatrix::from_csr((1, count), vec![0, count as i32], indices, data.to_vec()).unwrap()
}

fn assert_round_trip<W: Weight>(data: &[W]) {
    let back = read::<W>(written(&one_row(data), &Info::default())).unwrap().matrix;
    let bits = |w: &W| (!w.is_nan()).then(|| w.as_f64().to_bits());
    assert!(back.data().iter().map(bits).eq(data.iter().map(bits)));
}

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

type Triple = (usize, usize, f32);

fn triples(matrix: &SparseMatrix) -> Vec<Triple> {
    matrix.synapses().collect()
}

fn listing(entries: &[Triple], line_end: &str) -> String {
    let lines = entries.iter().map(|(i, j, w)| format!("{} {} {w:e}", i + 1, j + 1));
    let header = [BANNER.to_owned(), format!("12 9 {}", entries.len())];
    header.into_iter().chain(lines).map(|line| line + line_end).collect()
}

fn entries() -> impl Strategy<Value = Vec<Triple>> {
    prop::collection::vec((0..12usize, 0..9usize, -1e3f32..1e3), 0..200)
}

fn line_end() -> impl Strategy<Value = &'static str> {
    prop::sample::select(&["\n", "\r\n", "\r"][..])
}

proptest! {
    #![proptest_config(crate::tests::seeded(64))]

    #[test]
    fn entries_in_any_order_add_in_that_order(
        mut entries in entries(),
        sorted_part in 0..300usize,
        line_end in line_end(),
        (start, width) in (0..5usize, 0..6usize),
    ) {
        let sorted_part = sorted_part.min(entries.len());
        entries[..sorted_part].sort_by_key(|entry| entry.0);
        let mut sums = BTreeMap::new();
        for &(i, j, w) in &entries {
            *sums.entry((i, j)).or_insert(0.0) += w;
        }
        let expected: Vec<_> = sums.iter().map(|(&(i, j), &w)| (i, j, w)).collect();
        let text = listing(&entries, line_end);

        let file = read(&text).unwrap();
        prop_assert_eq!(&triples(&file.matrix), &expected);
        let count = entries.len() - expected.len();
        let warning = (count > 0).then(|| Warning::Duplicates { path: "w".into(), count });
        prop_assert_eq!(file.warnings, Vec::from_iter(warning));

        let columns = start..start + width;
        let part = ReadOptions::new().columns(columns.clone()).read_from(text.as_bytes(), "w").unwrap();
        let kept = expected.iter().filter(|entry| columns.contains(&entry.1));
        prop_assert!(kept.map(|&(i, j, w)| (i, j - start, w)).eq(triples(&part.matrix)));
    }

    #[test]
    fn the_first_bad_line_is_named(mut entries in entries(), at in 0..200usize, end in line_end()) {
        let at = at.min(entries.len());
        entries.insert(at, (12, 0, 1.0));
        entries.push((0, 9, 1.0));
        prop_assert_eq!(
            read::<f32>(listing(&entries, end)).unwrap_err().to_string(),
            format!("w, line {}: the row \"13\" is beyond the matrix's 12 rows", at + 3)
        );
    }

    #[test]
    fn floats_come_back_bit_for_bit(bits in prop::collection::vec(any::<u64>(), 0..100)) {
        assert_round_trip(&Vec::from_iter(bits.iter().map(|&bits| f64::from_bits(bits))));
        assert_round_trip(&Vec::from_iter(bits.iter().map(|&bits| f32::from_bits(bits as u32))));
    }

    #[test]
    fn no_label_escapes_its_comment(
        name in "(Locked range: 2|Connection name: |[\n\r\u{85}% é]|\\PC{0,150}){0,6}",
        comments in prop::collection::vec("(Locked range: 2|[\n\r\0% ]|1 1 1|\\PC{0,90}){0,6}", 0..3),
    ) {
        let matrix = one_row(&[0.5f32]);
        let text = written(&matrix, &Info { name: Some(name), comments });
        let header = text.strip_suffix("1 1 1\n1 1 0.5\n").unwrap();
        prop_assert!(header.lines().all(|line| line.starts_with('%') && line.len() < 255));
        let file = read(&text).unwrap();
        prop_assert_eq!((file.matrix, file.warnings), (matrix, vec![]));
    }

    #[test]
    fn digits_parse_as_in_the_standard_library(digits in "[0-9]{0,12}", rest in "[^0-9].{0,9}") {
        let found = scan::leading_digits(format!("{digits}{rest:16}").as_bytes());
        prop_assert_eq!(found, Some((digits.parse().unwrap_or(0), digits.len())));
    }

    #[test]
    fn decimals_parse_as_in_the_standard_library(
        words in prop::collection::vec("-?[0-9]{1,10}(\\.[0-9]{0,10})?([eE][-+]?0?[0-3]?[0-9])?", 50),
    ) {
        for word in words {
            let line = format!("{word}\n{:16}", "");
            prop_assert_eq!(scan::leading_weight(line.as_bytes()), Some((word.parse::<f32>().unwrap(), word.len())));
            prop_assert_eq!(scan::leading_weight(line.as_bytes()), Some((word.parse::<f64>().unwrap(), word.len())));
        }
    }
}

#[test]
fn every_16_bit_weight_comes_back() {
    assert_round_trip(&Vec::from_iter((0..=u16::MAX).map(f16::from_bits)));
    assert_round_trip(&Vec::from_iter((0..=u16::MAX).map(bf16::from_bits)));
}

#[test]
fn a_file_cut_anywhere_is_refused_or_gives_whole_entries() {
    let entries: Vec<_> = (0..12).map(|k| (k, k % 9, 1.25e-3 * (k + 1) as f32)).collect();
    let text = listing(&entries, "\n").into_bytes();
    // A cut within the last number cannot be told from a missing final newline.
    let last_line = text[..text.len() - 1].iter().rposition(|&byte| byte == b'\n').unwrap();
    let packed = gzip(&text);
    let cuts =
        (0..last_line).map(|end| &text[..end]).chain((0..packed.len()).map(|end| &packed[..end]));
    for cut in cuts {
        let strict = read::<f32>(cut).map(|file| file.warnings);
        let miscounted = |w: &[_]| matches!(w, [Warning::CountIncludesHeader { found: 10, .. }]);
        assert!(strict.as_deref().map_or(true, miscounted));
        if let Ok(file) = ReadOptions::new().allow_truncated(true).read_from(cut, "w") {
            assert_eq!(file.warnings.len(), 1);
            // With exactly the header's two lines missing, the last line is taken as whole.
            let found = triples(&file.matrix);
            assert!(entries.starts_with(&found[..found.len() - usize::from(strict.is_ok())]));
        }
    }
}

#[test]
fn gzip_may_not_expand_without_bound() {
    let blank = gzip(&[b' '; 1 << 16].into_iter().chain([b'\n']).collect::<Vec<_>>());
    let file = [gzip(format!("{BANNER}\n1 1 0\n").as_bytes()), blank.repeat(100)].concat();
    assert!(read::<f32>(file).unwrap_err().to_string().contains("expands beyond the limit"));
}

#[test]
fn single_precision_is_rounded_once() {
    // The nearest f64 to each is exactly halfway between two f32.
    for word in ["1.00000005960464477539062500001", "8.00000524520874"] {
        let expected: f32 = word.parse().unwrap();
        assert_ne!(word.parse::<f64>().unwrap() as f32, expected);
        let file =
            read::<f32>(format!("{BANNER}\n1 1 1\n1 1 {word}\n% room for eight-byte loads\n"));
        assert_eq!(file.unwrap().matrix.data(), [expected]);
    }
}
