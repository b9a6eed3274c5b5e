//! `arrays`.

use crate::support::*;

fn read(arrays: &str, xml: &str) -> Value {
    let up = upstream([any("/a").body(xml)]);
    serve(&fan("", &[("a", &format!("format = 'xml'\narrays = {arrays}"))]), &up).get("/x").json()["a"].take()
}

#[test]
fn a_named_element_is_a_list_of_many_one_or_none() {
    let xml = "<o><l><t>a</t><t>b</t></l><l><t>c</t></l><l/></o>";
    assert_eq!(read("'o.l.t'", xml), json!({ "o": { "l": [{ "t": ["a", "b"] }, { "t": ["c"] }, { "t": [] }] } }));
}

#[test]
fn an_element_of_that_name_elsewhere_is_left_alone() {
    assert_eq!(read("'*.l'", "<o><l>1</l><n><l>2</l></n></o>"), json!({ "o": { "l": ["1"], "n": { "l": "2" } } }));
}

#[test]
fn arrays_need_xml_and_names() {
    assert_refused(&fan("", &[("a", "arrays = 'o.l'")]), &["needs `format"]);
    assert_refused(&fan("", &[("a", "format = 'xml'\narrays = 'o.0.l'")]), &["no index"]);
}
