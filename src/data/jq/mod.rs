//! jq programs, compiled once and run on the CPU pool.

mod budget;
mod natives;
mod program;
mod regex;
#[cfg(test)]
mod tests;
mod value;

use std::sync::{Arc, atomic::Ordering::Relaxed};

use self::{budget::Limits, program::Program};
use super::template::Reads;
use crate::{Env, Json, Result, pipeline::request::GRACE, runtime::cpu};

const MAX_STEPS: u64 = 200_000_000;
/// Well within a thread's default stack of 2 MiB.
const MAX_STACK: usize = 1 << 20;

/// A compiled jq program, which can read the request as `$request`. Get one from [`Options::jq`](crate::Options::jq).
#[derive(Clone)]
pub struct Jq {
    program: Arc<Program>,
    reads_request: bool,
    reads_headers: bool,
    reads_body: bool,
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

    /// Runs the program, within the deadline and `max_response`.
    /// One output is the result; none gives `null`, and several an array.
    pub async fn run(&self, env: &Env, input: Json) -> Result<Json> {
        let request = if self.reads_request { env.describe(self.reads_body)? } else { Json::NULL };
        // Which headers it reads is not known, so `Vary` cannot name them.
        env.exchange.is_personal.fetch_or(self.reads_headers, Relaxed);
        // A merger runs when the adapters have ended, which may be at the deadline itself.
        let deadline = env.deadline() + GRACE;
        let (program, server) = (self.program.clone(), &env.plan().server);
        let (limit, largest) = (server.max_response.0, server.max_response.0.max(server.max_body.0).max(4 << 20));
        let (memory, string) = (largest.saturating_mul(16).min(usize::MAX / 2), largest * 2);
        let limits = Limits { steps: MAX_STEPS, memory, string, stack: MAX_STACK, deadline };
        cpu::run(move || budget::within(limits, || program.evaluate(input, &[request], limit))?).await?
    }
}

/// True unless every use of `$request` plainly names another field.
fn may_read(program: &str, field: &str) -> bool {
    program.split("$request").skip(1).any(|after| {
        let named = after.strip_prefix('.').filter(|name| name.starts_with(char::is_alphabetic));
        named.is_none_or(|name| name.starts_with(field))
    })
}
