//! Form fields in templates and jq.

use crate::support::*;

const URL_ENCODED: &str = "Content-Type: application/x-www-form-urlencoded";
const MULTIPART: &str = "Content-Type: multipart/form-data; boundary=Cut";
const PHOTO: &[u8] = b"--Cut\r\nContent-Disposition: form-data; name=\"photo\"; filename=\"a.png\"\r\n\r\n\xff\x00\r\n";

/// These fields, after a file.
fn multipart(fields: &[(&str, &str)]) -> Vec<u8> {
    let mut body = PHOTO.to_vec();
    for (name, value) in fields {
        body.extend(format!("--Cut\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n").bytes());
    }
    body.extend(b"--Cut--\r\n");
    body
}

#[test]
fn both_encodings_give_the_same_fields() {
    let tom =
        on_echo(&fan("kind = 'jq'\njq = '[.a, $request.form]'", &[("a", "method = 'GET'\npath = '/{form.note}'")]));
    let expected = json!(["/caf%C3%A9%20%26", {"note": "café &", "id": ["1", "2"]}]);
    assert_eq!(tom.send("POST /x", &[URL_ENCODED], "note=caf%C3%A9+%26&id=1&id=2").json(), expected);
    let body = multipart(&[("note", "café &"), ("id", "1"), ("id", "2")]);
    assert_eq!(tom.send("POST /x", &[MULTIPART], body).json(), expected);
}

#[test]
fn a_missing_field_is_named() {
    let tom = on_echo(&fan("", &[("a", "path = '/{form.photo}'")]));
    assert_eq!(tom.send("POST /x", &[MULTIPART], multipart(&[])).json()["detail"], "{form.photo} has no value");
}

#[test]
fn json_has_no_fields_even_if_it_is_labelled_as_a_form() {
    let tom = on_echo(&fan("kind = 'jq'\njq = '$request.form'", &[]));
    for label in [URL_ENCODED, "Content-Type: application/json"] {
        assert_eq!(tom.send("POST /x", &[label], r#"{"a": "b=c"}"#).json(), json!({}), "{label}");
    }
}

#[test]
fn a_pass_through_that_reads_a_field_sends_the_body_up_whole() {
    let up = upstream([echo()]);
    let tom = serve(&fan("kind = 'only'", &[("a", "path = '/{form.album}'")]), &up);
    let body = multipart(&[("album", "7")]);
    tom.send("POST /x", &[MULTIPART], &body);
    assert_eq!(calls(&up), ["POST /7"]);
    assert_eq!(up.requests()[0].body().to_bytes().unwrap(), body);
}

#[test]
fn for_each_takes_a_repeated_field() {
    let tom = on_echo(&fan("", &[("a", "for_each = 'form.id'\npath = '/{item}'")]));
    assert_eq!(tom.send("POST /x", &[URL_ENCODED], "id=1&id=2").json()["a"], json!(["/1", "/2"]));
}

#[test]
fn a_bad_form_is_refused_before_any_call() {
    let up = upstream([echo()]);
    let whole = multipart(&[("a", "1")]);
    for reader in
        ["headers.X-A = '{form.a?}'", "kind = 'jq'\njq = '$request.form.a'", "require = '$request.form.a != 1'"]
    {
        let tom = serve(&fan(reader, &[("write", "")]), &up);
        for (label, body, words) in [
            (MULTIPART, whole[..whole.len() - 12].to_vec(), "is cut short"),
            (MULTIPART, multipart(&vec![("a", "1"); 10_000]), "more than 1000"),
            (URL_ENCODED, "a=1&".repeat(10_000).into(), "more than 1000"),
            (URL_ENCODED, "a=%ff".into(), "`a` is not text"),
            ("Content-Type: multipart/form-data", whole.clone(), "`boundary`"),
            ("Content-Type: multipart/mixed; boundary=Cut", whole.clone(), "Content-Type must be"),
        ] {
            let reply = tom.send("POST /x", &[label], body);
            assert_eq!(reply.status, 400, "{reader}: {words}");
            assert!(reply.text().contains(words), "{reader}: {}", reply.text());
        }
    }
    assert_eq!(calls(&up), [""; 0]);
}

#[test]
fn a_rule_sees_every_value_that_a_server_might_take() {
    let tom = on_echo(&fan("require = '$request.form.role != \"admin\"'", &[("a", "")]));
    let status = |label: &str, body: &[u8]| tom.send("POST /x", &[label], body).status;
    assert_eq!(status(MULTIPART, &multipart(&[("role", "user")])), 200);
    assert_eq!(status(MULTIPART, &multipart(&[("role", "user"), ("role", "admin")])), 403);
    assert_eq!(status(URL_ENCODED, b"{=&role=admin"), 403);
    assert_eq!(tom.post("/x", "role=admin").status, 400);
}

#[test]
fn openapi_describes_the_fields_that_are_read() {
    let config = says("m", "endpoint = 'POST /x'\nheaders.X-Note = '{form.note}'");
    let (_, said) = Folder::new().with("gateway.toml", config).run("tom", "openapi");
    let api: Value = serde_json::from_str(&said).unwrap();
    let content = &api["paths"]["/x"]["post"]["requestBody"]["content"];
    assert_eq!(content["multipart/form-data"]["schema"]["required"], json!(["note"]));
}
