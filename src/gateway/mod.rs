//! The gateway as its user holds it: built, served, reloaded, or called as a tower service.

mod builder;
mod drain;
mod process;
mod redirect;
#[cfg(feature = "acme")]
mod renewal;
mod service;
mod test_request;

use std::{collections::HashSet, sync::Arc};

use arc_swap::ArcSwap;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::{redirect::Redirect, service::Layers};
use crate::{
    Error, Request, Response, Result, admin,
    compile::{self, Definition},
    observe::print_status,
    pipeline::{
        self,
        plan::{Plan, RequestPermit},
        writes::recovery,
    },
    runtime::event_loops::EventLoops,
    server::{self, Connection, ConnectionSettings, Handler, Turn},
};

#[cfg(feature = "cli")]
pub(crate) use self::process::Reloads;
#[cfg(all(feature = "cli", feature = "stubs"))]
pub(crate) use self::process::{init_logging, runtime, termination};
pub use self::{builder::Builder, test_request::TestRequest};

/// A running gateway. Clones share it.
///
/// It is a [`tower::Service`] for any `http::Request`, so it takes tower-http layers, mounts in
/// axum, and can be tested with no socket:
///
/// ```
/// use tom::{http, prelude::*};
/// use tower::ServiceExt;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> tom::Result<()> {
/// let config = "mergers.ping = { route = '^/ping$', kind = 'static', body = 'pong' }";
/// let gateway = Gateway::builder().config_text(config).build().await?;
/// let reply = gateway.oneshot(http::Request::get("/ping").body(Body::default())?).await.unwrap();
/// assert_eq!(reply.into_body().read(100).await?, "pong");
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Gateway(Arc<Core>);

impl std::fmt::Debug for Gateway {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Gateway").finish_non_exhaustive()
    }
}

struct Core {
    definition: Definition,
    plan: Arc<ArcSwap<Plan>>,
    layers: Option<Layers>,
    reloading: tokio::sync::Mutex<()>,
}

/// The listeners that the config may ask for beside the main one.
struct SideListeners {
    admin: Option<TcpListener>,
    redirect: Option<TcpListener>,
}

impl Gateway {
    async fn start(definition: Definition, plan: Plan) -> Result<Self> {
        plan.start().await?;
        let is_simulated = plan.simulation.is_some();
        let plan = Arc::new(ArcSwap::from_pointee(plan));
        if !is_simulated {
            tokio::spawn(recovery::keep_recovering(Arc::downgrade(&plan)));
        }
        let layers = Layers::around(&plan, &definition.layers);
        Ok(Self(Arc::new(Core { definition, plan, layers, reloading: tokio::sync::Mutex::default() })))
    }

    /// Reads the config and certificates again and swaps them in, with no request dropped.
    /// On any mistake the old ones stay.
    pub async fn reload(&self) -> Result<()> {
        let _alone = self.0.reloading.lock().await;
        let core = self.0.clone();
        let old = self.0.plan.load_full();
        let shared = old.shared.clone();
        let new = tokio::task::spawn_blocking(move || compile::compile(&core.definition, &shared))
            .await
            .map_err(Error::other)??;
        check_swap(&old, &new)?;
        new.start().await?;
        if let Some((_, dashboard)) = &new.admin {
            let mergers: HashSet<_> = new.mergers.entries().iter().map(|(_, merger)| &*merger.name).collect();
            let adapters: HashSet<_> = new.adapters().map(|adapter| &*adapter.name).collect();
            dashboard.retain(|name| mergers.contains(name), |name| adapters.contains(name));
        }
        self.0.plan.store(Arc::new(new));
        old.shared.registry.forget_dropped();
        Ok(())
    }

    /// Serves on `listener`, and on the admin and redirect listeners if they are configured, until `shutdown`.
    /// Requests in flight then have `server.drain` to finish.
    ///
    /// It runs on the caller's runtime. `server.threads` is for [`Builder::run`], and a line on stderr says so.
    pub async fn serve(&self, listener: TcpListener, shutdown: impl Future<Output = ()>) -> Result<()> {
        if self.0.plan.load().server.threads.is_some() {
            print_status("server.threads has no effect, since `serve` runs on the program's own runtime");
        }
        let side = self.bind_side_listeners()?;
        self.serve_on(Arc::default(), listener, side, shutdown).await;
        Ok(())
    }

    /// Ends a gateway that is mounted in another server. Call it once that server takes no more requests.
    ///
    /// Requests and writes in flight have `server.drain` to finish, and writes that do not are undone.
    /// The store is then closed, and spans are sent. [`serve`](Self::serve) does all this itself.
    pub async fn drain(&self) {
        let plan = self.0.plan.load_full();
        drain::drain(&plan, drain::requests_ended(&plan)).await;
    }

