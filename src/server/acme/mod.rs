//! Getting a certificate from an ACME authority (RFC 8555), and renewing it.
//!
//! All that instances must agree on is in the store: the account, the certificate, whose turn it is to order,
//! and the answers to the challenges that are open.

mod authority;
mod challenges;
mod failure;
mod issued;
mod order;
mod turn;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use self::{
    challenges::Challenges,
    failure::Failure,
    issued::{Issued, Shelf},
    turn::{Asked, Patience, Turn},
};
use super::certificates::Ordered;
use crate::{Result, runtime::registry::Registry, store::Vault};

pub(super) use self::challenges::challenged_name;
pub(crate) use self::{authority::Authority, challenges::Challenge};

const TABLE: &str = "acme";
/// How often the store is looked at while nothing is due, in case it has lost the certificate.
const LOOK_EVERY: Duration = Duration::from_secs(60);
const PAUSE_WITHOUT_STORE: Duration = Duration::from_secs(2);
const ORDER_TIMEOUT: Duration = Duration::from_secs(600);

pub(crate) struct Acme {
    pub(crate) challenges: Challenges,
    authority: Authority,
    domains: Vec<String>,
    vault: Arc<Vault>,
    shelf: Shelf,
    ordered: Arc<Ordered>,
    progress: Arc<Progress>,
    has_tried: AtomicBool,
}

/// What a reload keeps, as long as the authority and the domains stay the same.
#[derive(Default)]
struct Progress {
    issued: parking_lot::Mutex<Option<Arc<Issued>>>,
    failures: AtomicU32,
    /// A gateway may serve on several listeners.
    tending: tokio::sync::Mutex<()>,
}

impl Acme {
    /// `domains` are sorted, so that their written order does not matter.
    pub(crate) fn new(authority: Authority, domains: Vec<String>, vault: Arc<Vault>, registry: &Registry) -> Self {
        let shelf = Shelf::new(vault.clone(), &authority.directory, &domains);
        Self {
            challenges: Challenges::new(vault.clone()),
            ordered: registry.get_or("", Ordered::default),
            progress: registry.get_or(&shelf.subject, Progress::default),
            has_tried: AtomicBool::new(false),
            authority,
            domains,
            vault,
            shelf,
        }
    }

    pub(crate) fn ordered(&self) -> Arc<Ordered> {
        self.ordered.clone()
    }

    /// How many orders in a row have failed, on any instance.
    pub(crate) fn failures(&self) -> u32 {
        self.progress.failures.load(Relaxed)
    }

    /// Puts the stored certificate to use before the port opens. If the store is away, [`tend`](Self::tend) does it later.
    pub(crate) async fn load(&self) {
        drop(tokio::time::timeout(PAUSE_WITHOUT_STORE, self.agree_with_store()).await);
    }

    /// Orders a certificate if one is due, and says how soon to call again. `challenges` are tried in turn.
    pub(crate) async fn tend(&self, challenges: &[Challenge]) -> Duration {
        let _alone = self.progress.tending.lock().await;
        match self.renew_if_due(challenges).await {
            Ok(pause) => pause,
            // The vault has logged why.
            Err(_) => {
                if self.until_renewal().is_zero() {
                    self.progress.failures.fetch_max(1, Relaxed);
                }
                PAUSE_WITHOUT_STORE
            }
        }
    }

    async fn renew_if_due(&self, challenges: &[Challenge]) -> Result<Duration> {
        self.agree_with_store().await?;
        let left = self.until_renewal();
        if !left.is_zero() {
            self.progress.failures.store(0, Relaxed);
            return Ok(left.min(LOOK_EVERY));
        }
        // Whoever restarts or reloads has likely mended something.
        let patience = if self.has_tried.load(Relaxed) { Patience::Full } else { Patience::Short };
        let turn = match Turn::ask(&self.vault, &self.shelf.subject, patience).await? {
            Asked::Granted(turn) => turn,
            Asked::NotYet { failures } => {
                self.progress.failures.store(failures, Relaxed);
                return Ok(Duration::from_secs(1));
            }
        };
        // The instance that had the turn before may have just finished.
        self.agree_with_store().await?;
        if !self.until_renewal().is_zero() {
            turn.succeed().await?;
            return Ok(Duration::ZERO);
        }
        self.has_tried.store(true, Relaxed);
        let outcome = tokio::select! {
            outcome = self.order(challenges) => outcome,
            () = tokio::time::sleep(ORDER_TIMEOUT) => Err(Failure::Refused("the order took too long".into())),
            () = turn.hold() => return Ok(Duration::ZERO),
        };
        match outcome {
            Ok(()) => turn.succeed().await?,
            Err(failure) => {
                let failures = turn.failures.saturating_add(1);
                let pause = failure.pause(failures);
                self.progress.failures.store(failures, Relaxed);
                self.log(&failure, pause);
                turn.fail(pause).await?;
            }
        }
        Ok(Duration::ZERO)
    }

    async fn order(&self, challenges: &[Challenge]) -> Result<(), Failure> {
        let order = order::Request { domains: &self.domains, answers: &self.challenges };
        let issued = Arc::new(order.place(&self.authority, &self.vault, challenges).await?);
        // It is stored before it is served, so that no restart loses it. Failing that, it is stored later.
        drop(self.shelf.exchange(Some(issued.clone())).await);
        tracing::info!("got a certificate for {}, which expires at {}", self.domains.join(", "), issued.not_after);
        self.serve(issued);
        if self.until_renewal().is_zero() {
            return Err(Failure::Refused("the new certificate is already due; is this machine's clock right?".into()));
        }
        Ok(())
    }

    /// Leaves the newer of the stored certificate and this instance's in both places.
    async fn agree_with_store(&self) -> Result<()> {
        let own = self.progress.issued.lock().clone();
        if let Some(newest) = self.shelf.exchange(own).await? {
            self.serve(newest);
        } else if self.ordered.0.load().is_none()
            && let Some(earlier) = self.shelf.for_some_domain().await?
        {
            self.ordered.0.store(Some(earlier.certificate));
        }
        Ok(())
    }

    fn serve(&self, issued: Arc<Issued>) {
        self.ordered.0.store(Some(issued.certificate.clone()));
        *self.progress.issued.lock() = Some(issued);
    }

    fn until_renewal(&self) -> Duration {
        self.progress.issued.lock().as_ref().map_or(Duration::ZERO, |issued| issued.until_renewal())
    }

    fn log(&self, failure: &Failure, pause: Duration) {
        let domains = self.domains.join(", ");
        let pause = humantime::format_duration(pause);
        match self.progress.issued.lock().as_ref().map(|old| old.not_after) {
            Some(expiry) => tracing::error!(
                "ACME cannot renew the certificate for {domains}, which expires at {expiry}; trying again in {pause}: {failure}"
            ),
            None => tracing::error!("ACME cannot get a certificate for {domains}; trying again in {pause}: {failure}"),
        }
    }
}
