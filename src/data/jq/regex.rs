//! What `test`, `match`, `sub` and `split` stand on. jaq's own gathers every match before any can be counted.

use jaq_core::{Cv, DataT};
use jaq_std::ValT as _;
use regex_bites::bytes::{Regex, RegexBuilder};
use regex_syntax::ast::{self, Ast, RepetitionKind, RepetitionRange};

use super::{
    budget,
    value::{Evaluated, Fault, Value, characters},
};

/// Bounds a compiled pattern, and the square of its groups, which is what a search allocates.
const MAX_PATTERN: usize = 4 << 10;

/// What is given for each match.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Parts {
    Matches,
    Between,
    Both,
}

pub(super) fn run<D: for<'a> DataT<V<'a> = Value>>((mut context, input): Cv<'_, D>, parts: Parts) -> Evaluated {
    let (flags, pattern) = (context.pop_var(), context.pop_var());
    let [flags, pattern] = [&flags, &pattern].map(|text| text.try_as_utf8_bytes().map(String::from_utf8_lossy));
    let (flags, pattern, text) = (flags?, pattern?, input.try_as_utf8_bytes()?);
    if pattern.len() > MAX_PATTERN {
        budget::stop(format_args!("uses a regex of more than {MAX_PATTERN} bytes"));
    }
    // One search cannot be interrupted, and may look at every state for every byte.
    budget::spend(states(&pattern).saturating_mul(text.len() + 32) / 8);
    let regex = compile(&pattern, &flags)?;

    let (mut found, mut end, mut counted) = (Value::from_iter([]), 0, (0, 0));
    let matches = regex.captures_iter(text).inspect(|_| budget::check_deadline());
    let matches = matches.filter_map(|groups| Some((groups.get(0)?, groups)));
    let wanted = matches.filter(|(whole, _)| !(whole.is_empty() && flags.contains('n')));
    for (whole, groups) in wanted.take(if flags.contains('g') { usize::MAX } else { 1 }) {
        let count = |from: usize, to: usize| characters(&text[from..to]).count();
        counted = (whole.start(), counted.1 + count(counted.0, whole.start()));
        let describe = |(group, name): (Option<regex_bites::bytes::Match<'_>>, Option<&str>)| {
            let group = group?;
            budget::spend_bytes(whole.len());
            let fields = [
                ("offset", (counted.1 + count(whole.start(), group.start())).into()),
                ("length", count(group.start(), group.end()).into()),
                ("string", input.as_sub_str(group.as_bytes())),
            ];
            let fields = fields.into_iter().chain(name.map(|name| ("name", Value::string(name))));
            Some(Value::object(fields.map(|(key, value)| (Value::string(key), value))))
        };
        let before = (parts != Parts::Matches).then(|| input.as_sub_str(&text[end..whole.start()]));
        let groups =
            (parts != Parts::Between).then(|| groups.iter().zip(regex.capture_names()).filter_map(describe).collect());
        (found, end) = ((found + before.into_iter().chain(groups).collect())?, whole.end());
    }
    found + (parts != Parts::Matches).then(|| input.as_sub_str(&text[end..])).into_iter().collect()
}

fn compile(pattern: &str, flags: &str) -> Result<Regex, Fault> {
    if let Some(unknown) = flags.chars().find(|flag| !"gnimslxp".contains(*flag)) {
        return Err(Fault::str(format_args!("invalid regex flag: {unknown}")));
    }
    let regex = RegexBuilder::new(pattern)
        .case_insensitive(flags.contains('i'))
        .multi_line(flags.contains(['m', 'p']))
        .dot_matches_new_line(flags.contains(['s', 'p']))
        .swap_greed(flags.contains('l'))
        .ignore_whitespace(flags.contains('x'))
        .build()
        .map_err(|cause| Fault::str(format_args!("invalid regex: {cause}")))?;
    drop(budget::Allocation::new(states(pattern).saturating_mul(32 * regex.captures_len())));
    Ok(regex)
}

/// About how many states the pattern compiles to, with its counted repetitions written out.
fn states(pattern: &str) -> usize {
    fn size(ast: &Ast) -> usize {
        match ast {
            Ast::Repetition(repetition) => size(&repetition.ast).saturating_mul(match repetition.op.kind {
                RepetitionKind::Range(
                    RepetitionRange::Exactly(most) | RepetitionRange::AtLeast(most) | RepetitionRange::Bounded(_, most),
                ) => most as usize + 1,
                _ => 1,
            }),
            Ast::Group(group) => size(&group.ast).saturating_add(2),
            Ast::Alternation(parts) => parts.asts.iter().map(size).fold(1, usize::saturating_add),
            Ast::Concat(parts) => parts.asts.iter().map(size).fold(0, usize::saturating_add),
            _ => 1,
        }
    }
    /// The most that the regex library compiles.
    const LARGEST: usize = 400_000;

    if !pattern.contains('{') {
        return pattern.len() + 1;
    }
    ast::parse::Parser::new().parse(pattern).map_or(LARGEST, |ast| size(&ast))
}
