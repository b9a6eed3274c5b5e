//! jq programs, compiled once and run on the CPU pool.

mod budget;
mod natives;
mod program;
mod regex;
#[cfg(test)]
mod tests;
mod value;

use std::{sync::Arc, time::Instant};

use self::{budget::Limits, program::Program};
use super::template::Reads;
use crate::{Json, Result};

const MAX_STEPS: u64 = 200_000_000;
/// Well within a thread's default stack of 2 MiB.
const MAX_STACK: usize = 1 << 20;

/// A compiled jq program, which can read the request as `$request`. Get one from [`Options::jq`](crate::Options::jq).
#[derive(Clone)]
pub struct Jq {
    program: Arc<Program>,
    pub(crate) reads_request: bool,
    pub(crate) reads_headers: bool,
    pub(crate) reads_body: bool,
}

impl Jq {
    /// The error says what is wrong with the program, and where.
    pub(crate) fn new(program: &str, reads: &mut Reads) -> Result<Self> {
        let reads_body = may_read(program, "body");
        reads.body |= reads_body;
        reads.body_in_jq |= reads_body;
        Ok(Self {
            program: Arc::new(Program::compile(program, &["$request"])?),
            reads_request: program.contains("$request"),
            reads_headers: may_read(program, "headers"),
            reads_body,
        })
    }

    /// Blocks until the program ends. `largest` is the size of the largest body that the gateway takes.
    pub(crate) fn evaluate(
        &self,
        input: Json,
        request: Json,
        max_output: usize,
        largest: usize,
        deadline: Instant,
    ) -> Result<Json> {
        let largest = largest.max(4 << 20);
        let (memory, string) = (largest.saturating_mul(16).min(usize::MAX / 2), largest * 2);
        let limits = Limits { steps: MAX_STEPS, memory, string, stack: MAX_STACK, deadline };
        budget::within(limits, || self.program.evaluate(input, &[request], max_output))?
    }
}

/// True unless every use of `$request` plainly names another field.
fn may_read(program: &str, field: &str) -> bool {
    program.split("$request").skip(1).any(|after| {
        let named = after.strip_prefix('.').filter(|name| name.starts_with(char::is_alphabetic));
        named.is_none_or(|name| name.starts_with(field))
    })
}
