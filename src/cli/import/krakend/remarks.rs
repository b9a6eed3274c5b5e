//! What is said of the settings that do not come out the same.

use indexmap::IndexSet;

use crate::cli::{import::not_carried, report};

/// The reason for which an endpoint must answer 501.
pub(super) struct Closed(pub(super) String);

/// Of one endpoint, or of the whole file.
#[derive(Default)]
pub(super) struct Remarks {
    /// What changes a request or a reply.
    lost: IndexSet<String>,
    notes: IndexSet<String>,
}

impl Remarks {
    pub(super) fn lose(&mut self, what: impl Into<String>) {
        self.lost.insert(what.into());
    }

    pub(super) fn note(&mut self, what: impl Into<String>) {
        self.notes.insert(what.into());
    }

    /// Prints them, and gives them as comments.
    pub(super) fn say(self, subject: &str) -> Vec<String> {
        let mut comments: Vec<_> = self.lost.iter().map(|what| not_carried(subject, what)).collect();
        for what in self.notes {
            comments.push(format!("note: {what}"));
            report::note(format_args!("note: {subject}: {what}"));
        }
        comments
    }
}

/// Whether a namespace or a plugin of this name may keep callers out.
pub(super) fn may_be_guard(name: &str) -> bool {
    const MARKS: &str = "auth jose jwt valid key token -cel /cel polic filter acl access permi login session detector \
        whitelist blacklist allowlist denylist block oidc openid bearer hmac signature saml sso ldap rbac casbin waf \
        guard verif captcha csrf";
    MARKS.split(' ').any(|mark| name.to_lowercase().contains(mark))
}

/// For a namespace that the importer does not read. KrakenD itself ignores those that it does not know.
pub(super) fn judge_other(namespace: &str, remarks: &mut Remarks) -> Result<(), Closed> {
    const ANSWERERS: [&str; 12] = [
        "lua",
        "plugin",
        "executor",
        "pubsub",
        "amqp",
        "lambda",
        "websocket",
        "backend/",
        "modifier/",
        "security/",
        "governance/",
        "ai/",
    ];
    // These are read in another place, and have no effect in this one.
    const MISPLACED: [&str; 8] = [
        "modifier/martian",
        "security/cors",
        "backend/http",
        "qos/ratelimit/router",
        "qos/ratelimit/proxy",
        "qos/circuit-breaker",
        "qos/http-cache",
        "auth/client-credentials",
    ];
    if MISPLACED.contains(&namespace) {
        remarks.note(format!("KrakenD ignores `{namespace}` where it stands"));
    } else if may_be_guard(namespace) || ANSWERERS.iter().any(|mark| namespace.contains(mark)) {
        return Err(Closed(format!("`{namespace}`")));
    } else if namespace.starts_with("qos/") {
        remarks.lose(format!("`{namespace}`"));
    }
    Ok(())
}
