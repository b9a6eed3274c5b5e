//! Stubs as a tower layer over a real service.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures::future::BoxFuture;
use http_body::Body as HttpBody;
use tower::{Layer, Service, ServiceExt};

use crate::{
    Body, Error, Request,
    error::BoxError,
    message::{peer::Peer, problem},
    stub::{
        engine::{Engine, answer::Choice},
        values::request::receive,
    },
};

/// Lets stubs answer the requests that they match. Get one from [`StubServer::layer`](super::StubServer::layer).
///
/// There is no socket to break here, so a fault is a body that fails.
#[derive(Clone)]
pub struct StubLayer(pub(super) Arc<Engine>);

impl std::fmt::Debug for StubLayer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StubLayer").finish_non_exhaustive()
    }
}

/// The service that [`StubLayer`] makes.
#[derive(Clone)]
pub struct StubService<S> {
    engine: Arc<Engine>,
    inner: S,
}

impl<S> std::fmt::Debug for StubService<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StubService").finish_non_exhaustive()
    }
}

impl<S> Layer<S> for StubLayer {
    type Service = StubService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        StubService { engine: self.0.clone(), inner }
    }
}

impl<S, In, Out> Service<http::Request<In>> for StubService<S>
where
    S: Service<Request, Response = http::Response<Out>, Future: Send> + Clone + Send + 'static,
    In: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    Out: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = http::Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<In>) -> Self::Future {
        let Self { engine, inner } = self.clone();
        let request = request.map(Body::wrap);
        Box::pin(async move {
            let (received, request) = match receive(request, &Peer::default()).await {
                Ok(received) => received,
                Err(error) => return Ok(problem::response(&error).into()),
            };
            let choice = engine.choose(&received);
            if let Choice::Nothing = choice {
                return Ok(inner.oneshot(request).await?.map(Body::wrap));
            }
            let (mut response, fault) = engine.answer(received, choice).await;
            if fault.is_some() {
                *response.body_mut() =
                    Body::stream(futures::stream::iter([Err::<Bytes, _>(Error::protocol("the stub is a fault"))]));
            }
            Ok(response.into())
        })
    }
}
