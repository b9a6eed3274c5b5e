//! The gateway and its admin API as tower services, and the layers that a program puts around the gateway.

use std::{
    convert::Infallible,
    net::SocketAddr,
    panic::AssertUnwindSafe,
    sync::Arc,
    task::{Context, Poll},
};

use arc_swap::ArcSwap;
use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use tower::{Layer, Service, ServiceExt, service_fn, util::BoxCloneSyncService};

use super::Gateway;
use crate::{
    Body, Error, Request, Response, Result,
    admin::Admin,
    compile::{AnyLayer, AnyService},
    error::BoxError,
    message::{peer::Peer, problem},
    pipeline::{self, plan::Plan},
};

/// The client's address is taken from a `SocketAddr` in the request's extensions, if there is one.
impl<B> Service<http::Request<B>> for Gateway
where
    B: http_body::Body<Data = Bytes> + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<B>) -> Self::Future {
        let peer = peer_of(&request);
        let request = request.map(Body::wrap);
        if let Some(layers) = &self.0.layers {
            return Box::pin(layers.answer(request, peer).map(|reply| Ok(reply.into())));
        }
        let plan = self.0.plan.load_full();
        Box::pin(async move { Ok(pipeline::handle(plan, request, &peer).await.into()) })
    }
}

impl Gateway {
    /// What the admin listener serves, as a service to mount elsewhere: `/metrics`, `/pending` and the console.
    ///
    /// The config must have an `admin.token`, since the gateway cannot tell who can reach the service.
    pub fn admin<B>(&self) -> Result<BoxCloneSyncService<http::Request<B>, http::Response<Body>, Infallible>>
    where
        B: http_body::Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        let admin = Arc::new(Admin::mounted(self.0.plan.clone())?);
        Ok(BoxCloneSyncService::new(service_fn(move |request: http::Request<B>| {
            let admin = admin.clone();
            let peer = peer_of(&request);
            let request = request.map(Body::wrap);
            async move { Ok(admin.respond(request, &peer).await.into()) }
        })))
    }
}

fn peer_of<B>(request: &http::Request<B>) -> Peer {
    let mut peer = Peer::new(request.extensions().get::<SocketAddr>().copied());
    peer.is_tls = request.uri().scheme_str() == Some("https");
    peer
}

/// The request's walk, inside the program's layers.
pub(super) struct Layers(AnyService);

impl Layers {
    /// `None` if there are no layers, so that requests do not pay for the boxes.
    pub(super) fn around(plan: &Arc<ArcSwap<Plan>>, layers: &[AnyLayer]) -> Option<Self> {
        if layers.is_empty() {
            return None;
        }
        let plan = plan.clone();
        let mut service = AnyService::new(service_fn(move |mut request: Request| {
            let peer = request.extensions_mut().remove::<Peer>().unwrap_or_default();
            pipeline::handle(plan.load_full(), request, &peer).map(|reply| Ok(reply.into()))
        }));
        for layer in layers.iter().rev() {
            service = layer(service);
        }
        Some(Self(service))
    }

    pub(super) fn answer(&self, mut request: Request, peer: Peer) -> BoxFuture<'static, Response> {
        if let Some(address) = peer.ip() {
            request.extensions_mut().insert(address);
        }
        request.extensions_mut().insert(peer);
        Box::pin(self.0.clone().oneshot(request).map(|Ok(reply)| Response::from(reply)))
    }
}

/// Gives any layer the one type, and makes a reply of its errors and panics.
pub(super) fn erase<L, B>(layer: L) -> AnyLayer
where
    L: Layer<AnyService> + Send + Sync + 'static,
    L::Service: Service<Request, Response = http::Response<B>> + Clone + Send + Sync + 'static,
    <L::Service as Service<Request>>::Error: Into<BoxError>,
    <L::Service as Service<Request>>::Future: Send,
    B: http_body::Body<Data = Bytes> + Send + 'static,
    B::Error: Into<BoxError>,
{
    Box::new(move |inner| {
        let service = layer.layer(inner);
        AnyService::new(service_fn(move |request| {
            AssertUnwindSafe(service.clone().oneshot(request)).catch_unwind().map(|ended| match ended {
                Ok(Ok(reply)) => Ok(reply.map(Body::wrap)),
                Ok(Err(error)) => Ok(failure(&Error::from(Into::<BoxError>::into(error)))),
                Err(payload) => Ok(failure(&Error::panic(&*payload))),
            })
        }))
    })
}

fn failure(error: &Error) -> http::Response<Body> {
    if error.status().is_server_error() {
        tracing::error!("in a layer: {error}");
    }
    problem::response(error).into()
}
