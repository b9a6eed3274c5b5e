//! The values that KrakenD converts to their settings' types, such as `"true"` for `true`.
//!
//! It does so for the service, its endpoints and their backends, but not inside a namespace of `extra_config`.

use serde_json::{Map, Value};

/// The settings that are read from one kind of table, by their types.
struct Settings {
    flags: &'static [&'static str],
    numbers: &'static [&'static str],
    texts: &'static [&'static str],
    durations: &'static [&'static str],
    lists: &'static [&'static str],
    /// Each key that holds a table of settings, or a list of them.
    table: &'static [(&'static str, &'static Settings)],
    tables: &'static [(&'static str, &'static Settings)],
}

const NONE: Settings =
    Settings { flags: &[], numbers: &[], texts: &[], durations: &[], lists: &[], table: &[], tables: &[] };

const SERVICE: Settings = Settings {
    flags: &["debug_endpoint", "echo_endpoint", "allow_insecure_connections"],
    numbers: &["version", "port"],
    durations: &["timeout", "cache_ttl", "read_header_timeout", "idle_timeout", "dialer_timeout"],
    lists: &["host"],
    table: &[("tls", &TLS), ("client_tls", &TLS)],
    tables: &[("endpoints", &ENDPOINT), ("async_agent", &NONE)],
    ..NONE
};
const TLS: Settings = Settings {
    flags: &["disabled", "enable_mtls", "allow_insecure_connections"],
    lists: &["ca_certs"],
    tables: &[("keys", &NONE), ("client_certs", &NONE)],
    ..NONE
};
const ENDPOINT: Settings = Settings {
    numbers: &["concurrent_calls"],
    durations: &["timeout", "cache_ttl"],
    lists: &["input_headers", "input_query_strings", "headers_to_pass", "querystring_params"],
    tables: &[("backend", &BACKEND)],
    ..NONE
};
const BACKEND: Settings = Settings {
    flags: &["is_collection"],
    texts: &["group", "target", "url_pattern"],
    lists: &["host", "allow", "deny", "whitelist", "blacklist", "input_headers", "input_query_strings"],
    ..NONE
};

/// Also puts the settings' names into lower case. A value that cannot be converted stays as it is.
pub(super) fn tighten(service: &mut Value) {
    tighten_table(service, &SERVICE);
}

pub(super) fn lower_keys(table: &mut Value) {
    if let Value::Object(members) = table {
        *members = std::mem::take(members).into_iter().map(|(key, value)| (key.to_lowercase(), value)).collect();
    }
}

fn tighten_table(table: &mut Value, settings: &Settings) {
    lower_keys(table);
    let Value::Object(members) = table else { return };
    for (key, value) in members {
        let key = key.as_str();
        if settings.flags.contains(&key) {
            to_flag(value);
        } else if settings.numbers.contains(&key) {
            to_number(value);
        } else if settings.texts.contains(&key) {
            to_text(value);
        } else if settings.durations.contains(&key) {
            to_duration(key, value);
        } else if settings.lists.contains(&key) {
            to_texts(value);
        } else if key == "extra_config" {
            to_map(value);
        } else if key == "mapping" {
            to_map(value);
            value.as_object_mut().into_iter().flat_map(Map::values_mut).for_each(to_text);
        } else if let Some((_, inner)) = settings.table.iter().find(|(name, _)| *name == key) {
            tighten_table(value, inner);
        } else if let Some((_, inner)) = settings.tables.iter().find(|(name, _)| *name == key) {
            tighten_tables(value, inner);
        }
    }
}

/// One table stands for a list of one.
fn tighten_tables(value: &mut Value, settings: &Settings) {
    if value.as_object().is_some_and(|members| !members.is_empty()) {
        *value = Value::Array(vec![value.take()]);
    }
    for table in value.as_array_mut().into_iter().flatten() {
        tighten_table(table, settings);
    }
}

fn to_flag(value: &mut Value) {
    let flag = match &*value {
        Value::Number(number) => number.as_f64() != Some(0.0),
        Value::String(text) => matches!(text.as_str(), "1" | "t" | "T" | "true" | "True" | "TRUE"),
        _ => return,
    };
    *value = flag.into();
}

fn to_number(value: &mut Value) {
    let number = match &*value {
        Value::String(text) => text.parse::<u64>().ok(),
        Value::Number(number) if number.is_f64() => number.as_f64().map(|number| number as u64),
        _ => None,
    };
    if let Some(number) = number {
        *value = number.into();
    }
}

fn to_text(value: &mut Value) {
    match &*value {
        Value::Number(number) => *value = number.to_string().into(),
        Value::Bool(flag) => *value = u8::from(*flag).to_string().into(),
        _ => {}
    }
}

/// A number counts nanoseconds. A timeout of under a millisecond was surely meant otherwise, and is left to be refused.
fn to_duration(key: &str, value: &mut Value) {
    let Some(nanoseconds) = value.as_f64() else { return };
    if key == "cache_ttl" || !(1.0..1e6).contains(&nanoseconds) {
        *value = format!("{}ns", nanoseconds as u64).into();
    }
}

/// One text stands for a list of what its commas part.
fn to_texts(value: &mut Value) {
    to_text(value);
    if let Value::String(text) = &*value {
        *value = text.split(',').collect();
    }
    value.as_array_mut().into_iter().flatten().for_each(to_text);
}

/// A list of tables stands for one table with all of their members.
fn to_map(value: &mut Value) {
    let Value::Array(tables) = value else { return };
    let mut members = Map::new();
    for table in tables {
        members.append(table.as_object_mut().unwrap_or(&mut Map::new()));
    }
    *value = members.into();
}
