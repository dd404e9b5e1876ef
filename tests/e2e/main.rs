//! End-to-end tests of the real binaries. A name that starts with `r` and a number is a field
//! case: a fault that users of similar systems have reported.
#![cfg(test)]

mod azure;
mod churn;
mod cloud_foundry;
mod config;
mod courtesy;
mod differential;
mod faults;
mod grpc;
mod http1;
mod http2;
mod knative;
mod kubernetes;
mod observability;
mod peers;
mod policies;
mod processes;
mod scaling;
mod separate;
mod splits;
mod streams;
mod workers;
