//! An error as the client gets it: a problem document, in the format that `errors` gives it.

use http::header;

use super::{Exchange, Inbound};
use crate::{
    Body, Error, Response, Result,
    config::UpstreamErrors,
    message::problem,
    pipeline::plan::{ErrorFormat, MergerPlan},
};

impl Exchange {
    pub(crate) fn error_response(&self, error: &Error) -> Response {
        self.inbound.error_response(Some(&self.route.merger), error)
    }
}

impl Inbound {
    pub(crate) fn error_response(&self, merger: Option<&MergerPlan>, error: &Error) -> Response {
        if self.is_grpc() {
            return problem::grpc_response(error);
        }
        let errors = merger.map_or(&self.plan.errors, |merger| &merger.errors);
        let error = match errors.upstream {
            UpstreamErrors::Relay => error.clone(),
            UpstreamErrors::Problem => error.clone().keeping_answer_inside(),
        };
        let mut response = problem::response(&error);
        if let Some(format) = &errors.format
            && error.relayed_body().is_none()
        {
            match self.formatted(format, &response) {
                Ok(body) => {
                    *response.body_mut() = body;
                    response.headers_mut().insert(header::CONTENT_TYPE, format.content_type.clone());
                }
                Err(cause) => {
                    let request = self.id.to_str().unwrap_or_default();
                    tracing::warn!(request, "the problem is sent as it is, since `errors.jq` failed: {cause}");
                }
            }
        }
        response
    }

    fn formatted(&self, format: &ErrorFormat, problem: &Response) -> Result<Body> {
        let output = format.program.run_on_head(self, problem.to_json()?)?;
        if output.is_null() {
            return Err(Error::protocol("it gave no value"));
        }
        let is_json = String::from_utf8_lossy(format.content_type.as_bytes()).to_ascii_lowercase().contains("json");
        Ok(if is_json { output.into_bytes().into() } else { output.to_text().into_owned().into() })
    }
}
