//! Dotted paths, which pass through arrays and take indexes and `*`.

use super::{Json, scan, write_key, write_string};

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Any,
    /// A key of an object. If it is a number, it is also an index of an array.
    Named(Box<str>, Option<usize>),
    /// A key of an object by any of its names, the written one first.
    Spelt(Box<[String]>),
}

impl Step {
    pub(crate) fn takes_key(&self, key: &[u8]) -> bool {
        match self {
            Self::Any => true,
            Self::Named(name, _) => name.as_bytes() == key,
            Self::Spelt(names) => names.iter().any(|name| name.as_bytes() == key),
        }
    }
}

/// What is left of `steps` inside an array's element, or `None` if they do not lead there.
pub(crate) fn into_element(steps: &[Step], index: usize) -> Option<&[Step]> {
    match steps.split_first()? {
        (Step::Any, rest) => Some(rest),
        (Step::Named(_, Some(wanted)), rest) => (*wanted == index).then_some(rest),
        (Step::Named(_, None) | Step::Spelt(_), _) => Some(steps),
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Path(pub(crate) Box<[Step]>);

#[derive(Default)]
struct Found<'a> {
    values: Vec<&'a [u8]>,
    /// The path went through an array or a `*`, so the result is a list.
    plural: bool,
    missed: bool,
}

/// The steps of a dotted path, each with whether it was in double quotes. Those keep a dot or a `*` plain.
pub(crate) fn steps(dotted: &str) -> impl Iterator<Item = (String, bool)> {
    let mut chars = Some(dotted.chars().peekable()).filter(|_| !dotted.is_empty());
    std::iter::from_fn(move || {
        let (mut step, rest) = (String::new(), chars.as_mut()?);
        let is_quoted = rest.next_if_eq(&'"').is_some();
        let mut is_inside = is_quoted;
        while let Some(char) = rest.next() {
            match char {
                '.' if !is_inside => return Some((step, is_quoted)),
                '"' if is_inside => is_inside = false,
                '\\' if is_inside => step.extend(rest.next()),
                _ => step.push(char),
            }
        }
        chars = None;
        Some((step, is_quoted))
    })
}

impl Path {
    pub(crate) fn new(dotted: &str) -> Result<Self, String> {
        Self::of_steps(dotted, dotted.split('.').filter(|_| !dotted.is_empty()).map(|step| (step.into(), false)))
    }

    /// Also takes steps in double quotes.
    pub(crate) fn with_quotes(dotted: &str) -> Result<Self, String> {
        Self::of_steps(dotted, steps(dotted))
    }

    fn of_steps(written: &str, steps: impl Iterator<Item = (String, bool)>) -> Result<Self, String> {
        let step = |(name, is_quoted): (String, bool)| match &*name {
            _ if is_quoted => Ok(Step::Named(name.into(), None)),
            "" => Err(format!("the path `{written}` has an empty step")),
            "*" => Ok(Step::Any),
            text => Ok(Step::Named(text.into(), text.parse().ok())),
        };
        steps.map(step).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn with_other_names(&self, of_key: impl Fn(&str) -> Option<Vec<String>>) -> Self {
        let step = |step: &Step| match step {
            Step::Named(name, None) => match of_key(name) {
                Some(others) => Step::Spelt(std::iter::once(name.to_string()).chain(others).collect()),
                None => step.clone(),
            },
            _ => step.clone(),
        };
        Self(self.0.iter().map(step).collect())
    }

    pub(crate) fn select(&self, root: &Json) -> Option<Json> {
        let found = self.find(root);
        match found.values[..] {
            [] if found.missed => None,
            [.., last] if !found.plural => Some(root.part(last)),
            _ => Some(Json::array(found.values.iter().map(|value| root.part(value)))),
        }
    }

    /// The elements of every list that the path reaches; `None` if it reaches one thing that is no list.
    pub(crate) fn items<'a>(&self, root: &'a Json) -> Option<Vec<&'a [u8]>> {
        let found = self.find(root);
        let mut items = Vec::new();
        for value in found.values {
            match value {
                _ if scan::is_array(value) => items.extend(scan::elements(value)),
                b"null" => {}
                _ if found.plural => items.push(value),
                _ => return None,
            }
        }
        Some(items)
    }

    /// Sets `key` in each of the [`items`](Self::items) that is an object, to the value of the same rank.
    pub(crate) fn join(&self, root: &Json, key: &str, values: impl Iterator<Item = Json>) -> Json {
        let text = root.as_bytes();
        let (mut out, mut copied) = (Vec::with_capacity(text.len()), 0);
        let items = self.items(root).unwrap_or_default();
        for (item, value) in items.into_iter().zip(values).filter(|(item, _)| scan::is_object(item)) {
            let start = item.as_ptr().addr() - text.as_ptr().addr();
            out.extend_from_slice(&text[copied..start]);
            copied = start + item.len();
            write_with_member(&mut out, item, key, value.as_bytes());
        }
        out.extend_from_slice(&text[copied..]);
        Json(out.into())
    }

    fn find<'a>(&self, root: &'a Json) -> Found<'a> {
        let mut found = Found::default();
        walk(root.as_bytes(), &self.0, &mut found);
        found
    }
}

fn walk<'a>(value: &'a [u8], steps: &[Step], found: &mut Found<'a>) {
    let Some((step, rest)) = steps.split_first() else {
        return found.values.push(value);
    };
    let single = match step {
        Step::Named(_, Some(index)) if scan::is_array(value) => scan::elements(value).nth(*index),
        _ if scan::is_array(value) => {
            found.plural = true;
            let inner = if matches!(step, Step::Any) { rest } else { steps };
            return scan::elements(value).for_each(|element| walk(element, inner, found));
        }
        Step::Any if scan::is_object(value) => {
            found.plural = true;
            return scan::members(value).for_each(|(_, member)| walk(member, rest, found));
        }
        // Of duplicate keys the last counts, as in most parsers.
        _ if scan::is_object(value) => scan::members(value)
            .filter(|(key, _)| step.takes_key(&scan::key_name(key)))
            .last()
            .map(|(_, member)| member),
        _ => None,
    };
    match single {
        Some(inner) => walk(inner, rest, found),
        None => found.missed = true,
    }
}

fn write_with_member(out: &mut Vec<u8>, object: &[u8], key: &str, value: &[u8]) {
    let mut replaced = false;
    out.push(b'{');
    for (quoted, old) in scan::members(object) {
        let same = *scan::key_name(quoted) == *key.as_bytes();
        replaced |= same;
        write_key(out, quoted);
        out.extend_from_slice(if same { value } else { old });
    }
    if !replaced {
        super::separate(out);
        write_string(out, key);
        out.push(b':');
        out.extend_from_slice(value);
    }
    out.push(b'}');
}
