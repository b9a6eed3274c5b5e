//! `merge`: objects merged deeply, the later adapter winning a clash.

use crate::{ErrorKind, prelude::*};

/// More than this is merged off the I/O thread.
const INLINE_UP_TO: usize = 1 << 20;

pub(crate) struct Merge;

#[async_trait]
impl Merger for Merge {
    async fn merge(&self, env: &Env, mut responses: Responses) -> crate::Result<Response> {
        for outcome in responses.iter_mut().filter(|outcome| !outcome.is_hidden()) {
            if outcome.data().is_ok_and(|data| !data.is_object() && !data.is_null()) {
                outcome.reject(Error::new(ErrorKind::Protocol, "the data is not an object, so it cannot be merged"));
            }
        }
        let objects: Vec<_> =
            responses.values()?.into_iter().filter_map(|(_, value)| value.filter(Json::is_object)).collect();
        if objects.iter().map(|object| object.as_bytes().len()).sum::<usize>() > INLINE_UP_TO {
            return Ok(env.compute(move || Json::merge(&objects)).await?.into());
        }
        Ok(Json::merge(&objects).into())
    }
}
