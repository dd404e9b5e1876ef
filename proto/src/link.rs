//! Stats and routes, as `proto/link.proto` describes them.
//!
//! Messages gain fields over time, so build them with `..Default::default()`.

use std::{
    fmt,
    fs::File,
    io::{self, Read},
    path::Path,
    time::{Duration, SystemTime},
};

pub use generated::*;

#[allow(missing_docs)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/tidegate.rs"));
}

/// The content type of a sidecar's [`Stat`]. Knative's scraper takes no other spelling.
pub const STAT_CONTENT_TYPE: &str = "application/protobuf";

/// How often load is measured and reported.
pub const REPORT_PERIOD: Duration = Duration::from_secs(1);

/// An activator pings with each report, so a link that is silent for this long is dead.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(10);

/// The largest frame on the link: room for the reports on 100,000 services with ten replicas each.
pub const MAX_FRAME: usize = 64 << 20;

/// The time until the wall clock's next whole second. Reports are sent then, and the autoscaler
/// reads them just after, so that it decides on the freshest load.
pub fn until_next_report() -> Duration {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    REPORT_PERIOD - Duration::from_nanos(now.subsec_nanos().into())
}

/// Reads the token that an activator sends as `Authorization: Bearer TOKEN` when it links.
pub fn read_token(file: &Path) -> io::Result<String> {
    let blame = |cause: &dyn fmt::Display| io::Error::other(format!("{}: {cause}", file.display()));
    let mut text = String::new();
    let read = File::open(file).and_then(|file| file.take(8192).read_to_string(&mut text));
    read.map_err(|error| blame(&error))?;
    checked_token(&text).map_err(|cause| blame(&cause))
}

/// A token without the space around it, or what is wrong with it.
pub fn checked_token(text: &str) -> Result<String, &'static str> {
    let token = text.trim_start_matches('\u{feff}').trim();
    match (16..=4096).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(token.to_owned()),
        false => Err("expected a token of 16 to 4096 ASCII characters, without spaces"),
    }
}

impl ServiceName {
    /// Names a service on a platform without namespaces.
    pub fn local(name: impl Into<String>) -> Self {
        Self { namespace: String::new(), name: name.into() }
    }

    /// Reads `name` or `namespace/name`, as [`Display`](fmt::Display) writes them.
    pub fn parse(text: &str) -> Self {
        let (namespace, name) = text.split_once('/').unwrap_or(("", text));
        Self { namespace: namespace.into(), name: name.into() }
    }
}

impl fmt::Display for ServiceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.namespace.as_str() {
            "" => f.write_str(&self.name),
            namespace => write!(f, "{namespace}/{}", self.name),
        }
    }
}

/// It leaves out the headers.
impl fmt::Debug for Outside {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outside").field("url", &self.url).finish_non_exhaustive()
    }
}

/// A duration as the link carries it. Rounding up keeps a short timer from turning into none.
pub fn millis(time: Duration) -> u64 {
    time.as_nanos().div_ceil(1_000_000) as u64
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn a_report_has_knatives_field_numbers() {
        let stat = Stat {
            pod_name: "p".into(),
            average_concurrent_requests: 2.0,
            request_count: 0.5,
            ..Stat::default()
        };
        let message = WireStatMessage {
            namespace: "n".into(),
            name: "r".into(),
            stat: Some(stat),
            usage: None,
        };
        let expected = [
            &b"\x0a\x1d\x0a\x01n\x12\x01r\x1a\x15\x0a\x01p\x11"[..],
            &2.0f64.to_le_bytes(),
            b"\x21",
            &0.5f64.to_le_bytes(),
        ];
        let reports = WireStatMessages { messages: vec![message], ..Default::default() };
        assert_eq!(reports.encode_to_vec(), expected.concat());
    }
}
