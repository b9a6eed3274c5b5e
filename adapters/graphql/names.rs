//! The variables and fragments that an operation uses, which a server refuses unless they are defined.

use graphql_parser::query::{Definition, Directive, Selection, SelectionSet, Value};
use indexmap::IndexSet;

#[derive(Default)]
struct Names<'q> {
    variables: IndexSet<&'q str>,
    fragments: IndexSet<&'q str>,
}

pub(super) fn check<'q>(
    operation: &'q SelectionSet<'static, String>,
    definitions: &'q [Definition<'static, String>],
    is_declared: impl Fn(&str) -> bool,
) -> Result<(), String> {
    let (mut names, mut next) = (Names::default(), 0);
    names.add_selections(operation);
    while let Some(&name) = names.fragments.get_index(next) {
        let found = definitions.iter().find_map(|definition| match definition {
            Definition::Fragment(fragment) if fragment.name == name => Some(&fragment.selection_set),
            _ => None,
        });
        names.add_selections(found.ok_or_else(|| format!("the query has no fragment `{name}`"))?);
        next += 1;
    }
    let undeclared = names.variables.iter().find(|name| !is_declared(name));
    undeclared.map_or(Ok(()), |name| Err(format!("`${name}` is not declared; write it as in `query(${name}: Int!)`")))
}

impl<'q> Names<'q> {
    fn add_selections(&mut self, set: &'q SelectionSet<'static, String>) {
        for selection in &set.items {
            let (directives, inner): (&[Directive<'_, _>], _) = match selection {
                Selection::Field(field) => {
                    field.arguments.iter().for_each(|(_, value)| self.add_value(value));
                    (&field.directives, Some(&field.selection_set))
                }
                Selection::FragmentSpread(spread) => {
                    self.fragments.insert(&spread.fragment_name);
                    (&spread.directives, None)
                }
                Selection::InlineFragment(fragment) => (&fragment.directives, Some(&fragment.selection_set)),
            };
            directives.iter().flat_map(|one| &one.arguments).for_each(|(_, value)| self.add_value(value));
            inner.into_iter().for_each(|inner| self.add_selections(inner));
        }
    }

    fn add_value(&mut self, value: &'q Value<'static, String>) {
        match value {
            Value::Variable(name) => _ = self.variables.insert(name),
            Value::List(elements) => elements.iter().for_each(|inner| self.add_value(inner)),
            Value::Object(members) => members.values().for_each(|inner| self.add_value(inner)),
            _ => {}
        }
    }
}
