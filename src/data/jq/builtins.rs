//! Finds the builtins that a program needs, so that only those are compiled and kept with it.
//!
//! A name is looked up in `builtins.jq`, in our natives, in jaq's definitions and in jaq's natives, in that order.

use std::{
    collections::{HashMap, HashSet},
    sync::LazyLock,
};

use jaq_core::{
    DataT,
    load::{self, parse::Def},
    native::Fun,
};

use super::{
    natives,
    syntax::{self, Term},
    value::Value,
};

/// Before a name, this calls jaq's native even if we have a builtin of that name.
const OF_JAQ: &str = "_jaq_";

/// A name and a number of arguments.
type Signature<'s> = (&'s str, usize);
type NamedNative<'s, D> = (&'s str, Box<[jaq_core::Bind]>, jaq_core::Native<D>);
type Definitions = HashMap<Signature<'static>, Def>;

static OWN: LazyLock<Definitions> = LazyLock::new(|| {
    let text = include_str!("builtins.jq");
    by_signature(load::parse(text, |parser| parser.defs()).expect("the builtins parse").into_iter())
});
static JAQS: LazyLock<Definitions> =
    LazyLock::new(|| by_signature(jaq_core::defs().chain(jaq_std::defs()).chain(jaq_json::defs())));

fn by_signature(definitions: impl Iterator<Item = Def>) -> Definitions {
    definitions.map(|definition| ((definition.name, definition.args.len()), definition)).collect()
}

pub(super) struct Builtins<'s, D: DataT> {
    /// Each comes after those that it calls.
    pub(super) definitions: Vec<Def<&'s str>>,
    pub(super) natives: Vec<NamedNative<'s, D>>,
}

pub(super) fn needed_by<'s, D: for<'a> DataT<V<'a> = Value>>(program: &mut Term<'s>) -> Builtins<'s, D> {
    let mut search = Search {
        own_natives: natives::all().collect(),
        seen: HashSet::new(),
        found: Builtins { definitions: Vec::new(), natives: Vec::new() },
    };
    search.add_called_by(program);
    search.found
}

struct Search<'s, D: DataT> {
    own_natives: Vec<Fun<D>>,
    seen: HashSet<Signature<'s>>,
    found: Builtins<'s, D>,
}

impl<'s, D: for<'a> DataT<V<'a> = Value>> Search<'s, D> {
    fn add_called_by(&mut self, term: &mut Term<'s>) {
        syntax::walk(term, &mut |term| match term {
            Term::Call(name, arguments) => self.add((name, arguments.len())),
            Term::Str(Some(format), _) => self.add((format, 0)),
            _ => {}
        });
    }

    /// A name that is no builtin's may be the program's own. If it is not, the compiler says so.
    fn add(&mut self, signature: Signature<'s>) {
        if !self.seen.insert(signature) {
            return;
        }
        let (name, arity) = signature;
        let is_called = |native: &Fun<D>, name: &str| native.0 == name && native.1.len() == arity;
        if let Some(definition) = look_up(&OWN, signature) {
            self.add_definition(definition);
        } else if let Some(index) = self.own_natives.iter().position(|native| is_called(native, name)) {
            self.found.natives.push(self.own_natives.swap_remove(index));
        } else if let Some(definition) = look_up(&JAQS, signature) {
            self.add_definition(definition);
        } else {
            let jaqs_name = name.strip_prefix(OF_JAQ).unwrap_or(name);
            let native = jaq_core::funs().chain(jaq_std::funs()).find(|native| is_called(native, jaqs_name));
            self.found.natives.extend(native.map(|(_, arguments, run)| (name, arguments, run)));
        }
    }

    fn add_definition(&mut self, mut definition: Def<&'s str>) {
        self.add_called_by(&mut definition.body);
        self.found.definitions.push(definition);
    }
}

fn look_up<'s>(definitions: &HashMap<Signature<'s>, Def<&'s str>>, signature: Signature<'s>) -> Option<Def<&'s str>> {
    definitions.get(&signature).cloned()
}

#[cfg(test)]
pub(super) fn defined() -> impl Iterator<Item = Signature<'static>> {
    OWN.keys().chain(JAQS.keys()).copied()
}
