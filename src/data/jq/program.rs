//! Compiling a program, and running it to its outputs.

use jaq_core::{
    Compiler, Ctx, DataT, Filter, Lut, Vars,
    data::HasLut,
    load::{Arena, File, Loader, parse::Def},
};

use super::{
    budget::{self, Allocation},
    builtins, rewrite, shortcuts,
    syntax::{self, Term},
    value::{Unprintable, Value},
};
use crate::{Error, ErrorKind, Json, Result};

/// About what jaq keeps on the heap for each evaluation that is waiting to go on.
const CONTEXT_BYTES: usize = 256;

pub(super) struct Program(Filter<Metered>);

impl Program {
    /// The error says what is wrong with the program, and where.
    pub(super) fn compile(text: &str, variables: &[&'static str]) -> Result<Self> {
        let wrong = |why: String| Error::config(format!("the jq program does not compile: {why}"));
        let mut term = syntax::parse(text).map_err(wrong)?;
        rewrite::as_in_jq(&mut term);
        shortcuts::take(&mut term);
        let mut builtins = builtins::needed_by(&mut term);
        // jaq takes terms only as definitions. The program's own has a name that it cannot call itself by.
        builtins.definitions.push(Def { name: "!program", args: Vec::new(), body: term });
        builtins.definitions.push(Def { name: "main", args: Vec::new(), body: Term::Call("!program", Vec::new()) });
        let arena = Arena::default();
        let modules = Loader::new(builtins.definitions).load(&arena, File { code: "main", path: () });
        let modules = modules.map_err(|_| wrong("it cannot be loaded".into()))?;
        let compiler = Compiler::default().with_funs(builtins.natives).with_global_vars(variables.iter().copied());
        compiler.compile(modules).map(Self).map_err(|errors| {
            let undefined = errors.into_iter().flat_map(|(_, errors)| errors);
            wrong(undefined.take(1).map(|(name, what)| format!("there is no {} `{name}`", what.as_str())).collect())
        })
    }

    /// Must run within a budget. One output is the result; none gives `null`, and several an array.
    pub(super) fn evaluate(&self, input: Json, variables: &[Json], limit: usize) -> Result<Json> {
        let data = Context { lut: &self.0.lut, _allocation: Allocation::new(CONTEXT_BYTES) };
        let context = Ctx::<Metered>::new(data, Vars::new(variables.iter().cloned().map(Value::from)));
        let mut text = vec![b'['];
        let mut count = 0;
        for output in self.0.id.run((context, input.into())) {
            let value = output.map_err(|exception| match exception.get_err() {
                // The error's text may quote data that the reply was meant to leave out.
                Ok(error) => {
                    failure("the jq program failed").because(error.to_string().chars().take(300).collect::<String>())
                }
                Err(_) => failure("the jq program halted"),
            })?;
            if count > 0 {
                text.push(b',');
            }
            count += 1;
            value.write_json(&mut text, limit + 1).map_err(|why| match why {
                Unprintable::TooLarge => Error::past_max_response(limit),
                Unprintable::TooDeep => failure("the jq program's output is past the JSON nesting limit"),
            })?;
        }
        text.push(b']');
        let text = bytes::Bytes::from(text);
        let json = match count {
            0 => Ok(Json::NULL),
            1 => Json::new(text.slice(1..text.len() - 1)),
            _ => Json::new(text),
        };
        json.map_err(|cause| failure("the jq program's output is not JSON").because(cause))
    }
}

fn failure(message: &'static str) -> Error {
    Error::new(ErrorKind::Other, message)
}

struct Metered;

impl DataT for Metered {
    type V<'a> = Value;
    type Data<'a> = Context<'a>;
}

/// jaq clones this into each evaluation and asks it for the lookup table at each step, so both are counted here.
#[derive(Clone)]
struct Context<'a> {
    lut: &'a Lut<Metered>,
    _allocation: Allocation,
}

impl<'a> HasLut<'a, Metered> for Context<'a> {
    fn lut(&self) -> &'a Lut<Metered> {
        budget::descend();
        self.lut
    }
}
