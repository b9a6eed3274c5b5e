//! A gateway as a whole process: its runtime, signals and logging.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tokio::runtime::{self, Runtime};

use super::Gateway;
use crate::{
    Error, Result,
    compile::Definition,
    observe::print_status,
    pipeline::plan::Plan,
    runtime::{
        cpu,
        event_loops::{self, EventLoops},
    },
    server,
};

const WATCH_INTERVAL: Duration = Duration::from_millis(150);

/// When the config is read again.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reloads {
    OnHangup,
    OnChangeToo,
}

pub(super) fn run(
    definition: Definition,
    plan: Plan,
    reloads: Reloads,
    ready: impl FnOnce(SocketAddr, Option<SocketAddr>) + Send,
) -> Result<()> {
    if runtime::Handle::try_current().is_ok() {
        return Err(Error::config("`run` starts its own runtime; inside one, use `build` and `serve`"));
    }
    // With several loops, this runtime is left with accepting, the admin listener and background work.
    let threads = plan.server.threads.map_or_else(cpu::cores, usize::from);
    let runtime = runtime(threads.min(2))?;
    let loops = Arc::new(EventLoops::start(if threads > 1 { threads } else { 0 })?);
    let result = runtime.block_on(async {
        let listen = plan.server.listen.0;
        let scheme = if plan.server.tls.is_some() { "https" } else { "http" };
        let gateway = Gateway::start(definition, plan).await?;
        let terminated = termination()?;
        #[cfg(unix)]
        tokio::spawn(reload_on_hangup(
            gateway.clone(),
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?,
        ));
        if reloads == Reloads::OnChangeToo {
            tokio::spawn(reload_on_change(gateway.clone(), fingerprint(&gateway.0.plan.load())));
        }
        let side = gateway.bind_side_listeners()?;
        let listener = server::bind(listen)?;
        let address = listener.local_addr()?;
        let admin_address = side.admin.as_ref().map(|admin| admin.local_addr()).transpose()?;
        if let Some(address) = admin_address {
            print_status(format_args!("admin listening on http://{address}"));
        }
        if let Some(redirect) = &side.redirect {
            print_status(format_args!("redirecting from http://{}", redirect.local_addr()?));
        }
        print_status(format_args!("listening on {scheme}://{address}"));
        ready(address, admin_address);
        // A second signal means that whoever sent it will not wait for the drain.
        let (hurry, hurried) = tokio::sync::oneshot::channel();
        let shutdown = async {
            terminated.await;
            _ = hurry.send(termination());
        };
        let second_signal = async {
            hurried.await.ok()?.ok()?.await;
            Some(())
        };
        tokio::select! {
            () = gateway.serve_on(loops.clone(), listener, side, shutdown) => {}
            Some(()) = second_signal => {}
        }
        Ok(())
    });
    runtime.shutdown_background();
    result
}

/// With one thread, the scheduler needs no locks and no work stealing.
pub(crate) fn runtime(threads: usize) -> Result<Runtime> {
    // The usual soft limit of 1024 would be reached long before max_requests.
    _ = rlimit::increase_nofile_limit(1 << 20);
    let mut builder =
        if threads == 1 { runtime::Builder::new_current_thread() } else { runtime::Builder::new_multi_thread() };
    builder.worker_threads(threads);
    event_loops::finish(builder, "tom")
}

/// Ends at SIGTERM or Ctrl-C. The handlers are in place as soon as this returns.
pub(crate) fn termination() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};

        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        Ok(async move { _ = futures::future::select(Box::pin(terminate.recv()), Box::pin(interrupt.recv())).await })
    }
    #[cfg(not(unix))]
    Ok(async { _ = tokio::signal::ctrl_c().await })
}

/// Sends `tracing`'s events to stderr, unless the program has its own subscriber.
#[cfg(feature = "cli")]
pub(crate) fn init_logging() {
    use tracing_subscriber::{EnvFilter, filter::LevelFilter};

    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    _ = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_writer(crate::observe::Sink::stderr)
        .try_init();
}

async fn reload(gateway: &Gateway) {
    match gateway.reload().await {
        Ok(()) => print_status("reloaded"),
        Err(error) => {
            let mistakes: Vec<_> = error.mistakes().map(Error::to_string).collect();
            print_status(format_args!("not reloaded, so the old config stays: {}", mistakes.join("\n  and ")));
        }
    }
}

#[cfg(unix)]
async fn reload_on_hangup(gateway: Gateway, mut hangups: tokio::signal::unix::Signal) {
    while hangups.recv().await.is_some() {
        reload(&gateway).await;
    }
}

/// Polls, because that also sees an editor's rename and a mounted volume's swapped link.
async fn reload_on_change(gateway: Gateway, mut loaded: Fingerprint) {
    let mut last_seen = loaded.clone();
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        let plan = gateway.0.plan.load_full();
        let Ok(seen) = tokio::task::spawn_blocking(move || fingerprint(&plan)).await else { return };
        // A file that is still changing may be half written.
        if seen != loaded && seen == last_seen {
            reload(&gateway).await;
            loaded = seen.clone();
        }
        last_seen = seen;
    }
}

type Fingerprint = Vec<(std::path::PathBuf, Option<(std::time::SystemTime, u64)>)>;

fn fingerprint(plan: &Arc<Plan>) -> Fingerprint {
    let stamped = |path: std::path::PathBuf| {
        let stamp = path.metadata().and_then(|found| Ok((found.modified()?, found.len()))).ok();
        (path, stamp)
    };
    plan.inputs.paths().into_iter().map(stamped).collect()
}
