use super::*;

fn mdb(format: &str, data: &str) -> Result<Rows, String> {
    read(
        Format::Mdb,
        "",
        format!("VERSION=3\nformat={format}\ntype=btree\nmapsize=1048576\nHEADER=END\n{data}"),
    )
}

#[test]
fn both_spellings_are_read() {
    let expected = Ok(rows(&[("a\\", " \n"), ("b", "")]));
    assert_eq!(mdb("bytevalue", " 615C\n 200a\n 62\n \nDATA=END\n"), expected);
    assert_eq!(mdb("print", " a\\\\\n  \\0a\n b\n \nDATA=END\n"), expected);
}

#[test]
fn each_database_is_announced_even_if_it_is_empty() {
    let dump = "VERSION=3\ndatabase=a b\nHEADER=END\nDATA=END\nVERSION=3\nHEADER=END\n 61\n 62\nDATA=END\n";
    let (mut reader, mut row) = (reader(Format::Mdb, "", Cursor::new(dump)), Row::default());
    let items: Vec<_> = std::iter::from_fn(|| reader.next(&mut row).unwrap()).collect();
    let table = |name| Item::Table { name, types: None };
    assert_eq!(items, [table(Some("a b".into())), table(None), Item::Row]);
}

#[test]
fn a_dump_that_was_cut_short_is_refused() {
    assert_refused(mdb("bytevalue", " 61\n 6262"), 7, "cut short");
    assert_refused(mdb("bytevalue", " 61\n 62\n"), 8, "cut short");
    assert_refused(mdb("bytevalue", " 61\nDATA=END\n"), 7, "expected a space and a value");
}

#[test]
fn what_cannot_be_loaded_exactly_is_refused() {
    assert_refused(mdb("bytevalue", " 6\n"), 6, "hexadecimal");
    assert_refused(mdb("print", " C:\\users\n"), 6, "without -p");
    assert_refused(mdb("octal", ""), 2, "format=print");
    assert_refused(read(Format::Mdb, "", "VERSION=4\n"), 1, "VERSION=3");
    assert_refused(read(Format::Mdb, "", "VERSION=3\nduplicates=1\n"), 2, "several values under one key");
    assert_refused(read(Format::Mdb, "", [0; 8192]), 1, "mdb_dump");
}
