//! A service's types, from the server's own reflection service.

use std::{collections::HashMap, time::Instant};

use prost::Message;
use prost_reflect::{DescriptorPool, prost_types::FileDescriptorProto};

use super::wire;
use crate::{ErrorKind, Result, http::StatusCode, prelude::*};

const VERSIONS: [&str; 2] = ["v1", "v1alpha"];
const MAX_FILES: usize = 500;

/// The fields of `ServerReflectionRequest` that are used. Only one may be set.
#[derive(Message)]
struct Question {
    #[prost(string, optional, tag = "3")]
    file_by_filename: Option<String>,
    #[prost(string, optional, tag = "4")]
    file_containing_symbol: Option<String>,
}

#[derive(Message)]
struct Answer {
    #[prost(message, optional, tag = "4")]
    file_descriptor_response: Option<Files>,
}

#[derive(Message)]
struct Files {
    #[prost(bytes = "vec", repeated, tag = "1")]
    file_descriptor_proto: Vec<Vec<u8>>,
}

pub(super) fn failure() -> Error {
    Error::new(ErrorKind::Protocol, "the method's types cannot be learnt by server reflection")
}

/// A server may send a file's imports with it, or wait to be asked for each.
pub(super) async fn ask(env: &Env, service: &str) -> Result<DescriptorPool> {
    let mut files = HashMap::<String, FileDescriptorProto>::new();
    let mut question = Question { file_containing_symbol: Some(service.into()), file_by_filename: None };
    while files.len() < MAX_FILES {
        let known = files.len();
        for encoded in files_for(env, &question).await? {
            let file = FileDescriptorProto::decode(&*encoded).map_err(|cause| failure().because(cause))?;
            files.insert(file.name().into(), file);
        }
        let missing = files.values().flat_map(|file| &file.dependency).filter(|name| !files.contains_key(*name)).min();
        match missing {
            Some(_) if files.len() == known => break,
            Some(name) => question = Question { file_by_filename: Some(name.clone()), file_containing_symbol: None },
            None => {
                let mut pool = DescriptorPool::new();
                return pool
                    .add_file_descriptor_protos(files.into_values())
                    .map(|()| pool)
                    .map_err(|cause| failure().because(cause));
            }
        }
    }
    Err(failure().because("the server does not give every file that is imported"))
}

async fn files_for(env: &Env, question: &Question) -> Result<Vec<Vec<u8>>> {
    for version in VERSIONS {
        let left = env.deadline().saturating_duration_since(Instant::now());
        let mut request = wire::request(env.try_rewrite_request()?, &question.encode_to_vec(), left);
        let path = format!("/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo");
        *request.uri_mut() = path.parse().map_err(Error::other)?;
        let response = env.forward_request(request).await?;
        match response.status() {
            StatusCode::NOT_IMPLEMENTED | StatusCode::NOT_FOUND => continue,
            StatusCode::OK => {}
            status => return Err(failure().because(format!("the server answered {status}"))),
        }
        let message = wire::messages(wire::body_of(&response)?).next().ok_or_else(failure)??;
        let files = Answer::decode(message).map_err(|cause| failure().because(cause))?.file_descriptor_response;
        return files
            .map(|files| files.file_descriptor_proto)
            .ok_or_else(|| failure().because("the server does not know the service"));
    }
    Err(failure().because("the server has no reflection service; give the upstream a `proto`"))
}
