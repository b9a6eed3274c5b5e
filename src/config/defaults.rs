//! Keys that a table takes from `[defaults]`, and an adapter from its upstream.

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

/// The keys of an upstream that are defaults for its adapters.
pub(super) const OF_UPSTREAM: [&str; 5] = ["headers", "timeout", "retries", "forward_headers", "on_status"];

const ADDED_UP: [&str; 6] = ["remove_headers", "deny", "deny_ips", "scopes", "rate_limit", "require"];
const MERGED_BY_KEY: [&str; 3] = ["headers", "on_status", "params"];
/// A table that has one of a group inherits none of it.
const ALTERNATIVES: [&[&str]; 4] =
    [&["host", "upstream"], &["body", "body_jq", "form"], &["route", "endpoint"], &["optional", "fallback"]];
const DROPPED_WITH_AUTH: [&str; 3] = ["roles", "scopes", "auth_optional"];

pub(super) fn inherit<'s>(table: &mut DeTable<'s>, defaults: &DeTable<'s>) {
    let is_open = table.get("auth").is_some_and(is_false);
    let is_taken = |group: &&[&str]| group.iter().any(|key| table.contains_key(*key));
    let mut passed_over = ALTERNATIVES.into_iter().filter(is_taken).collect::<Vec<_>>().concat();
    if is_open {
        passed_over.extend(DROPPED_WITH_AUTH);
    }
    for (key, default) in defaults {
        let name = key.get_ref().as_ref();
        match table.get_mut(name) {
            _ if passed_over.contains(&name) => {}
            None => {
                table.insert(key.clone(), default.clone());
            }
            Some(own) if ADDED_UP.contains(&name) && !is_false(own) && !is_false(default) => {
                *own.get_mut() = DeValue::Array(elements(default).into_iter().chain(elements(own)).collect());
            }
            Some(own) if MERGED_BY_KEY.contains(&name) => {
                if let (DeValue::Table(own), Some(default)) = (own.get_mut(), default.get_ref().as_table()) {
                    merge_by_key(own, default);
                }
            }
            Some(_) => {}
        }
    }
}

fn merge_by_key<'s>(own: &mut DeTable<'s>, default: &DeTable<'s>) {
    for (key, value) in default {
        if !own.keys().any(|own| own.get_ref().eq_ignore_ascii_case(key.get_ref())) {
            own.insert(key.clone(), value.clone());
        }
    }
}

pub(super) fn table_at<'t, 's>(parent: &'t DeTable<'s>, key: &str) -> Option<&'t DeTable<'s>> {
    parent.get(key)?.get_ref().as_table()
}

fn is_false(value: &Spanned<DeValue<'_>>) -> bool {
    value.get_ref().as_bool() == Some(false)
}

fn elements<'s>(value: &Spanned<DeValue<'s>>) -> Vec<Spanned<DeValue<'s>>> {
    value.get_ref().as_array().map_or_else(|| vec![value.clone()], |array| array.to_vec())
}
