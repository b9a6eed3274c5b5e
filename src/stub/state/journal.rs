//! The requests received, bounded in number and in bytes.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use http::StatusCode;
use serde_json::{Value, json};

use crate::stub::{
    mapping::Mapping,
    values::{
        fields::encode_base64,
        request::{Lines, ReceivedRequest},
    },
};

pub(crate) const DEFAULT_ENTRIES: usize = 10_000;
const MAX_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(crate) struct Journal {
    /// Oldest first.
    entries: VecDeque<Arc<Entry>>,
    bytes: usize,
}

pub(crate) struct Entry {
    pub(crate) id: String,
    pub(crate) received: ReceivedRequest,
    pub(crate) mapping: Option<Arc<Mapping>>,
    pub(crate) answer: Answer,
    pub(crate) delay: Duration,
}

pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    pub(crate) headers: Lines,
    /// `None` if it was streamed.
    pub(crate) body: Option<Bytes>,
}

impl Journal {
    pub(crate) fn push(&mut self, entry: Arc<Entry>, max_entries: usize) {
        self.bytes += entry.size();
        self.entries.push_back(entry);
        while self.entries.len() > max_entries || (self.bytes > MAX_BYTES && self.entries.len() > 1) {
            self.bytes -= self.entries.pop_front().map_or(0, |oldest| oldest.size());
        }
    }

    pub(crate) fn entries(&self) -> Vec<Arc<Entry>> {
        self.entries.iter().cloned().collect()
    }

    pub(crate) fn remove(&mut self, unwanted: impl Fn(&Entry) -> bool) -> Vec<Arc<Entry>> {
        let (removed, kept): (Vec<_>, Vec<_>) = self.entries.drain(..).partition(|entry| unwanted(entry));
        (self.bytes, self.entries) = (kept.iter().map(|entry| entry.size()).sum(), kept.into());
        removed
    }
}

impl Answer {
    pub(crate) fn of(response: &crate::Response) -> Self {
        Self { status: response.status(), headers: Lines::new(response.headers()), body: response.body().to_bytes() }
    }
}

impl Entry {
    fn size(&self) -> usize {
        let texts = self.received.url.len() + self.received.headers.size() + self.answer.headers.size();
        size_of::<Self>() + texts + self.received.body.len() + self.answer.body.as_ref().map_or(0, Bytes::len)
    }

    pub(crate) fn was_proxied(&self) -> bool {
        self.mapping.as_ref().is_some_and(|mapping| mapping.reply.proxy.is_some())
    }

    /// What WireMock calls a serve event.
    pub(crate) fn to_json(&self) -> Value {
        let (stub, body) = (
            self.mapping.as_ref().map(|mapping| json!(mapping.to_json())),
            self.answer.body.clone().unwrap_or_default(),
        );
        let (status, delay) = (self.answer.status.as_u16(), self.delay.as_millis() as u64);
        let mut event = json!({
            "id": self.id,
            "request": self.received.to_json(),
            "responseDefinition": stub.as_ref().map_or(json!({ "status": status, "fromConfiguredStub": false }), |stub| stub["response"].clone()),
            "response": { "status": status, "headers": self.answer.headers.to_json(), "bodyAsBase64": encode_base64(&body), "body": String::from_utf8_lossy(&body) },
            "wasMatched": stub.is_some(),
            "timing": { "addedDelay": delay, "totalTime": delay },
            "subEvents": [],
        });
        stub.into_iter().for_each(|stub| event["stubMapping"] = stub);
        event
    }
}
