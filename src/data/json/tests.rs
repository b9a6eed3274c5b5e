//! The byte-level code, held against plain implementations on a tree.

use fastrand::Rng;
use serde_json::{Map, Value, json};

use super::*;

const KEYS: [&str; 5] = ["a", "b", "c", "é\"", "0"];

fn random(rng: &mut Rng, depth: u32) -> Value {
    match rng.u8(..if depth == 0 { 4 } else { 10 }) {
        0 => json!(null),
        1 => json!(rng.i32(-9..9)),
        2 => json!(rng.choice(["", "}],\\", "a \" long string \u{1F600}\n with {[ in it"])),
        3 => json!(rng.bool()),
        4 | 5 => (0..rng.usize(..4)).map(|_| random(rng, depth - 1)).collect(),
        _ => (0..rng.usize(..5)).map(|_| (rng.choice(KEYS).unwrap(), random(rng, depth - 1))).collect(),
    }
}

/// With or without white space, and with some keys spelt as escapes.
fn spell(rng: &mut Rng, value: &Value) -> Json {
    let text = if rng.bool() { value.to_string() } else { format!(" {value:#}\r\n") };
    Json::new(if rng.bool() { text.replace("\"b\"", "\"\\u0062\"") } else { text }).unwrap()
}

fn assert_same(got: &Json, want: &Value, case: impl fmt::Debug) {
    // Compared as text, so that the order of keys counts.
    assert_eq!(got.parse::<Value>().unwrap().to_string(), want.to_string(), "{case:?}");
}

fn merge(base: &mut Value, later: &Value) {
    match (base.as_object_mut(), later.as_object()) {
        (Some(base), Some(later)) => {
            later.iter().for_each(|(key, value)| merge(base.entry(key).or_insert(Value::Null), value))
        }
        _ => *base = later.clone(),
    }
}

/// Where each path goes on inside a container's member.
fn descend<'a>(paths: &[&'a [&'a str]], key: &str, is_element: bool) -> Vec<&'a [&'a str]> {
    let follow = |path: &&'a [&'a str]| match path.split_first()? {
        (step, rest) if *step == "*" || *step == key => Some(rest),
        (step, _) => (is_element && step.parse::<usize>().is_err()).then_some(*path),
    };
    paths.iter().filter_map(follow).collect()
}

fn filter(value: &Value, paths: &[&[&str]], allows: bool) -> Option<Value> {
    let inner = |key: &str, member, is_element| filter(member, &descend(paths, key, is_element), allows);
    match value {
        _ if paths.iter().any(|path| path.is_empty()) => allows.then(|| value.clone()),
        _ if paths.is_empty() => (!allows).then(|| value.clone()),
        Value::Object(members) => Some(
            members
                .iter()
                .filter_map(|(key, member)| Some((key.clone(), inner(key, member, false)?)))
                .collect::<Map<_, _>>()
                .into(),
        ),
        Value::Array(elements) => Some(
            elements
                .iter()
                .enumerate()
                .filter_map(|(index, element)| inner(&index.to_string(), element, true))
                .collect(),
        ),
        scalar => (!allows || scalar.is_null()).then(|| scalar.clone()),
    }
}

fn rename(value: &Value, paths: &[&[&str]]) -> Value {
    match value {
        Value::Object(members) => {
            let member = |(key, member): (&String, &Value)| {
                let inner = descend(paths, key, false);
                (
                    if inner.iter().any(|path| path.is_empty()) { "new".into() } else { key.clone() },
                    rename(member, &inner),
                )
            };
            members.iter().map(member).collect()
        }
        Value::Array(elements) => elements
            .iter()
            .enumerate()
            .map(|(index, element)| rename(element, &descend(paths, &index.to_string(), true)))
            .collect(),
        scalar => scalar.clone(),
    }
}

#[test]
fn merging_bytes_is_merging_trees() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..3000 {
        let trees: Vec<_> = (0..rng.usize(1..4)).map(|_| random(&mut rng, 3)).collect();
        let mut want = Value::Null;
        trees.iter().for_each(|tree| merge(&mut want, tree));
        assert_same(&Json::merge(&trees.iter().map(|tree| spell(&mut rng, tree)).collect::<Vec<_>>()), &want, &trees);
    }
}

