//! The authority: calls to it, and the account with it.

use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use http::{Method, Request, StatusCode, Uri, header};
use http_body_util::BodyExt;
use instant_acme::{Account, AccountCredentials, BodyWrapper, BytesResponse, HttpClient, NewAccount};

use super::{TABLE, failure::Failure};
use crate::{
    Body, Error, ErrorKind, Result,
    store::{Term, Vault, vault::Put},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ANSWER: usize = 1 << 20;

pub(crate) struct Authority {
    pub(crate) directory: String,
    pub(crate) email: Option<String>,
    pub(crate) client: reqwest::Client,
}

impl Authority {
    /// The stored account, or else a new one.
    pub(super) async fn account(&self, vault: &Vault) -> Result<Account, Failure> {
        let builder = Account::builder_with_http(Box::new(Client(self.client.clone())));
        let key = self.account_key(vault).await?;
        if let Some(stored) = vault.get::<AccountCredentials>(TABLE, &key).await? {
            return Ok(builder.from_credentials(stored.value).await?);
        }
        let contact = self.email.as_ref().map(|email| format!("mailto:{email}"));
        let contacts: Vec<&str> = contact.as_deref().into_iter().collect();
        let wanted = NewAccount { contact: &contacts, terms_of_service_agreed: true, only_return_existing: false };
        let (account, credentials) = builder.create(&wanted, self.directory.clone(), None).await?;
        vault.put(TABLE, &key, None, Put::new(&credentials, Term::Forever)).await?;
        Ok(account)
    }

    pub(super) async fn forget_account(&self, vault: &Vault) -> Result<()> {
        let key = self.account_key(vault).await?;
        if let Some(stored) = vault.get::<serde::de::IgnoredAny>(TABLE, &key).await? {
            vault.delete(TABLE, &key, stored.version).await?;
        }
        Ok(())
    }

    async fn account_key(&self, vault: &Vault) -> Result<String> {
        vault.key(&[b"account", self.directory.as_bytes(), self.email.as_deref().unwrap_or("").as_bytes()]).await
    }
}

struct Client(reqwest::Client);

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let client = self.0.clone();
        Box::pin(async move { call(client, request).await.map_err(|error| instant_acme::Error::Other(error.into())) })
    }
}

async fn call(client: reqwest::Client, request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse> {
    let (head, body) = request.into_parts();
    let Ok(body) = body.collect().await;
    let is_for_directory = head.method == Method::GET;
    let request = client.request(head.method, head.uri.to_string()).headers(head.headers).body(body.to_bytes());
    let answer = request.timeout(CALL_TIMEOUT).send().await;
    let answer =
        answer.map_err(|cause| Error::new(ErrorKind::Connect, "the authority gave no answer").because(cause))?;
    let (mut parts, body) = http::Response::<reqwest::Body>::from(answer).into_parts();
    let body = Body::wrap(body).read(MAX_ANSWER).await?;
    if is_for_directory {
        check_directory(parts.status, &body)?;
    }
    // instant-acme panics on a number that is too large for a time.
    if parts.headers.get(header::RETRY_AFTER).is_some_and(|wait| wait.len() > 4) {
        parts.headers.remove(header::RETRY_AFTER);
    }
    Ok(BytesResponse { parts, body: Box::new(body) })
}

/// instant-acme panics on a `newNonce` that is no URL.
fn check_directory(status: StatusCode, body: &[u8]) -> Result<()> {
    let directory: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
    if directory["newNonce"].as_str().is_some_and(|url| url.parse::<Uri>().is_ok()) {
        return Ok(());
    }
    Err(Error::protocol(format!("`directory` answered {status}, with something that is no ACME directory")))
}
