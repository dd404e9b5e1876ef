//! Replies for those who should not be held at zero: monitors, and people in front of a browser.

use std::time::Duration;

use bytes::Bytes;
use http::{
    HeaderValue, Method, StatusCode,
    header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE, REFRESH},
};
use tidegate_forward::{Error, Ignored, Request, Response, text};
use tidegate_proto::{
    header,
    link::{Route, ServiceName, WaitingPage},
};

const BUILT_IN_PAGE: &str = include_str!("waiting.html");

pub(crate) struct Courtesy {
    ignored: Ignored,
    fixed_reply: (StatusCode, Bytes),
    page: Option<WaitingPage>,
}

/// A request that need not wait for the first replica.
#[derive(Clone, Copy)]
pub(crate) enum Guest<'a> {
    Monitor(&'a Courtesy),
    Browser(&'a WaitingPage),
}

impl Courtesy {
    pub(crate) fn of(route: &Route) -> Option<Self> {
        if route.ignored.is_none() && route.waiting_page.is_none() {
            return None;
        }
        let rules = route.ignored.clone().unwrap_or_default();
        let status = rules.status.try_into().ok().and_then(|it| StatusCode::from_u16(it).ok());
        Some(Self {
            ignored: Ignored { paths: rules.paths, user_agents: rules.user_agents },
            fixed_reply: (status.unwrap_or_default(), rules.body),
            page: route.waiting_page.clone(),
        })
    }

    pub(crate) fn guest(&self, request: &Request) -> Option<Guest<'_>> {
        if self.ignored.matches(request) {
            return Some(Guest::Monitor(self));
        }
        self.page.as_ref().filter(|_| is_navigation(request)).map(Guest::Browser)
    }
}

impl Guest<'_> {
    pub(crate) fn patience(self) -> Duration {
        match self {
            Self::Monitor(_) => Duration::ZERO,
            Self::Browser(page) => Duration::from_millis(page.after),
        }
    }

    pub(crate) fn reply(self, service: &ServiceName, request: &Request) -> Response {
        let mut response = match self {
            Self::Monitor(Courtesy { fixed_reply: (status, body), .. }) => {
                let is_bodiless = matches!(status.as_u16(), 204 | 304);
                let mut response =
                    text(*status, if is_bodiless { Bytes::new() } else { body.clone() });
                response.headers_mut().insert(&header::AT_ZERO, HeaderValue::from_static("true"));
                response
            }
            Self::Browser(WaitingPage { html, .. }) => {
                let own = str::from_utf8(html).ok().filter(|html| !html.is_empty());
                let template = own.unwrap_or(BUILT_IN_PAGE);
                let mut response = Error::Starting.reply_to(request);
                *response.body_mut() =
                    Bytes::from(fill(template, &service.name, request.host())).into();
                let headers = response.headers_mut();
                headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
                headers.insert(REFRESH, HeaderValue::from_static("1"));
                response
            }
        };
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }
}

/// A script's `fetch` may accept HTML too, but says that it is no navigation.
fn is_navigation(request: &Request) -> bool {
    let field = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
    request.method() == Method::GET
        && field(ACCEPT.as_str()).is_some_and(|accepted| accepted.contains("text/html"))
        && field("sec-fetch-mode").is_none_or(|mode| mode == "navigate")
        && !request.is_upgrade()
}

/// A real host needs no escaping, so any other is left out: the page may use it in a script too.
fn fill(template: &str, service: &str, host: &str) -> String {
    let is_real = host.len() <= 260
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte));
    let page = template.replace("{host}", if is_real { host } else { "" });
    page.replace("{service}", &html_escape::encode_safe(service))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        let page = "<p title='{host}'>{service}</p>";
        assert_eq!(fill(page, "a<b>", "shop:80"), "<p title='shop:80'>a&lt;b&gt;</p>");
        assert_eq!(fill(page, "a", "x'onload=alert(1)"), "<p title=''>a</p>");
    }
}
