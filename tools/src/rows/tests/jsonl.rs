use super::*;

#[test]
fn only_the_part_that_is_not_utf8_is_written_in_base64() {
    let written = write(Format::Jsonl, "", &vec![("é\n".into(), vec![0xff])]).unwrap();
    assert_eq!(String::from_utf8(written).unwrap(), "{\"key\":\"é\\n\",\"value_base64\":\"/w==\"}\n");
}

#[test]
fn fields_come_in_any_order_and_can_be_chosen() {
    let line = r#" { "value": "\u00e9", "id": "7", "more": [1, {}], "key_base64": "YQ==" } "#;
    assert_eq!(read(Format::Jsonl, "", line), Ok(rows(&[("a", "é")])));
    assert_eq!(read(Format::Jsonl, "--key-column id", line), Ok(rows(&[("7", "é")])));
    assert_eq!(read(Format::Jsonl, "--key-column id --value-column id", line), Ok(rows(&[("7", "7")])));
}

#[test]
fn joined_files_may_each_have_a_byte_order_mark() {
    let file = "\u{feff}{\"key\":\"a\",\"value\":\"1\"}\n";
    assert_eq!(read(Format::Jsonl, "", file.repeat(2)), Ok(rows(&[("a", "1"), ("a", "1")])));
}

#[test]
fn a_bad_row_is_refused_with_its_line_and_cause() {
    let cases = [
        (r#"{"key":"a","value":1.50}"#, "expected a string"),
        (r#"{"key":"a","value":null}"#, "expected a string"),
        (r#"{"key":"a"}"#, "no field \"value\""),
        (r#"{"key":"a","key_base64":"YQ==","value":""}"#, "the key is given twice"),
        (r#"{"key":"a","value_base64":"!"}"#, "not Base64"),
        (r#"{"key":"a","value":"\ud800x"}"#, "at column"),
        (r#"{"key":"a","value":""} {}"#, "trailing characters"),
        ("{", "not closed"),
        (r#"{"key":"a","#, "not closed"),
        (r#"{"key":true,"value":""}"#, "a string or a number"),
        ("[{}]", "one array"),
        ("key,value", "--format csv"),
    ];
    for (line, advice) in cases {
        assert_refused(
            read(Format::Jsonl, "", format!("{{\"key\":\"\",\"value\":\"\"}}\r\n\r\n{line}\r\n")),
            3,
            advice,
        );
    }
}

#[test]
fn a_numeric_key_is_taken_digit_for_digit() {
    for id in ["9007199254740993", "123456789012345678901234567890123456789012", "-0", "1.50", "1E999"] {
        assert_eq!(
            read(Format::Jsonl, "", format!(r#"{{"key": {id} ,"value":"v"}}"#)),
            Ok(rows(&[(id, "v")]))
        );
    }
}

#[test]
fn a_whole_row_or_a_chosen_field_keeps_its_json_as_it_stands() {
    let nested = r#"{"id": 0, "n": [1.10, 1e400], "s": "\u00e9}\"\\"}"#;
    let object = format!(r#"{{ "user": {nested}, "id": 7, "table": "t", "none": null }}"#);
    let line = format!("  {object} \r\n");
    assert_eq!(read(Format::Jsonl, "--key-column id --whole-row", &line), Ok(rows(&[("7", &object)])));
    assert_eq!(read(Format::Jsonl, "--key-column id --value-column user", &line), Ok(rows(&[("7", nested)])));
    assert_refused(read(Format::Jsonl, "--key-column id --value-column none", &line), 1, "null");
    assert_refused(read(Format::Jsonl, "--key-column user --whole-row", &line), 1, "a string or a number");
    assert_refused(read(Format::Jsonl, "--key-column id", &line), 1, "--whole-row");
}

#[test]
fn an_array_and_indented_objects_give_the_rows_that_lines_do() {
    let objects = ["{\n  \"id\": 1,\n  \"a\": [{\"b\": \"}]\\\\\"}]\n}", r#"{"id":"\"{"}"#];
    let expected = Ok(rows(&[("1", objects[0]), ("\"{", objects[1])]));
    for file in [
        format!("[{}]", objects.join(",")),
        format!("\n[\n{}\n]\n", objects.join("\n ,\n")),
        objects.join("\n"),
    ] {
        assert_eq!(read(Format::Jsonl, "--key-column id --whole-row", file), expected);
    }
    assert_eq!(read(Format::Jsonl, "", " [ ] "), Ok(Rows::new()));
}

#[test]
fn a_broken_array_is_refused_at_its_line() {
    let cases = [
        ("", "cut short"),
        (",", "cut short"),
        (r#",{"key":"b""#, "not closed"),
        (",]", "expected an object"),
        (",1]", "expected an object"),
        ("{}]", "a comma or ]"),
        ("] {}", "nothing after the array"),
        ("] []", "one array"),
    ];
    for (rest, advice) in cases {
        assert_refused(
            read(Format::Jsonl, "", format!("[\n{{\"key\":\"a\",\"value\":\"1\"}}\n{rest}")),
            3,
            advice,
        );
    }
    assert_refused(read(Format::Jsonl, "", "[\n{\n\"key\" 1}]"), 3, "at column 7");
}

#[test]
fn a_rows_table_counts_only_in_a_dump_that_announces_tables() {
    let items = |input: String| {
        let mut reader = reader(Format::Jsonl, "", Cursor::new(input));
        let mut row = Row::default();
        std::iter::from_fn(|| reader.next(&mut row).unwrap()).collect::<Vec<_>>()
    };
    let table = |name: &str| Item::Table { name: Some(name.into()), types: None };
    let row = r#"{"table":"b","key":"k","value":"v"}"#;
    assert_eq!(items(row.into()), [Item::Row]);
    assert_eq!(
        items(format!("{{\"table\":\"a\"}}\n{row}\n{row}")),
        [table("a"), table("b"), Item::Row, Item::Row]
    );
}
