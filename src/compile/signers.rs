//! `[signers]`, the routes that publish their keys, and a merger's `sign`.

use std::{path::Path, sync::Arc, time::Duration};

use http::{HeaderValue, Method, header};
use indexmap::IndexMap;

use super::{Context, check_name, guard::Table};
use crate::{
    Env, Error, Json, Response, Responses, Result,
    config::{self, Findings, Section},
    data::{charset, spelling},
    message::response::JSON_TYPE,
    pipeline::{plan::MergerPlan, routing::Matcher, stages::sign::Sign},
    runtime::{
        memo::digest,
        signer::{PrivateKey, Signer, decode_secret},
    },
};

const DEFAULT_TTL: Duration = Duration::from_secs(300);
/// RFC 7518, section 3.2.
const MIN_SECRET_BYTES: usize = 32;

#[derive(Default)]
pub(super) struct Signers {
    /// `None` for one that has a mistake.
    declared: IndexMap<String, Option<Arc<Signer>>>,
    /// By their paths. Signers may share one.
    key_sets: IndexMap<String, KeySet>,
}

struct KeySet {
    /// The first signer to name it.
    owner: String,
    /// By their `kid`.
    keys: IndexMap<String, Json>,
}

pub(super) fn declare(context: &mut Context<'_>, name: &str, section: &Section<'_>) {
    let signer = section.recover(|| compile(context, name, section));
    context.signers.declared.insert(name.into(), signer);
}

/// `key` is where the table has the name.
pub(super) fn named(context: &Context<'_>, name: &str, section: &Section<'_>, key: &str) -> Result<Arc<Signer>> {
    let declared = &context.signers.declared;
    match declared.get(name) {
        Some(Some(signer)) => Ok(signer.clone()),
        Some(None) => Err(Findings::reported()),
        None => Err(section.mistake(key, spelling::unknown("signer", name, declared.keys().map(String::as_str)))),
    }
}

fn compile(context: &mut Context<'_>, name: &str, section: &Section<'_>) -> Result<Arc<Signer>> {
    let config: config::Signer = section.parse()?;
    section.finish()?;
    check_name(name, section)?;
    let mut keys = keys(context, &config, section)?;
    let ids = key_ids(&config, &keys, section)?;
    let algorithm = algorithm(&config, &keys[0], section)?;
    let ttl = config.ttl.as_ref().map_or(DEFAULT_TTL, |ttl| ttl.0);
    if ttl.subsec_nanos() != 0 {
        return Err(section.mistake("ttl", "a token's times are whole seconds, so this must be too"));
    }
    if let Some(path) = &config.jwks_path {
        check_path(context, path, &config, section)?;
        let new = || KeySet { owner: name.into(), keys: IndexMap::new() };
        let set = context.signers.key_sets.entry(path.clone()).or_insert_with(new);
        // Only the first key signs. It is not known which algorithm an earlier one had.
        let mut of_first = Some(algorithm);
        for (key, id) in keys.iter().zip(ids.iter().flatten()) {
            let jwk = jwk(key, id, of_first.take());
            if set.keys.get(id).is_some_and(|other| *other != jwk) {
                return Err(section.mistake("kid", format!("another key at {path} is named `{id}` too")));
            }
            set.keys.insert(id.clone(), jwk);
        }
    }
    let key = keys.swap_remove(0);
    let id = ids[0].as_deref();
    let secret = config.secret.0.first().map(|secret| (digest(secret.as_bytes()), config.secret_is_base64));
    let sameness = format!("{:?} {secret:?} {algorithm} {id:?} {:?} {ttl:?}", key.thumbprint(), config.issuer);
    Ok(context.shared.registry.get_or(&sameness, || Signer::new(key, algorithm, id, config.issuer.clone(), ttl)))
}

/// There is at least one.
fn keys(context: &Context<'_>, config: &config::Signer, section: &Section<'_>) -> Result<Vec<PrivateKey>> {
    if config.key.0.is_empty() == config.secret.0.is_empty() {
        return Err(section.mistake("", "exactly one of `key` and `secret` is required"));
    }
    let mut keys = Vec::new();
    for written in &config.key.0 {
        keys.push(private_key(context, written, section)?);
    }
    if config.secret_is_base64 && config.secret.0.is_empty() {
        return Err(section.mistake("secret_is_base64", "this needs a `secret`"));
    }
    for written in &config.secret.0 {
        if written.is_empty() {
            return Err(section.mistake("secret", "the secret is empty"));
        }
        let secret = if config.secret_is_base64 {
            decode_secret(written).map_err(|why| section.mistake("secret", why))?
        } else {
            written.as_bytes().to_vec()
        };
        if secret.len() < MIN_SECRET_BYTES {
            let why = format!("a secret of under {MIN_SECRET_BYTES} bytes may be guessed from any one token");
            section.warn("secret", why);
        }
        keys.push(PrivateKey::Secret(secret.as_slice().into()));
    }
    Ok(keys)
}

