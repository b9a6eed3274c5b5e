//! jq programs, compiled once and run within a budget.

mod budget;
mod builtins;
mod library;
mod lint;
mod natives;
mod outputs;
mod places;
mod program;
mod rewrite;
mod shortcuts;
mod syntax;
#[cfg(test)]
mod tests;
mod value;

use std::{
    sync::{Arc, atomic::AtomicUsize},
    time::Instant,
};

use self::{budget::Limits, places::Place, program::Program};
use super::template::Reads;
use crate::{Error, Json, Result};

pub(crate) use self::library::Library;

const MAX_STEPS: u64 = 200_000_000;
/// Well within a thread's default stack of 2 MiB.
const MAX_STACK: usize = 1 << 20;

/// About half a millisecond's worth.
const BRIEF_STEPS: u64 = 20_000;

static BORROWED_MEMORY: AtomicUsize = AtomicUsize::new(0);

const VARIABLES: [&str; 3] = ["$request", "$responses", "$item"];

/// What one run of a program is given.
pub(crate) struct Job {
    pub(crate) input: Json,
    pub(crate) variables: [Json; VARIABLES.len()],
    pub(crate) max_output: usize,
    pub(crate) max_body: usize,
    pub(crate) deadline: Instant,
}

/// A compiled jq program, which can read the request as `$request`. Get one from [`Options::jq`](crate::Options::jq).
#[derive(Clone)]
pub struct Jq {
    program: Arc<Program>,
    /// With the library's definitions that it calls.
    text: Arc<str>,
    places: Arc<[Place]>,
    pub(crate) reads_responses: bool,
    pub(crate) reads_request: bool,
    pub(crate) reads_headers: bool,
    pub(crate) reads_body: bool,
    /// Only a program that names it gets `$request.run`, which would make any reply that held it unique.
    pub(crate) reads_run: bool,
    /// Likewise for `$request.cookies`, which make a reply private.
    pub(crate) reads_cookies: bool,
    pub(crate) reads_form: bool,
}

impl std::fmt::Debug for Jq {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Jq").finish_non_exhaustive()
    }
}

impl Jq {
    /// The error says what is wrong with the program, and where.
    pub(crate) fn new(written: &str, library: &Library, reads: &mut Reads) -> Result<Self> {
        let definitions = library.called_by(written);
        let program = &*[&definitions, written].concat();
        let reads_body = may_read(program, "body");
        let reads_form = names(program, "form");
        reads.form_in_jq |= reads_form;
        reads.body |= reads_body || reads_form;
        reads.body_in_jq |= reads_body;
        let compiled = Program::compile(program, &VARIABLES)?;
        let places = places::find(program, definitions.len(), &VARIABLES).ok_or_else(|| {
            Error::config("the library's definitions call each other too often or too deeply to be checked")
        })?;
        let uses = |variable| places.iter().any(|place| place.root == variable);
        let jq = Self {
            program: Arc::new(compiled),
            text: program.into(),
            reads_request: program.contains("$request"),
            reads_responses: uses("$responses"),
            reads_headers: may_read(program, "headers"),
            reads_body,
            reads_form,
            reads_run: program.contains(".run") || program.contains("\"run\""),
            reads_cookies: names(program, "cookies"),
            places: places.as_slice().into(),
        };
        reads.whole_item |= uses("$item");
        reads.any_response |= jq.reads_responses;
        if jq.reads_cookies {
            reads.cookie_programs.push(jq.text().into());
        }
        reads.responses.extend(jq.keys_of("$responses").map(Arc::from));
        Ok(jq)
    }

    /// A program that does the same, and needs no library.
    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    /// What in a program is sure to fail when it is reached.
    pub(crate) fn flaw(program: &str) -> Option<String> {
        lint::flawed_regex(program)
    }

    /// The keys that the program reads from a variable, or from `.`, its input.
    pub(crate) fn keys_of(&self, root: &str) -> impl Iterator<Item = &str> {
        self.places
            .iter()
            .filter(move |place| place.root == root)
            .filter_map(|place| Some(place.keys.first()?.as_str()))
    }

    /// The names that the program reads with no `?` from a part of `$request`, such as its `headers`.
    pub(crate) fn names_in(&self, part: &str) -> impl Iterator<Item = &str> {
        let required = self.places.iter().filter(|place| place.root == "$request" && !place.is_optional);
        required.filter_map(move |place| match &place.keys[..] {
            [first, name, ..] if first == part => Some(name.as_str()),
            _ => None,
        })
    }

    /// The path of each claim that the program names with no `?`.
    pub(crate) fn required_claims(&self) -> impl Iterator<Item = &[String]> {
        let required = self.places.iter().filter(|place| place.root == "$request" && !place.is_optional);
        required.filter_map(|place| place.keys.strip_prefix(&["jwt".to_owned()])).filter(|path| !path.is_empty())
    }

    /// Blocks until the program ends.
    pub(crate) fn evaluate(&self, job: &Job) -> Result<Json> {
        self.evaluate_within(job, MAX_STEPS, MAX_STACK)?
    }

    /// Gives `None` unless the program ends so soon that an I/O thread need not mind.
    pub(crate) fn evaluate_briefly(&self, job: &Job) -> Option<Result<Json>> {
        self.evaluate_within(job, BRIEF_STEPS, MAX_STACK / 8).ok()
    }

    /// For a program that must run on an I/O thread, and fails unless it ends within a few milliseconds.
    pub(crate) fn evaluate_in_place(&self, job: &Job) -> Result<Json> {
        self.evaluate_within(job, 10 * BRIEF_STEPS, MAX_STACK / 4)?
    }

    fn evaluate_within(&self, job: &Job, steps: u64, stack: usize) -> Result<Result<Json>> {
        let largest = job.max_output.max(job.max_body).max(4 << 20);
        let limits = Limits {
            steps,
            memory: largest.saturating_mul(16).min(usize::MAX / 4),
            borrowed_by_all: &BORROWED_MEMORY,
            string: largest.saturating_mul(2),
            stack,
            deadline: job.deadline,
        };
        budget::within(limits, || self.program.evaluate(job.input.clone(), &job.variables, job.max_output))
    }
}

/// Whether the program may read this field of `$request`, and has its name as a word.
fn names(program: &str, field: &str) -> bool {
    may_read(program, field)
        && program.split(|char: char| !char.is_alphanumeric() && char != '_').any(|word| word == field)
}

/// True unless every use of `$request` plainly names another field.
fn may_read(program: &str, field: &str) -> bool {
    program.split("$request").skip(1).any(|after| {
        let named = after.strip_prefix('.').filter(|name| name.starts_with(char::is_alphabetic));
        named.is_none_or(|name| name.starts_with(field))
    })
}
