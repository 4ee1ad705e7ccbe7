use super::*;

fn csv(options: &str, input: &str) -> Result<Rows, String> {
    read(Format::Csv, options, input)
}

#[test]
fn files_as_spreadsheets_save_them_give_the_same_rows() {
    let files = [
        "key,value\nada,\"1,5\"\n",
        "key;value\r\nada;1,5\r\n",
        "key\tvalue\nada\t1,5\n",
        "sep=|\r\nkey|value\r\nada|1,5\r\n",
        "\"Key\",\"VALUE\"\n\"ada\",\"1,5\"",
        "value,note,key\n\"1,5\",x,ada\n",
        "key;value;born, died\nada;1,5;x\n",
        "key;value;\n;;\nada;1,5;\n;;\n",
    ];
    for file in files {
        assert_eq!(csv("", file), Ok(rows(&[("ada", "1,5")])), "{file}");
    }
}

#[test]
fn cells_are_never_trimmed_or_retyped() {
    let expected = rows(&[(" 007", "1e3 "), ("a", "x\r\n\ny"), ("5\" disk", "NULL"), ("", "")]);
    assert_eq!(csv("", "key,value\n 007,1e3 \na,\"x\r\n\ny\"\n5\" disk,NULL\n\"\",\n"), Ok(expected));
}

#[test]
fn a_first_row_that_may_be_data_needs_an_option() {
    let file = "name,born\nada,1815\n";
    assert_refused(csv("", file), 1, "--no-header");
    assert_eq!(csv("--header", file), Ok(rows(&[("ada", "1815")])));
    assert_eq!(csv("--no-header", file), Ok(rows(&[("name", "born"), ("ada", "1815")])));
    assert_eq!(csv("--key-column born", file), Ok(rows(&[("1815", "ada")])));
}

#[test]
fn columns_are_chosen_by_name_or_number() {
    let file = "id,name,born\n1,ada,1815\n";
    let expected = Ok(rows(&[("ada", "1815")]));
    assert_refused(csv("--header", file), 1, "--key-column and --value-column");
    assert_eq!(csv("--key-column name --value-column Born", file), expected);
    assert_eq!(csv("--key-column 2 --value-column 3 --header", file), expected);
    assert_refused(csv("--key-column 2 --value-column 3", file), 1, "--header");
    assert_refused(csv("--key-column nom --value-column 3", file), 1, "no column \"nom\"");
    assert_refused(csv("--key-column 0 --value-column 4 --header", file), 1, "no column \"0\"");
    assert_refused(csv("", "key,value,value\n"), 1, "give --value-column a number");
}

#[test]
fn a_title_names_the_option_that_skips_it() {
    for title in ["People", "People,", "People,,"] {
        let file = format!("{title}\r\n\r\nkey,value\r\nada,1815\r\n");
        assert_refused(csv("", &file), 1, "--skip-lines");
        assert_eq!(csv("--skip-lines 2", &file), Ok(rows(&[("ada", "1815")])));
    }
}

#[test]
fn two_possible_separators_need_an_option() {
    assert_refused(csv("--no-header", "ada;1,5\n"), 1, "--delimiter");
    assert_eq!(csv("--no-header --delimiter ;", "ada;1,5\n"), Ok(rows(&[("ada", "1,5")])));
}

#[test]
fn a_ragged_row_is_reported_at_its_line_in_the_file() {
    assert_refused(csv("", "key,value\r\na,\"1\r\n2\"\r\n\r\nb,1,5\r\n"), 5, "expected 2 columns");
    assert_refused(csv("", "key,value\nb\n"), 2, "found 1");
}

#[test]
fn broken_quotes_never_swallow_rows() {
    for rest in ["\"open\nb,2\n", "\"open\nb,\"2\"\n", "\"x\" y\n", "\"x\"y\"\n", "\"x\"\"", "\""] {
        assert_refused(csv("", &format!("key,value\na,{rest}")), 2, "--no-quotes");
    }
    assert_eq!(read(Format::Tsv, "--no-quotes", "key\tvalue\na\t\"x\" y\n"), Ok(rows(&[("a", "\"x\" y")])));
}

#[test]
fn bytes_that_are_not_text_are_refused_with_the_way_to_write_them() {
    let error = write(Format::Csv, "", &vec![(b"a".to_vec(), vec![0xff])]).unwrap_err();
    assert!(error.to_string().contains("--base64"), "{error}");
}

#[test]
fn a_dump_for_spreadsheets_keeps_formulas_text() {
    let formulas = rows(&[("=1+1", "@x"), ("'=y", "'plain")]);
    let text = |options| String::from_utf8(write(Format::Csv, options, &formulas).unwrap()).unwrap();
    assert_eq!(text("--spreadsheet"), "\u{feff}key,value\n\"'=1+1\",\"'@x\"\n\"''=y\",'plain\n");
    assert_eq!(text(""), "key,value\n=1+1,@x\n'=y,'plain\n");
}

#[test]
fn a_whole_row_becomes_an_object_of_strings_in_the_headers_order() {
    let object = r#"{"name":"A \"B\"\nC","Id":"007","sum":"1,50","note":""}"#;
    for file in [
        "name,Id,sum,note\n\"A \"\"B\"\"\nC\",007,\"1,50\",\n",
        "name;Id;sum;note;\r\n\"A \"\"B\"\"\nC\";007;1,50;;",
    ] {
        assert_eq!(csv("--key-column id --whole-row", file), Ok(rows(&[("007", object)])));
    }
    assert_eq!(
        csv("--key-column 2 --whole-row --no-header", "a,b\n"),
        Ok(rows(&[("b", r#"{"1":"a","2":"b"}"#)]))
    );
    assert_eq!(csv("--key-column id --whole-row", ",id\n0,b\n"), Ok(rows(&[("b", r#"{"1":"0","id":"b"}"#)])));
}

#[test]
fn a_whole_row_that_would_lose_or_guess_something_is_refused() {
    assert_refused(csv("--key-column id --whole-row", "id,a,a\n1,2,3\n"), 1, "several columns");
    assert_refused(csv("--whole-row", "id,a\n1,2\n"), 1, "--key-column");
    assert_refused(csv("--key-column 1 --whole-row", "id,a\n1,2\n"), 1, "--header");
    let control_characters = format!("id,a\n1,{}\n", "\x01".repeat(LIMITS.value / 5));
    assert_refused(csv("--key-column id --whole-row", &control_characters), 2, "the value is longer");
}
