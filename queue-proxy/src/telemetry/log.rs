//! The request log, in the JSON shape of Knative's default template.

use std::time::Duration;

use http::{StatusCode, Version, header::TRANSFER_ENCODING};
use serde::Serialize;
use tidegate_forward::{Lines, Request};

use crate::config::Config;

pub(super) struct Log {
    pub(super) lines: Lines,
    server_ip: String,
    logs_probes: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Line {
    http_request: Exchange,
    trace_id: String,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Exchange {
    request_method: String,
    request_url: String,
    request_size: String,
    status: u16,
    response_size: String,
    user_agent: String,
    remote_ip: String,
    server_ip: String,
    referer: String,
    latency: String,
    protocol: String,
}

impl Log {
    pub(super) fn new(config: &Config) -> Self {
        let pod_ip = config.revision.as_ref().map(|revision| revision.pod_ip.clone());
        Self {
            lines: Lines::on_stdout(),
            server_ip: pod_ip.unwrap_or_else(|| config.listen.ip().to_string()),
            logs_probes: config.logs_probes,
        }
    }

    pub(super) fn begin(&self, request: &Request, is_probe: bool) -> Option<Line> {
        if is_probe && !self.logs_probes {
            return None;
        }
        let headers = request.headers();
        let field =
            |name| Some(String::from_utf8_lossy(headers.get(name)?.as_bytes()).into_owned());
        let has_unknown_size = headers.contains_key(TRANSFER_ENCODING)
            || (request.version() == Version::HTTP_2 && request.has_body());
        let unstated_size = if has_unknown_size { "-1" } else { "0" };
        let w3c_trace = field("traceparent").and_then(|id| Some(id.split('-').nth(1)?.to_owned()));
        Some(Line {
            trace_id: w3c_trace.or_else(|| field("x-b3-traceid")).unwrap_or_default(),
            http_request: Exchange {
                request_method: request.method().to_string(),
                request_url: request.target().into_owned(),
                request_size: field("content-length").unwrap_or_else(|| unstated_size.into()),
                user_agent: field("user-agent").unwrap_or_default(),
                remote_ip: request.peer().map(|peer| peer.to_string()).unwrap_or_default(),
                server_ip: self.server_ip.clone(),
                referer: field("referer").unwrap_or_default(),
                protocol: format!("{:?}", request.version()),
                ..Exchange::default()
            },
        })
    }

    pub(super) fn write(&self, mut line: Line, status: StatusCode, size: u64, latency: Duration) {
        line.http_request.status = status.as_u16();
        line.http_request.response_size = size.to_string();
        line.http_request.latency = format!("{}s", latency.as_secs_f64());
        if let Ok(json) = serde_json::to_string(&line) {
            self.lines.write(json);
        }
    }
}

/// Whether a Go template has the keys and variables of Knative's default, in their order.
pub(crate) fn is_default_template(template: &str) -> bool {
    const FIELDS: [(&str, &str); 13] = [
        ("httpRequest", ""),
        ("requestMethod", "Request Method"),
        ("requestUrl", "js Request RequestURI"),
        ("requestSize", "Request ContentLength"),
        ("status", "Response Code"),
        ("responseSize", "Response Size"),
        ("userAgent", "js Request UserAgent"),
        ("remoteIp", "js Request RemoteAddr"),
        ("serverIp", "Revision PodIP"),
        ("referer", "js Request Referer"),
        ("latency", "Response Latency s"),
        ("protocol", "Request Proto"),
        ("traceId", "TraceID"),
    ];
    let words = template.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.eq(FIELDS
        .iter()
        .flat_map(|(key, value)| [*key].into_iter().chain(value.split_whitespace())))
}
