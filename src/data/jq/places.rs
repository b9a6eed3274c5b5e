//! What a program plainly reads of its input and of the gateway's variables, found from its syntax.

use std::rc::Rc;

use jaq_core::{
    load::{
        lex::StrPart,
        parse::{BinaryOp, Def, Pattern, Term},
    },
    path::{Opt, Part},
};

use super::syntax::{literal, offset_of};

/// A library's definition is walked at each call, and calls can multiply.
const MAX_CALLS: usize = 20_000;
const MAX_CALL_DEPTH: usize = 64;

/// A path such as `$request.jwt.sub`, as far as its keys are written out.
#[derive(Clone)]
pub(crate) struct Place {
    /// A variable, or `.` for the program's input.
    pub(crate) root: &'static str,
    pub(crate) keys: Vec<String>,
    /// A key after the first has a `?`.
    pub(crate) is_optional: bool,
}

/// The first `library_length` bytes are a library's definitions. `None` if those are too many to follow.
pub(super) fn find(program: &str, library_length: usize, variables: &[&'static str]) -> Option<Vec<Place>> {
    let Some(term) = jaq_core::load::parse(program, |parser| parser.term()) else { return Some(Vec::new()) };
    let whole = |root| Some(Place { root, keys: Vec::new(), is_optional: false });
    let bound = variables.iter().map(|name| (*name, Binding::Value(whole(name)))).collect();
    let mut walk = Walk { program, library_length, bound, found: Vec::new(), calls: 0, call_depth: 0 };
    walk.term(&term, &whole("."));
    if walk.calls > MAX_CALLS { None } else { Some(walk.found) }
}

/// `None` stands for a value that is not known to be any place.
struct Walk<'s> {
    program: &'s str,
    library_length: usize,
    bound: Vec<(&'s str, Binding<'s>)>,
    found: Vec<Place>,
    calls: usize,
    call_depth: usize,
}

#[derive(Clone)]
enum Binding<'s> {
    Value(Option<Place>),
    Filter(Rc<Filter<'s>>),
}

/// A library's definition, or an argument to one. What it reads depends on the input of each call.
struct Filter<'s> {
    parameters: &'s [&'s str],
    body: &'s Term<&'s str>,
    /// The names that are known where it is written.
    bound: Vec<(&'s str, Binding<'s>)>,
}

impl<'s> Walk<'s> {
    /// Gives the place that the term's value is.
    fn term(&mut self, term: &'s Term<&'s str>, input: &Option<Place>) -> Option<Place> {
        let depth = self.bound.len();
        let place = self.in_scope(term, input);
        self.bound.truncate(depth);
        place
    }

