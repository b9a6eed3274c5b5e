//! What a request shares with those that the gateway makes to itself on its behalf.

use std::sync::atomic::Ordering::Relaxed;

use super::Exchange;
use crate::{Error, Identity, Result};

/// For a client's request that calls routes, and all those nested in it.
const MAX_CALLS: usize = 10_000;

impl Exchange {
    /// This request, then the one that made it, and so on.
    pub(crate) fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |exchange| Some(&*exchange.nesting.as_ref()?.parent))
    }

    /// The client's own request.
    pub(crate) fn root(&self) -> &Self {
        self.lineage().last().unwrap_or(self)
    }

    /// The caller, if this `[auth]` table has admitted them already and has kept all that this request needs of them.
    pub(crate) fn identity_by(&self, table: &str) -> Option<&Identity> {
        let mut known = self.lineage().filter_map(|exchange| exchange.identity.as_ref());
        let identity = known.find(|identity| identity.table.as_deref() == Some(table))?;
        if self.route.graph.trades_token && identity.token.is_none() {
            return None;
        }
        Some(identity)
    }

    /// Whether its calls are counted. Lists within lists multiply, so their own limits do not bound them.
    #[inline]
    pub(crate) fn counts_calls(&self) -> bool {
        self.nesting.is_some() || self.route.graph.calls_routes
    }

    pub(crate) fn count_call(&self) -> Result<()> {
        if self.root().nested.call_count.fetch_add(1, Relaxed) >= MAX_CALLS {
            return Err(Error::protocol(format!("the request would make more than {MAX_CALLS} calls")));
        }
        Ok(())
    }
}
