//! YAML as JSON: keys become text, `<<` merges, tags are dropped, and long integers keep their digits.

use std::fmt;

use indexmap::IndexMap;
use serde::de::{self, Deserialize, Deserializer, VariantAccess, Visitor};

use crate::Json;

/// A mistake comes with its line.
pub(crate) fn to_json(text: &str) -> Result<Json, (usize, String)> {
    let converted = serde_yaml_ng::from_str(text.trim_start_matches('\u{feff}'));
    let Converted(json) =
        converted.map_err(|error| (error.location().map_or(1, |place| place.line()), error.to_string()))?;
    Json::new(json.into_bytes()).map_err(|error| (1, error.to_string()))
}

struct Converted(Json);

impl<'de> Deserialize<'de> for Converted {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ToJson).map(Self)
    }
}

struct ToJson;

macro_rules! scalars {
    ($($method:ident($kind:ty)),*) => {
        $(fn $method<E: de::Error>(self, value: $kind) -> Result<Json, E> {
            Json::from_value(&value).map_err(E::custom)
        })*
    };
}

impl<'de> Visitor<'de> for ToJson {
    type Value = Json;

    scalars!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_i128(i128), visit_u128(u128), visit_f64(f64));

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_str<E>(self, text: &str) -> Result<Json, E> {
        Ok(Json::string(text))
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::NULL)
    }

    fn visit_none<E>(self) -> Result<Json, E> {
        Ok(Json::NULL)
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, tagged: A) -> Result<Json, A::Error> {
        tagged.variant::<de::IgnoredAny>()?.1.newtype_variant().map(|Converted(json)| json)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Json, A::Error> {
        let elements = std::iter::from_fn(|| list.next_element().transpose());
        elements.map(|element| element.map(|Converted(json)| json)).collect::<Result<Vec<_>, _>>().map(Json::array)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Json, A::Error> {
        let (mut members, mut merged) = (IndexMap::new(), Vec::new());
        while let Some((Converted(key), Converted(value))) = map.next_entry()? {
            match key.to_text().into_owned() {
                key if key == "<<" => merged = value.elements().map_or_else(|| vec![value.clone()], Iterator::collect),
                key if members.contains_key(&key) => {
                    return Err(de::Error::custom(format!("the key `{key}` stands twice")));
                }
                key => _ = members.insert(key, value),
            }
        }
        for other in &merged {
            for (key, value) in
                other.members().ok_or_else(|| de::Error::custom("`<<` takes a mapping, or a list of them"))?
            {
                members.entry(key.into_owned()).or_insert(value);
            }
        }
        Ok(Json::object(members))
    }
}

#[cfg(test)]
mod tests {
    fn json(yaml: &str) -> String {
        super::to_json(yaml).unwrap().to_string()
    }

    #[test]
    fn a_number_as_a_key_becomes_text() {
        assert_eq!(json("200: ok"), r#"{"200":"ok"}"#);
    }

    #[test]
    fn a_long_integer_keeps_its_digits() {
        assert_eq!(json("[-123456789012345678901234567890]"), "[-123456789012345678901234567890]");
    }

    #[test]
    fn a_mappings_own_keys_win_over_merged_ones() {
        assert_eq!(json("- &a {x: 1, y: 2}\n- {<<: *a, x: 3}"), r#"[{"x":1,"y":2},{"x":3,"y":2}]"#);
    }
}