fn private_key(context: &Context<'_>, written: &Path, section: &Section<'_>) -> Result<PrivateKey> {
    if let Some(pem) = written.to_str().filter(|text| text.contains("-----BEGIN")) {
        return PrivateKey::from_pem(pem).map_err(|why| section.mistake("key", why));
    }
    let path = context.file(section, "key", written);
    // The name is not repeated, since it may be a key that has lost its first line.
    let unread = |_| section.mistake("key", "this is neither PEM text nor a file that can be read");
    let pem = charset::read_text(&path).map_err(unread)?;
    PrivateKey::from_pem(&pem).map_err(|why| section.mistake("key", format!("{}: {why}", path.display())))
}

/// One for each key. Only a secret can be left with none.
fn key_ids(config: &config::Signer, keys: &[PrivateKey], section: &Section<'_>) -> Result<Vec<Option<String>>> {
    if config.kid.0.is_empty() {
        return Ok(keys.iter().map(PrivateKey::thumbprint).collect());
    }
    if config.kid.0.len() != keys.len() {
        let why = "list one name for each key, so that a token that an earlier key signed still finds it";
        return Err(section.mistake("kid", why));
    }
    Ok(config.kid.0.iter().cloned().map(Some).collect())
}

fn algorithm(config: &config::Signer, key: &PrivateKey, section: &Section<'_>) -> Result<&'static str> {
    let known = key.algorithms();
    let Some(written) = &config.algorithm else { return Ok(known[0]) };
    match known.iter().find(|known| *known == written) {
        Some(algorithm) => Ok(algorithm),
        None => Err(section.mistake("algorithm", format!("this key signs with {}", known.join(" or ")))),
    }
}

fn check_path(context: &Context<'_>, path: &str, config: &config::Signer, section: &Section<'_>) -> Result<()> {
    let is_plain = |char: char| char.is_ascii_alphanumeric() || "-._~".contains(char);
    let is_segment = |segment: &str| !matches!(segment, "" | "." | "..") && segment.chars().all(is_plain);
    let why = if config.key.0.is_empty() {
        "a `secret` cannot be published; sign with a `key`"
    } else if !path.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_segment)) {
        r#"this must be a plain path, such as "/.well-known/jwks.json""#
    } else if context.server.heartbeat() == Some(path) {
        "server.heartbeat has this path"
    } else {
        return Ok(());
    };
    Err(section.mistake("jwks_path", why))
}

fn jwk(key: &PrivateKey, id: &str, algorithm: Option<&str>) -> Json {
    let mut members = key.public_members().unwrap_or_default();
    members.push(("kid", Json::string(id)));
    members.push(("use", Json::string("sig")));
    if let Some(algorithm) = algorithm {
        members.push(("alg", Json::string(algorithm)));
    }
    Json::object(members)
}

/// The routes of the key sets, which come before every merger and are open to all.
pub(super) fn routes(context: &Context<'_>) -> Result<Vec<(Matcher, Arc<MergerPlan>)>> {
    let mut routes = Vec::new();
    for (path, set) in &context.signers.key_sets {
        let body = Json::object([("keys", Json::array(set.keys.values().cloned()))]).into_bytes();
        let publish = move |_: Env, _: Responses| {
            let reply = Response::new(body.clone())
                .with_header(header::CONTENT_TYPE, JSON_TYPE)
                .with_header(header::CACHE_CONTROL, HeaderValue::from_static("max-age=60"));
            std::future::ready(Ok(reply))
        };
        // No merger's name has a dot in it.
        let mut merger =
            MergerPlan::of_code(&format!("signers.{}", set.owner), Arc::new(publish), context.server.timeout.0);
        merger.kind = "key set".into();
        merger.graph = Some(Arc::new(merger.graph_with(Vec::new(), &Method::GET).map_err(Error::config)?));
        routes.push((Matcher::for_endpoint(&format!("GET {path}")).map_err(Error::config)?, Arc::new(merger)));
    }
    Ok(routes)
}

pub(super) fn stage(table: &Table<'_>, config: &config::Sign) -> Result<Arc<Sign>> {
    let fields = config.fields.0.clone();
    if fields.is_empty() || fields.iter().any(String::is_empty) {
        return Err(table.section.mistake("sign.fields", "there must be at least one field, and none may be empty"));
    }
    Ok(Arc::new(Sign { signer: named(table.context, &config.signer, table.section, "sign.signer")?, fields }))
}
