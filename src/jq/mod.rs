//! jq programs, compiled once and run on the CPU pool.

use std::{
    cell::Cell,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use jaq_core::{
    Ctx, DataT, Lut, Vars,
    data::HasLut,
    load::{self, Arena, File, Loader},
    native,
};
use jaq_json::{Num, Val};

use crate::{Env, Error, ErrorKind, Json, Result, cpu, request::GRACE, template::Reads};

/// Well within a thread's default stack of 2 MiB.
const MAX_STACK: usize = 1 << 20;
const STEPS_BETWEEN_CLOCK_READS: u32 = 256;

/// A compiled jq program, which can read the request as `$request`. Get one from [`Options::jq`](crate::Options::jq).
#[derive(Clone)]
pub struct Jq {
    filter: Arc<jaq_core::Filter<Supervised>>,
    reads_request: bool,
    reads_headers: bool,
    reads_body: bool,
}

impl Jq {
    /// The error says what is wrong with the program, and where.
    pub(crate) fn new(program: &str, reads: &mut Reads) -> Result<Self> {
        let wrong = |why: String| Error::config(format!("the jq program does not compile: {why}"));
        let own = load::parse(include_str!("builtins.jq"), |parser| parser.defs()).expect("the builtins parse");
        let (arena, definitions) =
            (Arena::default(), jaq_core::defs().chain(jaq_std::defs()).chain(jaq_json::defs()).chain(own));
        let modules = Loader::new(definitions).load(&arena, File { code: program, path: () });
        let modules =
            modules.map_err(|errors| wrong(errors.into_iter().map(|(_, error)| describe(error)).collect()))?;
        let natives =
            jaq_core::funs().chain(jaq_std::funs()).chain(jaq_json::funs()).filter(|native| native.0 != "fromjson");
        let natives = natives
            .chain([native::run::<Supervised>(("fromjson", native::v(0), |(_, text)| native::bome(from_json(&text))))]);
        let compiled = jaq_core::Compiler::default().with_funs(natives).with_global_vars(["$request"]).compile(modules);
        let filter = compiled.map_err(|errors| {
            let undefined = errors.into_iter().flat_map(|(_, errors)| errors);
            wrong(undefined.take(1).map(|(name, what)| format!("there is no {} `{name}`", what.as_str())).collect())
        })?;
        let reads_body = may_read(program, "body");
        reads.body |= reads_body;
        reads.body_in_jq |= reads_body;
        Ok(Self {
            filter: Arc::new(filter),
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
        let (filter, limit) = (self.filter.clone(), env.plan().server.max_response.0);
        cpu::run(move || {
            let supervisor =
                Supervisor { lut: &filter.lut, deadline, steps: Cell::new(0), stack_base: stack_position() };
            let outputs = catch_unwind(AssertUnwindSafe(|| evaluate(&filter, &supervisor, &input, &request, limit)));
            outputs.unwrap_or_else(|payload| {
                Err(payload.downcast().map_or_else(|other| Error::panic(&*other), |stop| *stop))
            })
        })
        .await?
    }
}

/// True unless every use of `$request` plainly names another field.
fn may_read(program: &str, field: &str) -> bool {
    program.split("$request").skip(1).any(|after| {
        let named = after.strip_prefix('.').filter(|name| name.starts_with(char::is_alphabetic));
        named.is_none_or(|name| name.starts_with(field))
    })
}

fn evaluate<'a>(
    filter: &jaq_core::Filter<Supervised>,
    supervisor: &'a Supervisor<'a>,
    input: &Json,
    request: &Json,
    limit: usize,
) -> Result<Json> {
    let context = Ctx::<Supervised>::new(supervisor, Vars::new([to_value(request)?]));
    let (mut outputs, mut size) = (Vec::new(), 0);
    for output in filter.id.run((context, to_value(input)?)) {
        let value = output.map_err(|exception| match exception.get_err() {
            // The error's text may quote data that the reply was meant to leave out.
            Ok(error) => {
                failure("the jq program failed").because(error.to_string().chars().take(300).collect::<String>())
            }
            Err(_) => failure("the jq program halted"),
        })?;
        let mut text = Vec::new();
        write(&mut text, &value, 0, limit.saturating_sub(size))?;
        size += text.len() + 1;
        outputs.push(Json::new(text).map_err(|cause| failure("the jq program's output is not JSON").because(cause))?);
    }
    Ok(if outputs.len() > 1 { Json::array(outputs) } else { outputs.pop().unwrap_or(Json::NULL) })
}

/// jaq prints more than JSON can say. As in jq, a number that is not finite becomes `null`.
fn write(out: &mut Vec<u8>, value: &Val, depth: u32, limit: usize) -> Result<()> {
    if depth > crate::json::MAX_DEPTH {
        return Err(failure("the jq program's output is past the JSON nesting limit"));
    }
    match value {
        Val::Arr(elements) => {
            out.push(b'[');
            for (index, element) in elements.iter().enumerate() {
                out.extend((index > 0).then_some(b','));
                write(out, element, depth + 1, limit)?;
            }
            out.push(b']');
        }
        Val::Obj(members) => {
            out.push(b'{');
            for (index, (key, member)) in members.iter().enumerate() {
                out.extend((index > 0).then_some(b','));
                write(out, key, depth + 1, limit)?;
                out.push(b':');
                write(out, member, depth + 1, limit)?;
            }
            out.push(b'}');
        }
        Val::TStr(text) | Val::BStr(text) => crate::json::write_string(out, &String::from_utf8_lossy(text)),
        // As in jq, 10 / 2 is 5. Numbers from the input are not floats, and keep their spelling.
        Val::Num(Num::Float(whole)) if whole.fract() == 0.0 && whole.abs() < 1e17 => {
            out.extend(whole.to_string().bytes())
        }
        scalar => match scalar.to_string() {
            text if text.contains(['N', 'I']) => out.extend(b"null"),
            text => out.extend(text.bytes()),
        },
    }
    if out.len() > limit { Err(Error::past_max_response(limit)) } else { Ok(()) }
}

fn to_value(json: &Json) -> Result<Val> {
    jaq_json::read::parse_single(json.as_bytes())
        .map_err(|cause| failure("jq cannot read its input").because(cause.to_string()))
}

/// jaq's own recurses without bound, on text that may come from a client.
fn from_json(text: &Val) -> jaq_json::ValR {
    let Val::TStr(bytes) = text else { return Err(jaq_json::Error::typ(text.clone(), "string")) };
    Json::new(bytes::Bytes::clone(bytes)).and_then(|json| to_value(&json)).map_err(jaq_json::Error::str)
}

fn failure(message: &'static str) -> Error {
    Error::new(ErrorKind::Other, message)
}

fn describe(error: load::Error<&str>) -> String {
    let expected = |what: &str, found: &str| match found.chars().take(20).collect::<String>() {
        found if found.is_empty() => format!("expected {what} at its end"),
        found => format!("expected {what} at `{found}`"),
    };
    let first = match error {
        load::Error::Io(_) => None,
        load::Error::Lex(errors) => errors.first().map(|(what, found)| expected(what.as_str(), found)),
        load::Error::Parse(errors) => errors.first().map(|(what, found)| expected(what.as_str(), found)),
    };
    first.unwrap_or_else(|| "modules cannot be imported".into())
}

struct Supervised;

impl DataT for Supervised {
    type V<'a> = Val;
    type Data<'a> = &'a Supervisor<'a>;
}

/// jaq asks for its lookup table at every step, which is the chance to stop a program that runs away.
struct Supervisor<'a> {
    lut: &'a Lut<Supervised>,
    deadline: Instant,
    steps: Cell<u32>,
    stack_base: usize,
}

impl<'a> HasLut<'a, Supervised> for &'a Supervisor<'a> {
    fn lut(&self) -> &'a Lut<Supervised> {
        let steps = self.steps.replace(self.steps.get().wrapping_add(1));
        if self.stack_base.abs_diff(stack_position()) > MAX_STACK {
            resume_unwind(Box::new(failure("the jq program recurses too deeply")));
        }
        if steps % STEPS_BETWEEN_CLOCK_READS == 1 && Instant::now() > self.deadline {
            resume_unwind(Box::new(Error::timeout()));
        }
        self.lut
    }
}

fn stack_position() -> usize {
    let marker = 0u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}
