//! The gateway and the stub server, tested from outside. It is one binary, so that it links once.

mod access;
mod admin;
mod cache;
mod cli;
mod composing;
mod compression;
mod dependencies;
mod docs;
mod forwarding;
mod grpc;
mod http2;
mod jwt;
mod layers;
mod library;
mod peers;
mod proxying;
mod redis;
mod serving;
mod state;
mod stub_server;
mod support;
mod threads;
mod traces;
mod upstreams;
