//! Who is calling the admin API.

use std::{
    convert::Infallible,
    net::{IpAddr, SocketAddr},
};

use axum::extract::FromRequestParts;
use http::{HeaderMap, request::Parts, uri::Authority};

use crate::{connector::http::is_loopback, token::Token};

pub(crate) struct Caller {
    token: Option<Token>,
    /// It is on this machine, and speaks for neither another site's page nor a proxy's caller.
    pub(crate) is_local: bool,
}

impl Caller {
    pub(crate) fn bears(&self, token: Option<&Token>) -> bool {
        token.is_some() && self.token.as_ref() == token
    }
}

impl<State: Sync> FromRequestParts<State> for Caller {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &State) -> Result<Self, Infallible> {
        let peer = parts.extensions.get::<Option<SocketAddr>>().copied().flatten();
        let is_local = peer.is_some_and(|peer| is_local(peer.ip(), &parts.headers));
        Ok(Self { token: Token::of(&parts.headers), is_local })
    }
}

fn is_local(peer: IpAddr, headers: &HeaderMap) -> bool {
    let field = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let is_own_page = |origin: &str| {
        let host = origin.strip_prefix("http://").filter(|host| Some(*host) == field("host"));
        // Any other name may be an attacker's, pointed at loopback.
        host.and_then(|host| host.parse::<Authority>().ok())
            .is_some_and(|it| is_loopback(it.host()))
    };
    peer.to_canonical().is_loopback()
        && ["forwarded", "x-forwarded-for", "x-real-ip"].iter().all(|name| field(name).is_none())
        && field("origin").is_none_or(is_own_page)
        && field("sec-fetch-site").is_none_or(|site| matches!(site, "same-origin" | "none"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_program_or_our_own_page_on_loopback_is_local() {
        for (peer, fields, expected) in [
            ("127.0.0.1", &[][..], true),
            ("::ffff:127.0.0.1", &[("host", "[::1]:9"), ("origin", "http://[::1]:9")], true),
            ("192.0.2.1", &[], false),
            ("::1", &[("host", "localhost:9"), ("origin", "http://localhost:8")], false),
            ("::1", &[("host", "evil.example"), ("origin", "http://evil.example")], false),
            ("::1", &[("host", "localhost"), ("origin", "null")], false),
            ("::1", &[("sec-fetch-site", "cross-site")], false),
            ("::1", &[("x-forwarded-for", "192.0.2.1")], false),
        ] {
            let headers = fields.iter().map(|(k, v)| (k.parse().unwrap(), v.parse().unwrap()));
            assert_eq!(is_local(peer.parse().unwrap(), &headers.collect()), expected, "{fields:?}");
        }
    }
}