    fn in_scope(&mut self, term: &'s Term<&'s str>, input: &Option<Place>) -> Option<Place> {
        match term {
            Term::Id => return input.clone(),
            Term::Var(name) => {
                let Binding::Value(place) = self.binding(name, 0)? else { return None };
                self.found.extend(place.clone());
                return place;
            }
            Term::Path(start, path) => {
                let start = self.term(start, input);
                return self.path(start, &path.0, input);
            }
            Term::BinOp(left, BinaryOp::Pipe(None), right) => {
                let piped = self.term(left, input);
                return self.term(right, &piped);
            }
            Term::BinOp(left, BinaryOp::Pipe(Some(pattern)), right) => {
                let value = self.term(left, input);
                self.bind(pattern, value);
                return self.term(right, input);
            }
            Term::BinOp(left, BinaryOp::Alt, right) => {
                let first = self.term(left, input);
                let second = self.term(right, input);
                return first.or(second);
            }
            Term::BinOp(left, BinaryOp::Update, right) => self.beside([&**left], [&**right], input),
            Term::BinOp(left, _, right) => self.beside([&**left, right], [], input),
            Term::Neg(inner) | Term::Label(_, inner) | Term::Arr(Some(inner)) => self.beside([&**inner], [], input),
            Term::Str(_, parts) => {
                let inner =
                    parts.iter().filter_map(|part| if let StrPart::Term(inner) = part { Some(inner) } else { None });
                self.beside(inner, [], input);
            }
            Term::Obj(members) => {
                for (key, value) in members {
                    if value.is_none() {
                        self.index(input.clone(), key);
                    }
                    self.beside(std::iter::once(key).chain(value), [], input);
                }
            }
            Term::TryCatch(tried, caught) => self.beside([&**tried], caught.as_deref(), input),
            Term::IfThenElse(branches, otherwise) => {
                self.beside(
                    branches.iter().flat_map(|(test, then)| [test, then]).chain(otherwise.as_deref()),
                    [],
                    input,
                );
            }
            Term::Fold(_, values, pattern, steps) => {
                self.beside(std::iter::once(&**values).chain(steps.first()), [], input);
                self.bind(pattern, None);
                self.beside([], steps.iter().skip(1), input);
            }
            Term::Def(definitions, body) => {
                for definition in definitions {
                    self.define(definition);
                }
                return self.term(body, input);
            }
            Term::Call(name, arguments) if let Some(binding) = self.binding(name, arguments.len()) => {
                return match binding {
                    Binding::Filter(filter) => self.call(&filter, arguments, input),
                    Binding::Value(place) => {
                        self.beside([], arguments, input);
                        place
                    }
                };
            }
            Term::Call("getpath", arguments) if let [Term::Arr(Some(keys))] = &arguments[..] => {
                self.term(keys, input);
                return self.index_each(input.clone(), keys);
            }
            Term::Call(name, arguments) => {
                let on_input = match (*name, arguments.len()) {
                    ("select" | "first" | "last" | "isempty" | "IN" | "inside" | "contains", count) => count,
                    ("any" | "all", 2) => 1,
                    _ => 0,
                };
                self.beside(&arguments[..on_input], &arguments[on_input..], input);
                if matches!(*name, "select" | "values" | "objects" | "debug") {
                    return input.clone();
                }
            }
            _ => {}
        }
        None
    }

