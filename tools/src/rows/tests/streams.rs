//! What holds for every format.

use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

const FORMATS: [Format; 4] = [Format::Jsonl, Format::Csv, Format::Tsv, Format::Mdb];

/// Stands for a pipe whose writer has nothing more to say yet.
struct Silence;

impl Read for Silence {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        panic!("the reader waited for more input")
    }
}

#[test]
fn a_row_is_handed_over_without_waiting_for_the_next() {
    let cases = [
        (Format::Jsonl, "", "{\"key\":\"a\",\"value\":\"1\"}"),
        (Format::Jsonl, "", "[{\"key\":\"a\",\"value\":\"1\"}"),
        (Format::Csv, "", "key,value\na,\"1\""),
        (Format::Csv, "--no-header", "a;1"),
        (Format::Tsv, "--no-header", "a\t1"),
        (Format::Mdb, "", "VERSION=3\nHEADER=END\n 61\n 31"),
    ];
    for (format, options, text) in cases {
        for end in ["\n", "\r\n", "\r"] {
            let text = format!("{text}{end}");
            for bytes in [utf16(&format!("\u{feff}{text}"), u16::to_le_bytes), text.into_bytes()] {
                let (mut reader, mut row) =
                    (reader(format, options, Cursor::new(bytes).chain(Silence)), Row::default());
                while reader.next(&mut row).unwrap().unwrap() != Item::Row {}
                assert_eq!((&row.key[..], &row.value[..]), (&b"a"[..], &b"1"[..]));
            }
        }
    }
}

#[test]
fn marks_encodings_and_line_ends_do_not_change_the_rows() {
    let expected = rows(&[("Zoë", " 表 🙂 "), ("007", "1.50")]);
    for format in FORMATS {
        let clean = String::from_utf8(write(format, "", &expected).unwrap()).unwrap();
        let marked = format!("\u{feff}{clean}");
        let variants = [
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            gzip(&utf16(&marked, u16::to_le_bytes)),
            [gzip(&clean.as_bytes()[..9]), gzip(&clean.as_bytes()[9..])].concat(),
            marked.into_bytes(),
            clean.replace('\n', "\r\n").into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            format!("\n  \n{}  \n", clean.replace('\n', "\n\n")).into_bytes(),
            clean.trim_end().into(),
        ];
        for (index, variant) in variants.iter().enumerate() {
            assert_eq!(read(format, "", variant).as_ref(), Ok(&expected), "{format}, variant {index}");
        }
    }
}

#[test]
fn empty_input_has_no_rows() {
    for format in FORMATS {
        assert_eq!(read(format, "", ""), Ok(Rows::new()));
        assert_eq!(read(format, "", "\u{feff}\r\n"), Ok(Rows::new()));
    }
}

#[test]
fn an_endless_line_is_refused() {
    let starts = [
        (Format::Jsonl, "{\"key\":\"a\",\"value\":\"", 1),
        (Format::Csv, "key,value\na,", 2),
        (Format::Csv, "\"", 1),
        (Format::Mdb, "VERSION=3\nHEADER=END\n ", 3),
        (Format::Mdb, "VERSION=3\nHEADER=END\n 61\n ", 4),
        (Format::Mdb, "VERSION", 1),
    ];
    for (format, start, line) in starts {
        assert_refused(
            drain(reader(format, "", Cursor::new(start).chain(io::repeat(b'6')))),
            line,
            "limit of",
        );
    }
    assert_refused(drain(reader(Format::Csv, "", io::repeat(b','))), 1, "more than 65536 columns");
}

#[test]
fn keys_and_values_are_taken_up_to_their_limits_and_no_further() {
    for format in FORMATS {
        let through = |key: usize, value: usize| {
            let rows = vec![(vec![b'"'; key], vec![1; value])];
            drain(reader(format, "", Cursor::new(write(format, "", &rows).unwrap()))).map(|read| read == rows)
        };
        assert_eq!(through(LIMITS.key, LIMITS.value), Ok(true));
        assert!(through(LIMITS.key + 1, 1).unwrap_err().contains("the key is longer than the limit of 512"));
        assert!(through(1, LIMITS.value + 1).unwrap_err().contains("the value is longer than the limit"));
    }
}

#[test]
fn text_in_another_encoding_names_the_option_that_reads_it() {
    let legacy = b"key,value\nada,1\nZo\xeb,2\n";
    assert_refused(read(Format::Csv, "", legacy), 3, "--encoding");
    assert_eq!(read(Format::Csv, "--encoding cp1252", legacy), Ok(rows(&[("ada", "1"), ("Zoë", "2")])));

    let unmarked = utf16("key,value\na,1\n", u16::to_le_bytes);
    assert_refused(read(Format::Csv, "", &unmarked), 1, "--encoding utf-16le");
    assert_eq!(read(Format::Csv, "--encoding utf-16le", &unmarked), Ok(rows(&[("a", "1")])));
}

