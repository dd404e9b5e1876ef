//! Probes in Kubernetes' JSON.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, bail};
use http::HeaderName;
use serde::{Deserialize, de::IgnoredAny};

use super::{
    Probe,
    check::{Check, HttpGet},
};

/// Knative's limit on each attempt of a probe that has no period.
const AGGRESSIVE_LIMIT: Duration = Duration::from_millis(100);

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Spec {
    http_get: Option<Action>,
    tcp_socket: Option<Action>,
    grpc: Option<Action>,
    exec: Option<IgnoredAny>,
    period_seconds: u32,
    timeout_seconds: u32,
    success_threshold: u32,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Action {
    host: String,
    port: Option<Port>,
    scheme: String,
    path: String,
    http_headers: Vec<Field>,
    service: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a port number")]
enum Port {
    Number(u16),
    Text(String),
}

#[derive(Deserialize)]
struct Field {
    name: String,
    #[serde(default)]
    value: String,
}

/// Reads one probe, or an array of them. No text means no probe.
pub(crate) fn parse(json: &str, tries_http2: bool) -> anyhow::Result<Vec<Probe>> {
    let specs: Vec<Spec> = match json.trim_start().chars().next() {
        None => Vec::new(),
        Some('[') => serde_json::from_str(json)?,
        Some(_) => vec![serde_json::from_str(json)?],
    };
    specs.into_iter().map(|spec| spec.into_probe(tries_http2)).collect()
}

impl Spec {
    fn into_probe(self, tries_http2: bool) -> anyhow::Result<Probe> {
        let check = match (self.http_get, self.tcp_socket, self.grpc, self.exec) {
            (Some(action), ..) => Check::Http(action.into_get(tries_http2)?.into()),
            (_, Some(action), ..) => Check::Tcp(action.address()?),
            (_, _, Some(action), _) => Check::Grpc {
                address: action.address()?,
                service: action.service.unwrap_or_default(),
            },
            (.., Some(_)) => Check::Exec,
            _ => bail!("expected `httpGet`, `tcpSocket` or `grpc`"),
        };
        let (attempt_limit, successes) = match self.period_seconds {
            0 => (AGGRESSIVE_LIMIT, Some(self.success_threshold)),
            _ => (Duration::from_secs(self.timeout_seconds.max(1).into()), None),
        };
        Ok(Probe { check, attempt_limit, successes })
    }
}

impl Action {
    fn address(&self) -> anyhow::Result<SocketAddr> {
        let ip: IpAddr = match self.host.as_str() {
            "" | "localhost" => Ipv4Addr::LOCALHOST.into(),
            host => host.parse().with_context(|| format!("`host` is {host:?}"))?,
        };
        let port = match self.port.as_ref().context("`port` is missing")? {
            Port::Number(port) => *port,
            Port::Text(port) => port.parse().with_context(|| format!("`port` is {port:?}"))?,
        };
        Ok((ip, port).into())
    }

    fn into_get(self, tries_http2: bool) -> anyhow::Result<HttpGet> {
        let mut get = HttpGet::new(self.address()?, &self.path)?;
        for Field { name, value } in &self.http_headers {
            let invalid = || format!("the header {name:?} is not valid");
            let name: HeaderName = name.parse().with_context(invalid)?;
            get.headers.append(name, value.parse().with_context(invalid)?);
        }
        if self.scheme.eq_ignore_ascii_case("https") {
            get.tls = Some(crate::tls::probe_client()?);
        }
        get.tries_http2 = tries_http2 && get.tls.is_none();
        Ok(get)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_period_chooses_between_repeating_and_one_attempt() {
        let json = r#"[{"tcpSocket":{"port":80},"successThreshold":3},
            {"grpc":{"port":81,"service":null},"periodSeconds":5,"timeoutSeconds":2}]"#;
        let timing: Vec<_> = parse(json, false)
            .unwrap()
            .iter()
            .map(|p| (p.attempt_limit.as_millis(), p.successes))
            .collect();
        assert_eq!(timing, [(100, Some(3)), (2000, None)]);
        assert!(parse(" ", false).unwrap().is_empty());
    }

    #[test]
    fn a_bad_probe_names_its_fault() {
        for (json, fault) in [
            ("{}", "expected `httpGet`"),
            (r#"{"tcpSocket":{"port":"web"}}"#, "`port` is \"web\""),
            (r#"{"tcpSocket":{}}"#, "`port` is missing"),
            (r#"{"httpGet":{"port":1,"httpHeaders":[{"name":"a b"}]}}"#, "the header \"a b\""),
        ] {
            assert!(parse(json, false).unwrap_err().to_string().starts_with(fault), "{json}");
        }
    }
}
