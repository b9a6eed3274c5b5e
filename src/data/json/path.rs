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

/// What a walk met on its way to the values.
#[derive(Clone, Copy, Default)]
struct Found {
    /// The path went through an array or a `*`, so the result is a list.
    plural: bool,
    missed: bool,
}

/// What is made of one value that stands where a list is wanted.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Lone {
    #[default]
    NoList,
    /// XML cannot tell an element from a list of one.
    ListOfOne,
}

/// The first of a list's items, and how many there are in all.
pub(crate) struct Items<'a> {
    pub(crate) first: Vec<&'a [u8]>,
    pub(crate) count: usize,
}

/// A step as it is written. Double quotes keep a dot or a `*` plain.
pub(crate) struct WrittenStep {
    pub(crate) name: String,
    pub(crate) is_quoted: bool,
}

pub(crate) fn steps(dotted: &str) -> Vec<WrittenStep> {
    let mut steps = Vec::new();
    let mut chars = dotted.chars().peekable();
    let mut has_more = !dotted.is_empty();
    while has_more {
        has_more = false;
        let mut name = String::new();
        let is_quoted = chars.next_if_eq(&'"').is_some();
        let mut is_inside = is_quoted;
        while !has_more && let Some(char) = chars.next() {
            match char {
                '.' if !is_inside => has_more = true,
                '"' if is_inside => is_inside = false,
                '\\' if is_inside => name.extend(chars.next()),
                _ => name.push(char),
            }
        }
        steps.push(WrittenStep { name, is_quoted });
    }
    steps
}

impl Path {
    pub(crate) fn new(dotted: &str) -> Result<Self, String> {
        if dotted.is_empty() {
            return Ok(Self::default());
        }
        Self::of_steps(dotted, dotted.split('.').map(|name| WrittenStep { name: name.into(), is_quoted: false }))
    }

    /// Also takes steps in double quotes.
    pub(crate) fn with_quotes(dotted: &str) -> Result<Self, String> {
        Self::of_steps(dotted, steps(dotted).into_iter())
    }

    fn of_steps(written: &str, steps: impl Iterator<Item = WrittenStep>) -> Result<Self, String> {
        let step = |WrittenStep { name, is_quoted }| match &*name {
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
        let mut single = None;
        let mut list = Vec::new();
        let found = self.find(root, &mut |value, found| {
            if found.plural {
                list.push(if list.is_empty() { b'[' } else { b',' });
                list.extend_from_slice(value);
            } else {
                single = Some(value);
            }
        });
        if let Some(value) = single {
            return Some(root.part(value));
        }
        if list.is_empty() {
            return if found.missed { None } else { Some(Json::array([])) };
        }
        list.push(b']');
        Some(Json(list.into()))
    }

    /// The elements of every list that the path reaches, of which at most `max` are kept.
    /// `None` if it reaches one thing that is no list.
    pub(crate) fn items<'a>(&self, root: &'a Json, lone: Lone, max: usize) -> Option<Items<'a>> {
        let mut items = Items { first: Vec::new(), count: 0 };
        let mut add = |item| {
            if items.count < max {
                items.first.push(item);
            }
            items.count += 1;
        };
        let mut is_list = true;
        self.find(root, &mut |value, found| match value {
            _ if scan::is_array(value) => scan::elements(value).for_each(&mut add),
            b"null" => {}
            _ if found.plural || lone == Lone::ListOfOne => add(value),
            _ => is_list = false,
        });
        is_list.then_some(items)
    }

    /// Sets `key` in each of the [`items`](Self::items) that is an object, to the value of the same rank.
    pub(crate) fn join(&self, root: &Json, lone: Lone, key: &str, values: impl Iterator<Item = Json>) -> Json {
        let Some(items) = self.items(root, lone, usize::MAX) else { return root.clone() };
        let text = root.as_bytes();
        let values: Vec<Json> = values.take(items.count).collect();
        let added = values.iter().map(|value| key.len() + value.as_bytes().len() + 4);
        let mut out = Vec::with_capacity(text.len() + added.sum::<usize>());
        let mut copied = 0;
        for (item, value) in items.first.into_iter().zip(values).filter(|(item, _)| scan::is_object(item)) {
            let start = item.as_ptr().addr() - text.as_ptr().addr();
            out.extend_from_slice(&text[copied..start]);
            copied = start + item.len();
            write_with_member(&mut out, item, key, value.as_bytes());
        }
        out.extend_from_slice(&text[copied..]);
        Json(out.into())
    }

    fn find<'a>(&self, root: &'a Json, visit: &mut dyn FnMut(&'a [u8], Found)) -> Found {
        let mut found = Found::default();
        walk(root.as_bytes(), &self.0, &mut found, visit);
        found
    }
}

fn walk<'a>(value: &'a [u8], steps: &[Step], found: &mut Found, visit: &mut dyn FnMut(&'a [u8], Found)) {
    let Some((step, rest)) = steps.split_first() else {
        return visit(value, *found);
    };
    let single = match step {
        Step::Named(_, Some(index)) if scan::is_array(value) => scan::elements(value).nth(*index),
        _ if scan::is_array(value) => {
            found.plural = true;
            let inner = if matches!(step, Step::Any) { rest } else { steps };
            return scan::elements(value).for_each(|element| walk(element, inner, found, visit));
        }
        Step::Any if scan::is_object(value) => {
            found.plural = true;
            return scan::members(value).for_each(|(_, member)| walk(member, rest, found, visit));
        }
        // Of duplicate keys the last counts, as in most parsers.
        _ if scan::is_object(value) => scan::members(value)
            .filter(|(key, _)| step.takes_key(&scan::key_name(key)))
            .last()
            .map(|(_, member)| member),
        _ => None,
    };
    match single {
        Some(inner) => walk(inner, rest, found, visit),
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