    fn bind_side_listeners(&self) -> Result<SideListeners> {
        let plan = self.0.plan.load();
        let admin = plan.admin.as_ref().map(|(admin, _)| server::bind(admin.listen.0)).transpose()?;
        let redirect = plan.server.redirect.as_ref().map(|redirect| server::bind(redirect.0)).transpose()?;
        Ok(SideListeners { admin, redirect })
    }

    async fn serve_on(
        &self,
        loops: Arc<EventLoops>,
        listener: TcpListener,
        side: SideListeners,
        shutdown: impl Future<Output = ()>,
    ) {
        let stop = CancellationToken::new();
        let stop_admin = CancellationToken::new();
        let _stops = [stop.drop_guard_ref(), stop_admin.drop_guard_ref()];
        #[cfg(feature = "acme")]
        {
            use server::acme::Challenge::{Http, TlsAlpn};

            let challenges: &[_] = if side.redirect.is_some() { &[TlsAlpn, Http] } else { &[TlsAlpn] };
            tokio::spawn(
                stop.clone().run_until_cancelled_owned(renewal::keep_renewing(self.0.plan.clone(), challenges)),
            );
        }
        if let Some(plain) = side.redirect {
            let port = |listener: &TcpListener| listener.local_addr().map_or(0, |address| address.port());
            let redirect = Redirect { plan: self.0.plan.clone(), own_port: port(&plain), https_port: port(&listener) };
            tokio::spawn(server::serve(plain, Arc::new(redirect), stop.clone()));
        }
        if let Some(admin) = side.admin {
            tokio::spawn(server::serve(admin, Arc::new(admin::Admin::new(self.0.plan.clone())), stop_admin.clone()));
        }
        self.0.plan.load().shared.has_stopped.store(false, std::sync::atomic::Ordering::Relaxed);
        let core = self.0.clone();
        let stopped = stop.clone();
        let mut serving = tokio::spawn(async move { server::serve_on(&loops, listener, core, stopped).await });
        shutdown.await;
        stop.cancel();
        drain::drain(&self.0.plan.load_full(), async { drop((&mut serving).await) }).await;
        serving.abort();
    }
}

/// Refuses a new plan that would be dangerous to swap in, and says what only a restart can change.
fn check_swap(old: &Plan, new: &Plan) -> Result<()> {
    if new.mergers.entries().is_empty() && !old.mergers.entries().is_empty() {
        return Err(Error::config("the new config has no merger, as when the file is half written"));
    }
    let admin = |plan: &Plan| plan.admin.as_ref().map(|(admin, _)| admin.listen.0);
    // The old listener stays open, and must not be left without its token.
    if admin(old) != admin(new) {
        return Err(Error::config("admin.listen has changed, which takes a restart"));
    }
    if !Arc::ptr_eq(&old.store.vault, &new.store.vault) {
        return Err(Error::config("a reload may change only `secret` in [store]; another store takes a restart"));
    }
    if (old.server.listen.0, old.server.threads) != (new.server.listen.0, new.server.threads) {
        print_status("server.listen and server.threads keep their old values until a restart");
    }
    let redirect = |plan: &Plan| plan.server.redirect.as_ref().map(|redirect| redirect.0);
    if redirect(old) != redirect(new) {
        print_status("server.redirect keeps its old value until a restart");
    }
    Ok(())
}

impl Handler for Core {
    fn settings(&self) -> ConnectionSettings {
        let plan = self.plan.load();
        ConnectionSettings {
            header_timeout: plan.server.header_timeout.0,
            idle_timeout: plan.server.idle_timeout.0,
            #[cfg(feature = "tls")]
            tls: plan.tls.as_ref().map(|tls| tls.https.clone()),
            title_case: plan.server.preserve_header_case,
            preserve_case: plan.server.preserve_header_case,
            keeps_heads: false,
        }
    }

    /// A request that waits counts for `max_requests`. One past that is about to be refused, which takes no work.
    fn turn(&self, request: &Request) -> Turn<impl Send> {
        let plan = self.plan.load();
        if plan.is_heartbeat(request.method(), request.uri()) {
            return Turn::Now;
        }
        RequestPermit::take(&plan.shared, plan.server.max_requests.get()).map_or(Turn::Now, Turn::Wait)
    }

    async fn answer(&self, request: Request, connection: &Connection) -> Response {
        match &self.layers {
            None => pipeline::handle(self.plan.load_full(), request, &connection.peer).await,
            Some(layers) => layers.answer(request, connection.peer.clone()).await,
        }
    }
}
