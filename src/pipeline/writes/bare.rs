//! Plans with no config behind them, for a call that has outlived its request or its route.

use std::{sync::Arc, time::Duration};

use crate::pipeline::plan::{
    AdapterPlan, Calls, MergerPlan, Mode, OnStatus, OutgoingBody, Passed, Reading, Repeat, Rewrite, Stages, Target,
};
use crate::{Env, Merger, Response, Responses, config::Format, data::template::Reads, upstream::Upstream};

impl Target {
    pub(crate) fn bare(upstream: Arc<Upstream>) -> Self {
        Self {
            upstream,
            retries: 0,
            hedge: None,
            #[cfg(feature = "cache")]
            cache: None,
            recorder: None,
            by: None,
            overrides: None,
        }
    }
}

impl AdapterPlan {
    pub(crate) fn bare(name: &str, target: Target) -> Self {
        let rewrite = Rewrite {
            method: None,
            path: None,
            own_parameters: Vec::new(),
            headers: Vec::new(),
            own_headers: Vec::new(),
            body: OutgoingBody::Empty,
            removed_headers: Vec::new(),
            forward_headers: Passed::All,
            forward_query: Passed::All,
            forward_credentials: None,
        };
        Self {
            name: name.into(),
            kind: "http".into(),
            handler: Arc::new(|env: Env| async move { env.forward_request(env.rewrite_request()).await }),
            rewrite,
            target: Some(target),
            timeout: None,
            optional: false,
            fallback: None,
            hidden: false,
            reading: Reading {
                format: Format::Json,
                arrays: Arc::default(),
                shape: Arc::default(),
                jq: None,
                wrap: Vec::new(),
            },
            needs: Vec::new(),
            when: None,
            repeat: Repeat::Once,
            rereading: None,
            on_status: OnStatus::default(),
            is_read: false,
            is_meant_as_shadow: false,
            is_background: false,
            calls: Calls::Forwarded,
            is_computed: false,
            reaches: Default::default(),
            has_other_names: false,
            undo: None,
            fail_when: None,
            tags: Default::default(),
            reads: Reads::default(),
        }
    }

    pub(crate) fn take_code_from(&mut self, other: &Self) {
        self.kind = other.kind.clone();
        self.handler = other.handler.clone();
        self.calls = other.calls;
    }
}

impl MergerPlan {
    pub(crate) fn bare(name: &str, adapter: Arc<AdapterPlan>, timeout: Duration) -> Self {
        let handler = Arc::new(|_: Env, _: Responses| async { Ok(Response::default()) });
        Self { adapters: vec![adapter], ..Self::of_code(name, handler, timeout) }
    }

    /// With no adapters and no stages.
    pub(crate) fn of_code(name: &str, handler: Arc<dyn Merger>, timeout: Duration) -> Self {
        Self {
            name: name.into(),
            kind: "code".into(),
            handler,
            mode: Mode::Own,
            adapters: Vec::new(),
            graph: None,
            timeout,
            headers: Vec::new(),
            relay_headers: Vec::new(),
            removed_headers: Vec::new(),
            status: None,
            errors: Default::default(),
            stages: Stages::default(),
            guard: None,
            rules: Vec::new(),
            key_header: None,
            requires_key: false,
            max_body: None,
            max_requests: None,
            idle_timeout: None,
            interface: Default::default(),
            reads: Reads::default(),
        }
    }
}