#[test]
fn shaping_bytes_is_shaping_trees() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..5000 {
        let tree = json!({ "a": random(&mut rng, 4), "b": random(&mut rng, 3) });
        let mut path =
            || (0..rng.usize(1..4)).map(|_| rng.choice(["a", "a", "b", "c", "0", "*"]).unwrap()).collect::<Vec<_>>();
        let one = path();
        let two = path();
        let old = [path(), vec!["b"]].concat();
        let compiled = || vec![Path::new(&one.join(".")).unwrap(), Path::new(&two.join(".")).unwrap()];
        let data = spell(&mut rng, &tree);
        let case = (&tree, &one, &two, &old);
        assert_same(
            &Shape { allow: Some(compiled()), ..Shape::default() }.apply(data.clone()),
            &filter(&tree, &[&one, &two], true).unwrap(),
            case,
        );
        assert_same(
            &Shape { deny: compiled(), ..Shape::default() }.apply(data.clone()),
            &filter(&tree, &[&one, &two], false).unwrap(),
            case,
        );
        let renaming = Shape { rename: vec![(Path::new(&old.join(".")).unwrap(), "new".into())], ..Shape::default() };
        assert_same(&renaming.apply(data.clone()), &rename(&tree, &[&old]), case);
        if let Some(want) = tree.pointer(&format!("/{}", one.join("/"))) {
            assert_same(&data.get(&one.join(".")).unwrap(), want, case);
        }
    }
}

#[test]
fn validation_agrees_with_serde_json() {
    let mut rng = Rng::with_seed(3);
    let mut valid = 0;
    for _ in 0..30_000 {
        let tree = json!([random(&mut rng, 3), "x".repeat(rng.usize(..70)), random(&mut rng, 3), -1.5e-9]);
        let mut text = spell(&mut rng, &tree).as_bytes().to_vec();
        for _ in 0..rng.usize(..3) {
            let at = rng.usize(..text.len());
            let byte = *rng.choice(b"\"\\{}[],: 0-e.1tu\n\x01\xff").unwrap();
            match rng.u8(..3) {
                0 => text[at] = byte,
                1 => text.insert(at, byte),
                _ => {
                    text.remove(at);
                }
            }
        }
        let theirs =
            std::str::from_utf8(&text).is_ok() && serde_json::from_slice::<serde::de::IgnoredAny>(&text).is_ok();
        assert_eq!(Json::new(text.clone()).is_ok(), theirs, "{}", String::from_utf8_lossy(&text));
        assert_eq!(std::str::from_utf8(&text).is_ok() && validate::byte_by_byte(&text).is_ok(), theirs);
        // The wide check may decline, but must not do so for what it is there to speed up.
        #[cfg(target_arch = "x86_64")]
        if theirs && text.starts_with(b"[") && is_x86_feature_detected!("avx2") {
            assert!(wide::accepts(&text), "{}", String::from_utf8_lossy(&text));
            let container = text.trim_ascii();
            let mut start = 1;
            for separator in wide::Separators::new(container).unwrap().chain([container.len() - 1]) {
                assert_eq!(separator, scan::next_separator(container, start));
                start = separator + 1;
            }
        }
        valid += u32::from(theirs);
    }
    assert!((8000..25_000).contains(&valid), "{valid}");
}

#[test]
fn every_short_sequence_of_tokens_is_judged_alike_at_any_offset() {
    let tokens = ["{", "}", "[", "]", ",", ":", "\"k\"", "\"k\":", "1", " ", "\"\\\\\"", "null"];
    let mut rng = Rng::with_seed(8);
    for _ in 0..150_000 {
        let middle: String = (0..rng.usize(..7)).map(|_| rng.choice(tokens).unwrap()).collect();
        let (open, close) = rng.choice([("[", "]"), ("{", "}"), ("{\"k\":[", "]}")]).unwrap();
        let text = format!("{open}{}{middle}{close}", " ".repeat(rng.usize(45..64)));
        assert_eq!(
            validate::validate(text.as_bytes()).is_ok(),
            validate::byte_by_byte(text.as_bytes()).is_ok(),
            "{text}"
        );
    }
}

#[test]
fn nesting_stops_at_128() {
    let nested = |depth| Json::new("[".repeat(depth) + &"]".repeat(depth));
    assert!(nested(128).is_ok() && nested(129).unwrap_err().message().contains("nesting"));
}