    fn binding(&self, name: &str, arity: usize) -> Option<Binding<'s>> {
        let fits = |binding: &Binding<'_>| match binding {
            Binding::Value(_) => true,
            Binding::Filter(filter) => filter.parameters.len() == arity,
        };
        let (_, binding) = self.bound.iter().rfind(|(bound, binding)| *bound == name && fits(binding))?;
        Some(binding.clone())
    }

    /// A program's own definition is walked once, for no input in particular.
    fn define(&mut self, definition: &'s Def<&'s str>) {
        if offset_of(self.program, definition.name) < self.library_length {
            let filter = self.filter(&definition.args, &definition.body);
            self.bound.push((definition.name, filter));
            return;
        }
        let depth = self.bound.len();
        self.bound.extend(definition.args.iter().map(|name| (*name, Binding::Value(None))));
        let place = self.term(&definition.body, &None);
        self.bound.truncate(depth);
        self.bound.push((definition.name, Binding::Value(place)));
    }

    fn filter(&self, parameters: &'s [&'s str], body: &'s Term<&'s str>) -> Binding<'s> {
        Binding::Filter(Rc::new(Filter { parameters, body, bound: self.bound.clone() }))
    }

    /// A definition does not know its own name here, so a recursive call is not followed.
    fn call(&mut self, filter: &Filter<'s>, arguments: &'s [Term<&'s str>], input: &Option<Place>) -> Option<Place> {
        self.calls += if self.call_depth < MAX_CALL_DEPTH { 1 } else { MAX_CALLS };
        if self.calls > MAX_CALLS {
            return None;
        }
        let mut bound = filter.bound.clone();
        for (parameter, argument) in filter.parameters.iter().zip(arguments) {
            match parameter.strip_prefix('$') {
                Some(as_filter) => {
                    let value = Binding::Value(self.term(argument, input));
                    bound.push((as_filter, value.clone()));
                    bound.push((*parameter, value));
                }
                None => bound.push((*parameter, self.filter(&[], argument))),
            }
        }
        let callers = std::mem::replace(&mut self.bound, bound);
        self.call_depth += 1;
        let place = self.term(filter.body, input);
        self.call_depth -= 1;
        self.bound = callers;
        place
    }

    /// `same` are run on `input`, and `other` on something else.
    fn beside(
        &mut self,
        same: impl IntoIterator<Item = &'s Term<&'s str>>,
        other: impl IntoIterator<Item = &'s Term<&'s str>>,
        input: &Option<Place>,
    ) {
        for term in same {
            self.term(term, input);
        }
        for term in other {
            self.term(term, &None);
        }
    }

    fn path(
        &mut self,
        mut place: Option<Place>,
        parts: &'s [(Part<Term<&'s str>>, Opt)],
        input: &Option<Place>,
    ) -> Option<Place> {
        let mut is_written_out = true;
        for (part, mark) in parts {
            let key = match part {
                Part::Index(index) => {
                    self.term(index, input);
                    literal(index)
                }
                Part::Range(from, to) => {
                    self.beside(from.iter().chain(to), [], input);
                    None
                }
            };
            is_written_out &= key.is_some();
            if let Some(place) = &mut place {
                if is_written_out {
                    place.keys.extend(key);
                }
                place.is_optional |= matches!(mark, Opt::Optional) && place.keys.len() > 1;
            }
        }
        self.found.extend(place.clone());
        if is_written_out { place } else { None }
    }

    fn index(&mut self, place: Option<Place>, key: &Term<&'s str>) -> Option<Place> {
        let mut place = place?;
        place.keys.push(literal(key)?);
        self.found.push(place.clone());
        Some(place)
    }

    /// `keys` are separated by commas.
    fn index_each(&mut self, place: Option<Place>, keys: &Term<&'s str>) -> Option<Place> {
        let Term::BinOp(first, BinaryOp::Comma, rest) = keys else { return self.index(place, keys) };
        let inner = self.index_each(place, first);
        self.index_each(inner, rest)
    }

    fn bind(&mut self, pattern: &Pattern<&'s str>, value: Option<Place>) {
        match pattern {
            Pattern::Var(name) => self.bound.push((name, Binding::Value(value))),
            Pattern::Arr(elements) => elements.iter().for_each(|element| self.bind(element, None)),
            Pattern::Obj(members) => members.iter().for_each(|(key, inner)| {
                let member = self.index(value.clone(), key);
                self.bind(inner, member);
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    fn claims(program: &str) -> Vec<String> {
        let places = super::find(program, 0, &["$request"]).unwrap().into_iter();
        let claims = places.filter(|place| place.keys.len() > 1 && place.keys[0] == "jwt" && !place.is_optional);
        claims.map(|place| place.keys[1..].join(".")).collect()
    }

    #[test]
    fn a_claim_is_found_however_it_is_reached() {
        for program in [
            "$request.jwt.org",
            r#"$request["jwt"]."org""#,
            "$request | .jwt | .org",
            "$request.jwt as $caller | .x | any(. == $caller.org)",
            "$request.jwt as {org: $org} | $org",
            "$request.jwt as {$org} | $org",
            r#"def mine: $request.jwt.org; "\(mine)""#,
            "($request.jwt | {org}) == .",
            "try $request.jwt.org catch 1",
            "($request.jwt // {}).org",
            "def me: $request.jwt; me.org",
            r#"$request | getpath(["jwt", "org"])"#,
            "$request.jwt | values | .org",
        ] {
            assert_eq!(claims(program).first().map(String::as_str), Some("org"), "{program}");
        }
    }

    #[test]
    fn a_claim_with_a_question_mark_or_in_a_string_is_not_required() {
        assert!(claims(r#"$request.jwt.plan? == "$request.jwt.org""#).is_empty());
    }

    #[test]
    fn only_keys_of_the_input_itself_count_as_its_keys() {
        let places = super::find(".a.x == 1 and (.b | .y) and any(.c[]; .z) and (.d | map(.w))", 0, &[]).unwrap();
        let first: std::collections::BTreeSet<_> = places.iter().map(|place| &*place.keys[0]).collect();
        assert_eq!(Vec::from_iter(first), ["a", "b", "c", "d"]);
    }
}
