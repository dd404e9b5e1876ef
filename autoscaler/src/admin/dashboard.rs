//! The files of the dashboard, which need no build step and load nothing from elsewhere.

use axum::{Router, routing::get};
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};

use crate::Handle;

const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("../../dashboard/index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("../../dashboard/style.css")),
    ("/dashboard/main.js", SCRIPT, include_str!("../../dashboard/main.js")),
    ("/dashboard/views.js", SCRIPT, include_str!("../../dashboard/views.js")),
    ("/dashboard/chart.js", SCRIPT, include_str!("../../dashboard/chart.js")),
    ("/dashboard/dom.js", SCRIPT, include_str!("../../dashboard/dom.js")),
];

pub(super) fn routes() -> Router<Handle> {
    FILES.into_iter().fold(Router::new(), |routes, (path, kind, text)| {
        let headers = [
            (CONTENT_TYPE, kind),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-cache"),
        ];
        routes.route(path, get(move || async move { (headers, text) }))
    })
}
