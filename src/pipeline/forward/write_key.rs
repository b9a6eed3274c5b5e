//! The `Idempotency-Key` of a call. An upstream takes two calls with one key for one, so no two may share it.

use http::{HeaderName, HeaderValue};
use ring::digest;

use super::{fields::Fields, passed::Purpose};
use crate::{
    Env,
    message::headers::{self, IDEMPOTENCY_KEY},
    pipeline::plan::{Member, Rewrite, Role, Target},
    store::hex,
};

/// Some services know the header by its older name.
const OLDER_NAME: HeaderName = HeaderName::from_static("x-idempotency-key");

/// `sent` are the headers of a call whose method is not a read's, with those of `rewrite` set.
pub(super) fn set(env: &Env, rewrite: &Rewrite, purpose: Purpose, sent: &mut Fields<'_>) {
    let Some(member) = env.member() else { return };
    let clients_header = env.exchange.route.merger.key_header.as_ref();
    let is_composed_write = purpose == Purpose::Write && member.role != Role::PassThrough;
    let has_own_keys = clients_header.is_some() || member.role == Role::Background;
    if has_own_keys && (is_composed_write || purpose == Purpose::Undo) {
        return set_own(env, rewrite, purpose, sent);
    }
    for name in [IDEMPOTENCY_KEY, OLDER_NAME] {
        let Some(key) = sent.get(&name) else { continue };
        let is_configured = member.adapter.rewrite.header_names().any(|own| *own == name);
        let is_undos_own = || rewrite.own_headers.contains(&name);
        let replacement = match purpose {
            Purpose::Undo if is_undos_own() => continue,
            // A write may be made again under the client's key, and its undo must then count anew.
            Purpose::Undo => derived(key, env, &format!("undo {}", env.exchange.run_id())),
            _ if is_configured || keeps_clients_key(env, member) => continue,
            _ => derived(key, env, "write"),
        };
        sent.insert(name, replacement);
    }
}

/// A key that is the same for every try of this call, and for no other call or run.
fn set_own(env: &Env, rewrite: &Rewrite, purpose: Purpose, sent: &mut Fields<'_>) {
    let run = HeaderValue::from_str(env.exchange.run_id()).unwrap_or(HeaderValue::from_static(""));
    let key = derived(&run, env, if purpose == Purpose::Undo { "undo" } else { "write" });
    let is_configured = |name: &HeaderName| match purpose {
        Purpose::Undo => rewrite.own_headers.contains(name),
        _ => rewrite.header_names().any(|own| own == name),
    };
    for name in [OLDER_NAME].into_iter().chain(env.exchange.route.merger.key_header.clone()) {
        if sent.get(&name).is_some() && !is_configured(&name) {
            sent.insert(name, key.clone());
        }
    }
    if !is_configured(&IDEMPOTENCY_KEY) {
        sent.insert(IDEMPOTENCY_KEY, key);
    }
}

/// Of the writes to one upstream, the one that is passed through keeps it, or else the first.
fn keeps_clients_key(env: &Env, member: &Member) -> bool {
    if member.role == Role::PassThrough {
        return true;
    }
    if !member.adapter.repeat.is_once() {
        return false;
    }
    let members = &env.exchange.route.graph.members;
    let is_rival = |other: &&Member| {
        other.adapter.writes(env.method()) && other.adapter.repeat.is_once() && have_host_in_common(member, other)
    };
    let rivals = || members.iter().filter(is_rival);
    let first = rivals().find(|other| other.role == Role::PassThrough).or_else(|| rivals().next());
    first.is_none_or(|first| std::ptr::eq(first, member))
}

fn have_host_in_common(one: &Member, other: &Member) -> bool {
    let (Some(one), Some(other)) = (&one.adapter.target, &other.adapter.target) else { return false };
    one.any(&|one| other.any(&|other| share_host(one, other)))
}

fn share_host(one: &Target, other: &Target) -> bool {
    let others = || other.upstream.members.iter().map(|member| &member.host.address);
    let mut addresses = one.upstream.members.iter().map(|member| &member.host.address);
    addresses.any(|own| others().any(|other| own.name == other.name && own.port == other.port))
}

/// It is the same when the client repeats the request, and is shaped like a UUID, which some services require.
fn derived(key: &HeaderValue, env: &Env, purpose: &str) -> HeaderValue {
    let adapter = env.member().map_or("", |member| &member.adapter.name);
    let rank = env.item.as_ref().map(|item| item.rank.to_string()).unwrap_or_default();
    let input = [format!("{purpose} {adapter} {rank} ").as_bytes(), key.as_bytes()].concat();
    let digits = hex(digest::digest(&digest::SHA256, &input).as_ref());
    let groups =
        [&digits[..8], "-", &digits[8..12], "-4", &digits[13..16], "-a", &digits[17..20], "-", &digits[20..32]];
    headers::value(groups.concat())
}
