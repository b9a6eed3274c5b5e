//! One order, from its challenges to its certificate.

use std::time::Duration;

use instant_acme::{Account, AuthorizationStatus, Identifier, NewOrder, Order, OrderStatus, RetryPolicy};
use tokio::time::Instant;

use super::{
    authority::Authority,
    challenges::{Challenge, Challenges},
    failure::Failure,
    issued::{Issued, Pem},
};
use crate::store::Vault;

const POLLING_TIME: Duration = Duration::from_secs(120);
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.3).timeout(POLLING_TIME);
const PAUSE_WITHOUT_ANSWER: Duration = Duration::from_secs(2);

pub(super) struct Request<'a> {
    pub(super) domains: &'a [String],
    pub(super) answers: &'a Challenges,
}

impl Request<'_> {
    pub(super) async fn place(
        &self,
        authority: &Authority,
        vault: &Vault,
        challenges: &[Challenge],
    ) -> Result<Issued, Failure> {
        let account = authority.account(vault).await?;
        let mut reasons = Vec::new();
        // A failed challenge ends its order, so each kind has an order of its own.
        for challenge in challenges {
            match self.place_with(&account, *challenge).await {
                Err(Failure::Challenge(why)) => reasons.push(format!("{} failed: {why}", challenge.name())),
                Err(Failure::UnknownAccount) => {
                    authority.forget_account(vault).await?;
                    return Err(Failure::UnknownAccount);
                }
                // Once a check has failed, trying again soon would use up what the authority allows.
                Err(other) if !reasons.is_empty() => reasons.push(other.to_string()),
                outcome => return outcome,
            }
        }
        Err(Failure::Challenge(reasons.join("; ")))
    }

    async fn place_with(&self, account: &Account, challenge: Challenge) -> Result<Issued, Failure> {
        let names: Vec<_> = self.domains.iter().cloned().map(Identifier::Dns).collect();
        let mut order = account.new_order(&NewOrder::new(&names)).await?;
        self.begin_checks(&mut order, challenge).await?;
        match order.poll_ready(&POLLING).await {
            Ok(OrderStatus::Ready) => {}
            Ok(_) | Err(instant_acme::Error::Api(_) | instant_acme::Error::Timeout(_)) => {
                return Err(Failure::Challenge(why_checks_failed(&mut order).await));
            }
            Err(error) => return Err(error.into()),
        }
        let no_key = |error: rcgen::Error| Failure::Refused(format!("no key could be made: {error}"));
        let key = rcgen::KeyPair::generate().map_err(no_key)?;
        let mut wanted = rcgen::CertificateParams::new(self.domains.to_vec()).map_err(no_key)?;
        wanted.distinguished_name = rcgen::DistinguishedName::new();
        let request = wanted.serialize_request(&key).map_err(no_key)?;
        let chain = collect(&mut order, request.der()).await?;
        let unusable = || Failure::Refused("the authority has sent a certificate that cannot be used".into());
        Issued::new(Pem { chain, key: key.serialize_pem() }).ok_or_else(unusable)
    }

    async fn begin_checks(&self, order: &mut Order, challenge: Challenge) -> Result<(), Failure> {
        let mut authorizations = order.authorizations();
        while let Some(authorization) = authorizations.next().await {
            let mut authorization = authorization?;
            if authorization.status == AuthorizationStatus::Valid {
                continue;
            }
            let Some(mut offer) = authorization.challenge(challenge.kind()) else {
                return Err(Failure::Challenge("the authority does not offer it".into()));
            };
            let question = match challenge {
                Challenge::TlsAlpn => offer.identifier().to_string(),
                Challenge::Http => offer.token.clone(),
            };
            self.answers.open(challenge, &question, offer.key_authorization().as_str()).await?;
            match offer.set_ready().await {
                Err(instant_acme::Error::Api(problem)) => return Err(Failure::Challenge(problem.to_string())),
                begun => begun?,
            }
        }
        Ok(())
    }
}

/// From here on a certificate may have been issued, and a new order would count against the limit on duplicates.
async fn collect(order: &mut Order, request: &[u8]) -> Result<String, Failure> {
    let deadline = Instant::now() + POLLING_TIME;
    loop {
        match finalize_and_poll(order, request).await {
            Ok(chain) => return Ok(chain),
            Err(error) if is_passing(&error) && Instant::now() < deadline => {
                tokio::time::sleep(PAUSE_WITHOUT_ANSWER).await;
            }
            Err(error) => return Err(Failure::Refused(error.to_string())),
        }
    }
}

/// Only the order's state says whether a request that got no answer has arrived.
async fn finalize_and_poll(order: &mut Order, request: &[u8]) -> Result<String, instant_acme::Error> {
    if order.refresh().await?.status == OrderStatus::Ready {
        order.finalize_csr(request).await?;
    }
    order.poll_certificate(&POLLING).await
}

/// No answer, a proxy's page in place of one, or the authority's own fault.
fn is_passing(error: &instant_acme::Error) -> bool {
    match error {
        instant_acme::Error::Other(_) | instant_acme::Error::Json(_) => true,
        instant_acme::Error::Api(problem) => problem.status.is_some_and(|status| status >= 500),
        _ => false,
    }
}

/// The order itself seldom says.
async fn why_checks_failed(order: &mut Order) -> String {
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        if let Ok(state) = authorization.refresh().await
            && let Some(problem) = state.challenges.iter().find_map(|challenge| challenge.error.as_ref())
        {
            return format!("{}: {problem}", state.identifier());
        }
    }
    "the authority did not accept the answers in time".into()
}
