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
        ("{", "jq -c ."),
        ("[{}]", "jq -c '.[]'"),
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
