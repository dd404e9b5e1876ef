//! What crosses the wire between Tidegate's programs, and between them and Knative's.

pub mod header;
pub mod link;
pub mod port;
pub mod probe;
pub mod status;

/// Messages of gRPC's health checking protocol.
#[allow(missing_docs)]
pub mod health {
    include!(concat!(env!("OUT_DIR"), "/grpc.health.v1.rs"));
}

/// Spans, as OTLP carries them.
#[allow(missing_docs)]
pub mod otlp {
    include!(concat!(env!("OUT_DIR"), "/otlp.rs"));
}
