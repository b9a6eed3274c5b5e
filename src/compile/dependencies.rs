//! What an adapter waits for, and whether the waiting can ever end.

use std::sync::Arc;

use crate::{
    Adapter, Result,
    config::{self, Section},
    data::{
        spelling,
        template::{Scope, Source},
    },
    pipeline::plan::{AdapterPlan, OutgoingBody, Program},
};

/// Those named in `needs`, in the table or in code, and those that templates read.
pub(super) fn needs(
    config: &config::Adapter,
    handler: &dyn Adapter,
    body: &OutgoingBody,
    when: Option<&Program>,
    scope: &mut Scope,
    section: &Section<'_>,
) -> Result<Vec<Arc<str>>> {
    let in_code = handler.needs();
    if let Some(unknown) = config.needs.0.iter().chain(&in_code).find(|need| !scope.adapters.contains(need)) {
        return Err(
            section.mistake("needs", spelling::unknown("adapter", unknown, scope.adapters.iter().map(String::as_str)))
        );
    }
    // Code, `when` and `body_jq` may read whatever they need.
    let has_program = config.when.is_some() || matches!(body, OutgoingBody::Program(_));
    scope.reads.adapters.extend(in_code.iter().map(|name| name.as_str().into()));
    if has_program {
        scope.reads.adapters.extend(config.needs.0.iter().map(|name| name.as_str().into()));
    }
    let is_needed = |name: &&String| config.needs.0.contains(name) || scope.reads.awaits(name);
    if let OutgoingBody::Program(program) = body
        && let Some(key) = program.keys_of(".").find(|key| !is_needed(&&key.to_string()))
    {
        let why =
            format!("the input is the data of `needs`, where `{key}` is not; the client's body is `$request.body`");
        return Err(section.mistake("body_jq", why));
    }
    let first_key = config.when.as_deref().and_then(|when| {
        when.trim_start_matches(['(', ' '])
            .strip_prefix('.')?
            .split(|char: char| !char.is_alphanumeric() && char != '_')
            .next()
    });
    let mut tested = Vec::from_iter(first_key);
    // A key that is written out beyond the first may be meant as null, but one in the library cannot be seen from here.
    if let Some(condition) = when
        && config.when.as_deref() != Some(condition.text())
    {
        tested.extend(condition.keys_of("."));
    }
    if let Some(name) = scope.adapters.iter().find(|name| tested.contains(&name.as_str()) && !is_needed(name)) {
        return Err(section.mistake("when", format!("this reads `{name}`, which must then be in `needs`")));
    }
    Ok(scope.adapters.iter().filter(is_needed).map(|name| name.as_str().into()).collect())
}

/// For an adapter whose `jq` is run on the data of its `needs`.
pub(super) fn check_input(
    program: &Program,
    config: &config::Adapter,
    scope: &mut Scope,
    section: &Section<'_>,
) -> Result<()> {
    scope.reads.adapters.extend(config.needs.0.iter().map(|name| name.as_str().into()));
    match program.keys_of(".").find(|key| !scope.reads.awaits(key)) {
        Some(key) => {
            Err(section.mistake("jq", format!("this reads `{key}`, but its input is the data of its `needs`")))
        }
        None => Ok(()),
    }
}

/// A cycle among the adapters' needs, as the names along it, with the first repeated last.
fn find_cycle<'a>(adapters: &[&'a AdapterPlan]) -> Option<Vec<&'a str>> {
    fn visit<'a>(
        adapters: &[&'a AdapterPlan],
        name: &'a str,
        trail: &mut Vec<&'a str>,
        clear: &mut Vec<&'a str>,
    ) -> Option<Vec<&'a str>> {
        if let Some(start) = trail.iter().position(|earlier| *earlier == name) {
            return Some([&trail[start..], &[name]].concat());
        }
        if clear.contains(&name) {
            return None;
        }
        let adapter = adapters.iter().find(|adapter| *adapter.name == *name)?;
        trail.push(name);
        let cycle = adapter.needs.iter().find_map(|need| visit(adapters, need, trail, clear));
        clear.extend(trail.pop());
        cycle
    }
    let mut clear = Vec::new();
    adapters
        .iter()
        .filter(|adapter| !adapter.needs.is_empty())
        .find_map(|adapter| visit(adapters, &adapter.name, &mut Vec::new(), &mut clear))
}

/// `parent` is the table that has these adapters under `adapters`.
pub(super) fn check_for_cycle(adapters: &[&AdapterPlan], parent: &Section<'_>) -> Result<()> {
    find_cycle(adapters).map_or(Ok(()), |cycle| {
        Err(parent.mistake(
            &format!("adapters.{}", cycle[0]),
            format!("these adapters wait for each other in a cycle: {}", cycle.join(" -> ")),
        ))
    })
}

/// An adapter sees only those joins on its needs' data that it needs too.
pub(super) fn warn_of_unseen_joins(adapters: &[&AdapterPlan], parent: &Section<'_>) {
    for adapter in adapters {
        let Some(each) = adapter.repeat.each() else { continue };
        let Source::Adapter(source, _) = &each.list else { continue };
        for other in adapters {
            let Some((joined, _, key)) = other.repeat.join() else { continue };
            let mut steps = each.written.trim_matches(['{', '}']).split('.').skip(1);
            let is_seen = other.name == adapter.name || adapter.needs.contains(&other.name);
            if joined == source && !is_seen && steps.any(|step| step.trim_matches('"') == key) {
                let name = &other.name;
                let why = format!(
                    "`{}` goes through `{key}`, which `{name}` joins in; to see it, write `needs = \"{name}\"`",
                    adapter.name
                );
                parent.warn(&format!("adapters.{}.for_each", adapter.name), why);
            }
        }
    }
}
