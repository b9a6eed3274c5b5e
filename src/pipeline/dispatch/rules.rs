//! The rules that read adapters' data, and the calls that wait for them.

use std::{pin::pin, sync::Arc};

use crate::{
    Env, Error, ErrorKind, Json, Result,
    pipeline::{
        plan::{Member, Role, Rule},
        request::{Completion, Exchange, GRACE},
    },
};

/// Those with `needs`. The writes that wait for them then start, or are skipped.
pub(super) async fn check_late(exchange: &Arc<Exchange>) -> Result<()> {
    let env = Env::new(exchange, None);
    let mut failed_need = None;
    let mut verdict = Ok(());
    for rule in exchange.route.merger.rules.iter().filter(|rule| !rule.needs.is_empty()) {
        match input(&env, rule).await {
            Ok(Input::Data(input)) => verdict = rule.test(&env, input).await,
            Ok(Input::Skipped(need)) => {
                let cause = Error::new(ErrorKind::Other, format!("the rule needs `{need}`, which was skipped"));
                verdict = Err(rule.refuse_untested(&env, cause));
            }
            // A success that `on_status` relays would give the client the very data that is guarded.
            Err(error) if error.status().as_u16() < 400 => verdict = Err(rule.refuse_untested(&env, error)),
            // A later rule may yet refuse, which beats any failure.
            Err(error) => {
                rule.note_failed_need(&env, &error);
                failed_need.get_or_insert(error);
            }
        }
        if verdict.is_err() {
            break;
        }
    }
    let verdict = verdict.and(failed_need.map_or(Ok(()), Err));
    _ = exchange.slots.rules_passed.set(verdict.is_ok());
    verdict
}

/// What code does is not known, so it counts as a write unless its config says otherwise.
pub(crate) fn hold_back(exchange: &Exchange, member: &Member) -> bool {
    let adapter = &member.adapter;
    let inbound = &exchange.inbound;
    exchange.route.graph.has_late_rules
        && !member.precedes_rules
        && (adapter.writes(&inbound.head.method)
            || (adapter.has_code() && !adapter.states_its_effect())
            || (member.role == Role::PassThrough && inbound.upgrade.is_some()))
}

/// The wait is bounded because a shadow may outlive the request that was to decide.
pub(super) async fn have_passed(whole_request: &Env) -> bool {
    let decided = pin!(async { Ok(*whole_request.exchange.slots.rules_passed.wait().await) });
    whole_request.within(GRACE, decided).await.unwrap_or(false)
}

enum Input {
    /// That of the rule's needs, each under its name.
    Data(Json),
    Skipped(Arc<str>),
}

async fn input(env: &Env, rule: &Rule) -> Result<Input> {
    let exchange = &env.exchange;
    let mut found = Vec::new();
    for need in &rule.needs {
        let Some(slot) = exchange.route.graph.position(need) else { return Ok(Input::Skipped(need.clone())) };
        match env.completion(slot).await? {
            Completion::Succeeded(data) => found.push((slot, data.clone()?)),
            Completion::Failed(error) => return Err(error.clone()),
            Completion::Skipped => return Ok(Input::Skipped(need.clone())),
        }
        // Under `for_each`, an optional adapter's fallback may stand in for some of its calls.
        if let Some(failure) = &exchange.slots.progress(slot).failure {
            return Err(failure.clone());
        }
    }
    let is_needed = |joiner: usize| found.iter().any(|(slot, _)| *slot == joiner);
    let keyed = found
        .iter()
        .map(|(slot, data)| Ok((&exchange.adapter(*slot).name, exchange.joined(*slot, data.clone(), &is_needed)?)));
    Ok(Input::Data(Json::object(keyed.collect::<Result<Vec<_>>>()?)))
}
