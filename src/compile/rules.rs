//! A merger's `require`.

use std::sync::Arc;

use http::StatusCode;

use super::program::program;
use crate::{
    Result, Template,
    config::{self, List, Requirement, Section, Switch},
    data::{
        spelling,
        template::{Reads, Scope},
    },
    message::headers,
    pipeline::{
        plan::{AdapterPlan, Calls, Rule},
        routing::Matcher,
    },
};

pub(super) fn compile(
    written: Option<Switch<List<Requirement>>>,
    scope: &mut Scope,
    section: &Section<'_>,
) -> Result<Vec<Rule>> {
    let list = match written {
        None | Some(Switch::Flag(false)) => return Ok(Vec::new()),
        Some(Switch::Flag(true)) => {
            return Err(section.mistake("require", "this must be a rule, a list of rules, or false"));
        }
        Some(Switch::Value(list)) => list.0,
    };
    let table = |requirement| match requirement {
        Requirement::Condition(that) => config::Rule { that, ..config::Rule::default() },
        Requirement::Table(rule) => rule,
    };
    list.into_iter().map(|requirement| rule(table(requirement), scope, section)).collect()
}

fn rule(config: config::Rule, scope: &mut Scope, section: &Section<'_>) -> Result<Rule> {
    let mistake = |why: String| section.mistake("require", why);
    let needs = &config.needs.0;
    let others_read_body = std::mem::take(&mut scope.reads.body);
    let condition = program(&config.that, "require", scope, section)?;
    let reads_body = scope.reads.body;
    scope.reads.body |= others_read_body;
    let unknown = |name: &str| mistake(spelling::unknown("adapter", name, scope.adapters.iter().map(String::as_str)));
    if let Some(name) = needs.iter().find(|need| !scope.adapters.contains(need)) {
        return Err(unknown(name));
    }
    let read = condition.keys_of(".").chain(condition.keys_of("$responses"));
    if let Some(name) = read.into_iter().find(|name| !needs.iter().any(|need| need == name)) {
        return Err(match scope.adapters.iter().any(|adapter| adapter == name) {
            true => mistake(format!("this reads `{name}`, so write {{ that = ..., needs = \"{name}\" }}")),
            false => mistake(format!("a rule's input is the data of its `needs`, and `.{name}` is not among them")),
        });
    }
    if !scope.has_jwt && condition.keys_of("$request").any(|key| key == "jwt") {
        return Err(mistake(
            "this reads `$request.jwt`, which needs an `auth` of kind \"jwt\", or another that gives claims".into(),
        ));
    }
    const PARTS: [&str; 10] =
        ["method", "path", "captures", "query", "headers", "cookies", "body", "form", "jwt", "run"];
    if let Some(key) = condition.keys_of("$request").find(|key| !PARTS.contains(key)) {
        return Err(mistake(spelling::unknown("part of $request", key, PARTS)));
    }
    let status =
        error_status(config.status.unwrap_or(403)).ok_or_else(|| mistake("`status` must be from 400 to 599".into()))?;
    let needs: Vec<Arc<str>> = needs.iter().map(|need| need.as_str().into()).collect();
    scope.reads.adapters.extend(needs.iter().cloned());
    let detail = config.detail.unwrap_or("the request is not allowed".into());
    let reads_form = condition.keys_of("$request").any(|part| part == "form");
    Ok(Rule {
        detail_template: detail_template(&detail, &needs, scope, section),
        reads_form,
        condition,
        written: config.that.into(),
        reads_body,
        needs,
        status,
        detail,
    })
}

/// It has a scope of its own, since a request must not be refused for lacking what only a refusal would say.
fn detail_template(detail: &str, needs: &[Arc<str>], scope: &mut Scope, section: &Section<'_>) -> Option<Template> {
    if !detail.contains('{') {
        return None;
    }
    let adapters = needs.iter().map(|need| need.to_string()).collect();
    let mut own = Scope { captures: scope.captures.clone(), adapters, has_jwt: scope.has_jwt, ..Scope::default() };
    match Template::text(detail, &mut own) {
        Ok(template) => {
            scope.reads.body |= own.reads.body;
            Some(template)
        }
        Err(why) => {
            section.warn("require", format!("`detail` is sent as it is written, since {why}"));
            None
        }
    }
}

pub(super) fn error_status(number: u16) -> Option<StatusCode> {
    if (400..600).contains(&number) { StatusCode::from_u16(number).ok() } else { None }
}

/// A rule that reads what is joined into its data needs the adapter that joins it, or it would find nothing there.
pub(super) fn add_joins(rules: &mut [Rule], adapters: &[&AdapterPlan], reads: &mut Reads) {
    for rule in rules {
        let mut next = 0;
        while let Some(need) = rule.needs.get(next).cloned() {
            for adapter in adapters {
                let Some((source, _, key)) = adapter.repeat.join() else { continue };
                if *source == need && may_read_key(rule.condition.text(), key) && !rule.needs.contains(&adapter.name) {
                    rule.needs.push(adapter.name.clone());
                    reads.adapters.push(adapter.name.clone());
                }
            }
            next += 1;
        }
    }
}

fn may_read_key(program: &str, key: &str) -> bool {
    let is_in_word = |char: char| char.is_alphanumeric() || char == '_';
    let is_whole =
        |at: usize| !program[..at].ends_with(is_in_word) && !program[at + key.len()..].starts_with(is_in_word);
    let walks_everything = ["..", "recurse", "walk", "paths"].iter().any(|word| program.contains(word));
    walks_everything || program.match_indices(key).any(|(at, _)| is_whole(at))
}

/// What a rule needs runs before the rule has passed, so the client must not be able to make a write of it.
pub(super) fn check_needs(
    rules: &[Rule],
    adapters: &[&AdapterPlan],
    matchers: &[Matcher],
    section: &Section<'_>,
) -> Result<()> {
    let only_reads =
        |matcher: &Matcher| matcher.route.methods.as_ref().is_some_and(|all| all.iter().all(headers::is_read));
    let takes_writes = !matchers.iter().all(only_reads);
    let mut needed: indexmap::IndexSet<&str> = rules.iter().flat_map(|rule| &rule.needs).map(|need| &**need).collect();
    let mut next = 0;
    while let Some(adapter) = needed.get_index(next).and_then(|name| adapters.iter().find(|one| *one.name == **name)) {
        let name = &adapter.name;
        if adapter.is_meant_as_shadow {
            return Err(section.mistake("require", format!("a rule needs `{name}`, so it cannot be a shadow")));
        }
        if takes_writes && !adapter.states_its_effect() {
            let advice = match adapter.calls {
                Calls::Own => {
                    "give it `method = \"POST\"` if it must record something, as it must for a rule that refuses \
                     repeats; the method GET only looks"
                }
                Calls::Forwarded | Calls::Translated | Calls::Route => {
                    "if it only looks something up, give it `method = \"GET\"` or `read = true`; if it must record \
                     something, give it the method of that write"
                }
            };
            let why = format!(
                "a rule needs `{name}`, which would send up the client's own write before the rule has passed; {advice}"
            );
            return Err(section.mistake("require", why));
        }
        needed.extend(adapter.needs.iter().map(|need| &**need));
        next += 1;
    }
    Ok(())
}
