//! The definitions of `[jq] library`. A program's text gets those that it calls put before it, and then stands alone.

use std::collections::HashSet;

use super::{
    VARIABLES,
    program::Program,
    syntax::{self, Term},
};

/// A name and a number of arguments.
type Signature = (String, usize);

#[derive(Default)]
pub(crate) struct Library(Vec<Definition>);

struct Definition {
    signature: Signature,
    text: String,
    calls: HashSet<Signature>,
}

/// What is wrong with a file of definitions.
#[derive(Debug)]
pub(crate) struct Flaw {
    pub(crate) line_number: usize,
    pub(crate) why: String,
}

impl Library {
    /// Adds a file's definitions. Each may call those before it.
    pub(crate) fn add(&mut self, file: &str) -> Result<(), Flaw> {
        let flaw = |offset: usize, why: String| Flaw { line_number: file[..offset].matches('\n').count() + 1, why };
        let definitions = syntax::definitions(file).map_err(|error| flaw(error.offset, error.why))?;
        for (span, mut parsed) in definitions {
            let signature = (parsed.name.to_owned(), parsed.args.len());
            let mut calls = calls_in(&mut parsed.body);
            calls.remove(&signature);
            for parameter in &parsed.args {
                calls.remove(&(parameter.trim_start_matches('$').to_owned(), 0));
            }
            let trial = call_of(&signature);
            self.0.push(Definition { signature, text: file[span.clone()].into(), calls });
            let linked = self.called_by(&trial) + &trial;
            Program::compile(&linked, &VARIABLES).map_err(|error| flaw(span.start, error.message().into()))?;
        }
        Ok(())
    }

    /// The text of the definitions that a program needs. One that does not parse needs none.
    pub(super) fn called_by(&self, program: &str) -> String {
        if self.0.is_empty() {
            return String::new();
        }
        let Ok(mut term) = syntax::parse(program) else { return String::new() };
        let mut wanted = calls_in(&mut term);
        let mut needed = Vec::new();
        for definition in self.0.iter().rev() {
            if wanted.remove(&definition.signature) {
                wanted.extend(definition.calls.iter().cloned());
                needed.push(&definition.text);
            }
        }
        needed.into_iter().rev().flat_map(|text| [text.as_str(), "\n"]).collect()
    }
}

fn calls_in(term: &mut Term<'_>) -> HashSet<Signature> {
    let mut calls = HashSet::new();
    syntax::walk(term, &mut |term| match term {
        Term::Call(name, arguments) => {
            calls.insert((name.to_string(), arguments.len()));
        }
        Term::Str(Some(format), _) => {
            calls.insert((format.to_string(), 0));
        }
        _ => {}
    });
    calls
}

fn call_of((name, arity): &Signature) -> String {
    if *arity == 0 { name.clone() } else { format!("{name}({})", vec!["."; *arity].join(";")) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::fuzz;

    const FILE: &str = "# Money.\ndef a: 1; # one\ndef b(f): def c: a % 2; c + f;\ndef a: 2;\ndef unused: 3;\n";

    #[test]
    fn a_program_gets_just_the_definitions_that_it_reaches() {
        let mut library = Library::default();
        library.add(FILE).unwrap();
        assert_eq!(library.called_by("a"), "def a: 2;\n");
        assert_eq!(library.called_by("b(.unused)"), "def a: 1;\ndef b(f): def c: a % 2; c + f;\n");
    }

    #[test]
    fn fuzzed_libraries_are_taken_or_refused() {
        fuzz::text(&[FILE, "def é: \"\\(1 % 2)\"; # a comment that may be changed at will"], |file| {
            Library::default().add(file).is_ok()
        });
    }
}
