//! Deep merging.

use indexmap::IndexMap;
use smallvec::SmallVec;

use super::{scan, write_key};

/// The quoted key as first written, and every value given for it.
type Clash<'a> = (&'a [u8], SmallVec<[&'a [u8]; 2]>);

pub(super) fn write_merged(out: &mut Vec<u8>, values: &[&[u8]]) {
    // A value that is not an object replaces all before it.
    let objects = values.iter().rev().take_while(|value| scan::is_object(value)).count();
    if let (0 | 1, Some(last)) = (objects, values.last()) {
        return out.extend_from_slice(last);
    }
    let objects = &values[values.len() - objects..];
    if write_if_distinct(out, objects) {
        return;
    }
    let mut merged = IndexMap::<_, Clash<'_>>::with_capacity(14);
    for (key, value) in objects.iter().flat_map(|object| scan::members(object)) {
        merged.entry(scan::key_name(key)).or_insert((key, SmallVec::new())).1.push(value);
    }
    out.push(b'{');
    for (key, values) in merged.values() {
        write_key(out, key);
        write_merged(out, values);
    }
    out.push(b'}');
}

/// Most merges are of a few members with no key in common, which need no map. Says whether these were such.
fn write_if_distinct(out: &mut Vec<u8>, objects: &[&[u8]]) -> bool {
    const FEW: usize = 16;

    let mut members = SmallVec::<[(&[u8], &[u8]); FEW]>::new();
    for object in objects {
        for (key, value) in scan::members(object) {
            if members.len() == FEW || key.contains(&b'\\') || members.iter().any(|(known, _)| *known == key) {
                return false;
            }
            members.push((key, value));
        }
    }
    out.push(b'{');
    for &(key, value) in &members {
        write_key(out, key);
        out.extend_from_slice(value);
    }
    out.push(b'}');
    true
}