#[test]
fn equality_ignores_spelling_but_not_digits() {
    let json = |text| Json::new(text).unwrap();
    assert_eq!(json(r#"{"a": 1.0, "b": ["\u0078", 100]}"#), json(r#"{"b":["x",1e2],"a":1}"#));
    assert_ne!(json("9007199254740993"), json("9007199254740992"));
    assert_ne!(json("[1,2]"), json("[2,1]"));
}

#[test]
fn a_path_through_an_array_gives_a_list() {
    let data = Json::new(r#"{"items": [{"x": 1}, {"y": 2}, {"x": 3}]}"#).unwrap();
    assert_eq!(
        [data.get("items.x"), data.get("items.*.x")].map(|found| found.unwrap().to_string()),
        ["[1,3]", "[1,3]"]
    );
    assert!(data.get("nothing").is_none());
}

#[test]
fn fuzzed_json_is_refused_or_can_be_walked() {
    let samples = [
        r#"{"a": [1, -2.5e3, {"b": null}], "é\"": "x\u00e9\ud83d\ude00\n", "a": true}"#,
        "[[], {}, [[0]], \"\"] ",
        "12",
    ];
    crate::data::fuzz::text(&samples, |text| {
        let Ok(json) = Json::new(text.to_owned()) else { return false };
        assert!(serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok());
        let path = Path::new("a.*").unwrap();
        let joined = path.join(&json, Lone::NoList, "k", std::iter::repeat(Json::NULL));
        let results = [json.compact(), Json::merge([&json, &json]), joined, path.select(&json).unwrap_or(Json::NULL)];
        assert!(
            results.iter().all(|result| serde_json::from_slice::<serde::de::IgnoredAny>(result.as_bytes()).is_ok())
        );
        json.compact() == json
    });
}

#[test]
fn fuzzed_dotted_paths_are_refused_or_shape_into_json() {
    let data = Json::new(r#"{"a": [{"b": 1}, [2], null], "c.d": {"0": "e"}}"#).unwrap();
    crate::data::fuzz::text(&["a.0.b", "*.*.b", r#""c.d".0"#, r#"a."\"".1"#], move |text| {
        let Ok(path) = Path::with_quotes(text) else { return false };
        let allow = Some(vec![path.clone()]);
        let rename = vec![(path.clone(), "new".into())];
        let shapes = [
            Shape { select: Some(path.clone()), ..Shape::default() },
            Shape { allow, rename, ..Shape::default() },
            Shape { deny: vec![path], ..Shape::default() },
        ];
        assert!(shapes.iter().all(|shape| Json::new(shape.apply(data.clone()).into_bytes()).is_ok()));
        true
    });
}

fn shaped_as_xml(shape: Shape, data: &str) -> String {
    Shape { lone: Lone::ListOfOne, ..shape }.apply(Json::new(data.to_owned()).unwrap()).to_string()
}

#[test]
fn a_deny_reaches_into_a_list_of_one() {
    let denied = |path, data| shaped_as_xml(Shape { deny: vec![Path::new(path).unwrap()], ..Shape::default() }, data);
    assert_eq!(denied("p.*.pay", r#"{"p":{"n":1,"pay":2}}"#), r#"{"p":{"n":1}}"#);
    assert_eq!(denied("p.0.pay", r#"{"p":{"n":1,"pay":2}}"#), r#"{"p":{"n":1}}"#);
    assert_eq!(denied("*.pay", r#"{"n":1,"pay":2}"#), r#"{"n":1}"#);
    assert_eq!(denied("p.*.q.*.pay", r#"{"p":[{"q":{"pay":2}},{"q":[{"pay":3}]}]}"#), r#"{"p":[{"q":{}},{"q":[{}]}]}"#);
    assert_eq!(denied("phone.*", r#"{"phone":"555"}"#), "{}");
    assert_eq!(denied("p.0.pay", r#"{"p":[{"pay":1},{"pay":2}]}"#), r#"{"p":[{},{"pay":2}]}"#);
}

#[test]
fn a_star_allows_no_more_of_a_list_of_one() {
    let shape = Shape { allow: Some(vec![Path::new("p.*.pay").unwrap()]), ..Shape::default() };
    assert_eq!(shaped_as_xml(shape, r#"{"p":{"pay":2}}"#), r#"{"p":{}}"#);
}

#[test]
fn items_past_the_limit_are_counted_and_not_kept() {
    let data = Json::new(r#"{"a":[{"b":[1,2]},{"b":3},{"b":[4]}]}"#).unwrap();
    let items = Path::new("a.b").unwrap().items(&data, Lone::NoList, 2).unwrap();
    assert_eq!(items.first, [b"1", b"2"]);
    assert_eq!(items.count, 4);
}

#[test]
fn a_string_is_escaped_as_serde_json_escapes_it() {
    let mut rng = Rng::with_seed(9);
    for _ in 0..5000 {
        let mut char = || if rng.bool() { rng.char(..='\u{a0}') } else { rng.choice(['a', '"', '\\', '€']).unwrap() };
        let text: String = (0..20).map(|_| char()).collect();
        assert_eq!(Json::string(&text).as_bytes(), serde_json::to_vec(&text).unwrap());
    }
}