#[test]
fn malformed_utf16_is_refused_at_its_line() {
    let mut text = utf16("\u{feff}key,value\na,1\nb,", u16::to_le_bytes);
    text.extend([0x00, 0xd8, b'\n', 0]);
    assert_refused(read(Format::Csv, "", text), 3, "not UTF-16LE");
}

#[test]
fn archives_are_named_for_what_they_are() {
    assert_refused(read(Format::Csv, "", b"PK\x03\x04rest"), 1, "save the sheet as CSV");
    assert_refused(read(Format::Jsonl, "", gzip(&gzip(b"{}"))), 1, "zcat");
    assert_refused(read(Format::Jsonl, "", b"mendbBAK\x01"), 1, "mendb restore");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    flate2::read::GzEncoder::new(bytes, flate2::Compression::fast()).read_to_end(&mut packed).unwrap();
    packed
}

#[test]
fn gzip_that_is_cut_short_or_damaged_is_refused() {
    let packed = gzip(b"key,value\na,1\nb,22");
    let mut damaged = packed.clone();
    damaged[packed.len() - 6] ^= 1;
    for input in (2..packed.len()).map(|len| &packed[..len]).chain([&damaged[..]]) {
        let message = drain(reader(Format::Csv, "", Cursor::new(input.to_vec()))).unwrap_err();
        assert!(message.starts_with("line ") && message.contains("gzip data is damaged"), "{message}");
    }
}

#[test]
fn gzip_is_unpacked_no_further_than_a_rows_limit() {
    let starts = [
        (Format::Jsonl, "", "{\"key\":\"a\",\"value\":\"", LIMITS.line()),
        (Format::Jsonl, "--whole-row", "[{\"key\":\"a\",\"value\":\"", LIMITS.value),
        (Format::Csv, "--whole-row", "key,value\na,", LIMITS.value),
    ];
    for (format, options, start, limit) in starts {
        let mut input = gzip(start.as_bytes());
        input.extend(gzip(&vec![b'6'; limit + (128 << 10)]));
        let message = drain(reader(format, options, Cursor::new(input).chain(Silence))).unwrap_err();
        assert!(message.contains(&format!("limit of {limit}")), "{message}");
    }
}

#[test]
fn the_format_follows_the_ending_unless_it_is_named() {
    let of = |name| Format::choose(None, Some(Path::new(name)));
    assert_eq!(["a.ndjson", "a.CSV", "a.tsv", "a.mdb"].map(of), FORMATS);
    assert_eq!(Format::choose(Some(Format::Tsv), Some(Path::new("a.csv"))), Format::Tsv);
    assert_eq!(["a.gz", "a.csv.gz", "a.tsv.GZ", "a.mdb.gz"].map(of), FORMATS);
    assert_eq!(Format::choose(None, None), Format::Jsonl);
}

fn awkward_text() -> impl Strategy<Value = Vec<u8>> {
    let pieces =
        &["a", "é", ",", ";", "\t", "\"", "\n", "\r", " ", "=", "'", "\\", "\u{feff}", "sep=", "key"];
    vec(prop::sample::select(pieces), 0..5).prop_map(|pieces| pieces.concat().into_bytes())
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_bytes_survive_a_dump_and_a_load(rows in vec((vec(any::<u8>(), 0..9), vec(any::<u8>(), 0..9)), 0..5)) {
        let ways = [
            (Format::Jsonl, ""),
            (Format::Jsonl, "--base64"),
            (Format::Csv, "--base64"),
            (Format::Tsv, "--base64"),
            (Format::Mdb, ""),
            (Format::Mdb, "--printable"),
        ];
        for (format, options) in ways {
            prop_assert_eq!(read(format, "", write(format, options, &rows).unwrap()), Ok(rows.clone()));
        }
    }

    #[test]
    fn any_text_survives_csv_and_tsv(rows in vec((awkward_text(), awkward_text()), 0..4)) {
        for format in [Format::Csv, Format::Tsv] {
            for options in ["", "--no-header", "--spreadsheet", "--delimiter |"] {
                prop_assert_eq!(read(format, options, write(format, options, &rows).unwrap()), Ok(rows.clone()));
            }
        }
    }

    #[test]
    fn any_input_gives_rows_or_an_error_with_its_line(pieces in vec(awkward_text(), 0..8)) {
        for format in FORMATS {
            let options = if matches!(format, Format::Csv | Format::Tsv) { "--no-header" } else { "" };
            if let Err(message) = read(format, options, pieces.concat()) {
                prop_assert!(message.starts_with("line "), "{}", message);
            }
        }
    }
}
