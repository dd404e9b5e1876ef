//! Fields that describe one connection, and so stop at this hop (RFC 9110, section 7.6.1).

use std::collections::HashSet;

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE},
};

/// What [`strip`] saw on its way.
#[derive(Default)]
pub(crate) struct Found {
    /// `Connection: close`.
    pub(crate) closes: bool,
    /// `Transfer-Encoding` is something other than one `chunked`.
    pub(crate) has_odd_coding: bool,
}

/// Strips a request's fields, but keeps an upgrade that we can carry, and `TE: trailers`.
pub(crate) fn strip_request(headers: &mut HeaderMap, may_upgrade: bool) {
    let mut hop_by_hop = headers.keys().filter(|name| is_hop_by_hop(name)).peekable();
    if hop_by_hop.peek().is_none() {
        return;
    }
    let asks_for_more = hop_by_hop.any(|name| name == TE || name == UPGRADE);
    let wants_trailers = asks_for_more && has_token(headers, &TE, "trailers");
    // Behind an `h2c` tunnel, any number of requests would share one slot.
    let upgrades = asks_for_more
        && may_upgrade
        && has_token(headers, &CONNECTION, "upgrade")
        && !has_token(headers, &UPGRADE, "h2c");
    strip(headers, upgrades);
    if wants_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
}

/// Strips a message's fields. `Transfer-Encoding` and `Trailer` stay, since the next hop frames
/// the body in the same way.
pub(crate) fn strip(headers: &mut HeaderMap, keep_upgrade: bool) -> Found {
    let (mut found, mut codings) = (Found::default(), 0);
    let (mut has_connection, mut has_others) = (false, false);
    for (name, value) in headers.iter() {
        let is = |token: &str| value.as_bytes().eq_ignore_ascii_case(token.as_bytes());
        if name == CONNECTION {
            has_connection = true;
            found.closes |= is("close");
            has_others |= !is("keep-alive") && !is("close");
        } else if name == TRANSFER_ENCODING {
            codings += 1;
            found.has_odd_coding |= codings > 1 || !is("chunked");
        } else {
            has_others |= is_hop_by_hop(name);
        }
    }
    if has_others {
        found.closes = has_token(headers, &CONNECTION, "close");
        strip_listed(headers, keep_upgrade && headers.contains_key(UPGRADE));
    } else if has_connection {
        headers.remove(CONNECTION);
    }
    found
}

fn strip_listed(headers: &mut HeaderMap, keep_upgrade: bool) {
    let listed: HashSet<HeaderName> = tokens(headers, &CONNECTION)
        .filter_map(|token| HeaderName::from_bytes(token).ok())
        .collect();
    // A peer must not be able to change how a message is framed or routed.
    let is_needed = |name: &HeaderName| {
        [HOST, CONTENT_LENGTH, TRANSFER_ENCODING].contains(name)
            || (keep_upgrade && name == UPGRADE)
    };
    let unwanted = headers.keys().filter(|name| is_hop_by_hop(name) || listed.contains(*name));
    for name in unwanted.filter(|name| !is_needed(name)).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    if keep_upgrade {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
}

fn has_token(headers: &HeaderMap, name: &HeaderName, token: &str) -> bool {
    tokens(headers, name).any(|found| found.eq_ignore_ascii_case(token.as_bytes()))
}

fn tokens<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "http2-settings"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "upgrade"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stripped(fields: &[(&'static str, &'static str)]) -> String {
        let parse = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
        let mut headers: HeaderMap = fields.iter().map(parse).collect();
        strip_request(&mut headers, true);
        let mut left: Vec<_> =
            headers.iter().map(|(k, v)| format!("{k}={}", v.to_str().unwrap())).collect();
        left.sort();
        left.join(" ")
    }

    #[test]
    fn every_connection_line_counts_but_framing_stays() {
        let fields = [
            ("connection", "X-A, Host"),
            ("connection", " x-b ,content-length,te"),
            ("x-a", "1"),
            ("x-b", "1"),
            ("x-c", "1"),
            ("host", "h"),
            ("content-length", "3"),
            ("te", "gzip, Trailers"),
        ];
        assert_eq!(stripped(&fields), "content-length=3 host=h te=trailers x-c=1");
    }

    #[test]
    fn only_a_proper_upgrade_other_than_h2c_passes() {
        let websocket = [("connection", "keep-alive, Upgrade"), ("upgrade", "websocket")];
        assert_eq!(stripped(&websocket), "connection=Upgrade upgrade=websocket");
        assert_eq!(stripped(&websocket[1..]), "");
        assert_eq!(stripped(&[("connection", "upgrade"), ("upgrade", "h2c")]), "");
    }
}
