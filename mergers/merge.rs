//! `merge`: objects merged, the later adapter winning a clash.

use serde::Deserialize;

use crate::{ErrorKind, prelude::*};

/// More than this is merged off the I/O thread.
const INLINE_UP_TO: usize = 1 << 20;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Merge {
    /// For "merge": whether objects under the same key are merged too. Default true.
    deep: Option<bool>,
    /// For "merge": how many adapters must succeed, where all are optional. Default 0.
    #[serde(default)]
    at_least: usize,
}

#[async_trait]
impl Merger for Merge {
    fn needs_every_adapter(&self) -> bool {
        true
    }

    fn reads_headers(&self) -> bool {
        false
    }

    async fn merge(&self, env: &Env, mut responses: Responses) -> crate::Result<Response> {
        for outcome in responses.iter_mut().filter(|outcome| !outcome.is_hidden()) {
            if outcome.data().is_ok_and(|data| !data.is_object() && !data.is_null()) {
                outcome.reject(Error::new(ErrorKind::Protocol, "the data is not an object, so it cannot be merged"));
            }
        }
        let objects: Vec<_> =
            responses.values()?.into_iter().filter_map(|(_, value)| value.filter(Json::is_object)).collect();
        let results = || responses.iter().filter(|outcome| !outcome.is_hidden()).map(|outcome| outcome.data());
        if self.at_least > 0 && results().flatten().count() < self.at_least {
            let too_few = || Error::new(ErrorKind::Status, format!("fewer than {} adapters succeeded", self.at_least));
            return Err(results().find_map(Result::err).unwrap_or_else(too_few));
        }
        let is_deep = self.deep != Some(false);
        let size = objects.iter().map(|object| object.as_bytes().len()).sum::<usize>();
        let merge = move || if is_deep { Json::merge(&objects) } else { shallow(&objects) };
        Ok(if size > INLINE_UP_TO { env.compute(merge).await? } else { merge() }.into())
    }
}

fn shallow(objects: &[Json]) -> Json {
    Json::object(objects.iter().filter_map(Json::members).flatten().collect::<indexmap::IndexMap<_, _>>())
}
