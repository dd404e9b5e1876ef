//! What a request leaves behind where that is switched on: a line in the access log, and a span.

mod access;
mod context;
mod export;

use std::{
    sync::OnceLock,
    time::{Duration, SystemTime},
};

use http::{HeaderMap, HeaderName, Version, header::USER_AGENT};
use tidegate_proto::header;
use tokio::time::Instant;

pub use self::export::{Tracing, flush, start_tracing};
use self::{context::Context, export::Exporter};
use crate::{Lines, Request, Response, metrics::CALLER_LEFT};

static ACCESS_LOG: OnceLock<Lines> = OnceLock::new();
static EXPORTER: OnceLock<Exporter> = OnceLock::new();

/// One request's entry, which is filed when it is dropped. It is empty if nothing is recorded.
#[derive(Default)]
pub struct Trail(Option<Box<Entry>>);

struct Entry {
    began: SystemTime,
    arrived: Instant,
    context: Option<Context>,
    method: String,
    version: Version,
    host: String,
    /// Without the query, which may hold secrets.
    path: String,
    client: String,
    user_agent: String,
    service: String,
    backend: String,
    status: u16,
    error: String,
    queued: Duration,
    size: u64,
}

/// Writes a line to stdout for each request from now on.
pub fn start_access_log() {
    ACCESS_LOG.get_or_init(Lines::on_stdout);
}

/// Writes out the lines that are waiting.
pub(crate) fn close_access_log() {
    ACCESS_LOG.get().into_iter().for_each(Lines::close);
}

impl Trail {
    /// With tracing on, `request` names this hop as its parent from here on.
    pub fn begin(request: &mut Request) -> Self {
        let (exporter, has_log) = (EXPORTER.get(), ACCESS_LOG.get().is_some());
        if exporter.is_none() && !has_log {
            return Self(None);
        }
        let context = match exporter {
            Some(exporter) => Some(Context::enter(request.headers_mut(), exporter.ratio)),
            None => Context::of(request.headers()),
        };
        if !has_log && !context.is_some_and(|it| it.is_sampled) {
            return Self(None);
        }
        Self(Some(Box::new(Entry {
            began: SystemTime::now(),
            arrived: Instant::now(),
            context,
            method: request.method().as_str().chars().take(32).collect(),
            version: request.version(),
            host: shortened(request.host()),
            path: shortened(request.path()),
            client: request.peer().map(|peer| peer.ip().to_string()).unwrap_or_default(),
            user_agent: field(request.headers(), &USER_AGENT),
            service: String::new(),
            backend: String::new(),
            status: CALLER_LEFT.0,
            error: CALLER_LEFT.1.into(),
            queued: Duration::ZERO,
            size: 0,
        })))
    }

    /// Names the service or split that the request is for.
    pub fn name(&mut self, service: &impl ToString) {
        self.0.iter_mut().for_each(|entry| entry.service = service.to_string());
    }

    /// Files the entry when the body of `response` ends.
    pub fn end_with(self, request: &Request, response: &mut Response) {
        let Some(mut entry) = self.0 else { return };
        (entry.status, entry.queued) = (response.status().as_u16(), request.queued);
        entry.error = field(response.headers(), &header::ERROR);
        entry.backend = field(response.headers(), &header::BACKEND);
        response.body_mut().on_end(move |ending| {
            entry.size = ending.size;
            ending.error.iter().for_each(|error| entry.error = error.label().into());
        });
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let took = self.arrived.elapsed();
        if let Some(log) = ACCESS_LOG.get() {
            log.write(access::line(self, took, log.is_terminal));
        }
        if let Some((exporter, context)) = EXPORTER.get().zip(self.context)
            && context.is_sampled
        {
            exporter.send(self, context, took);
        }
    }
}

fn field(headers: &HeaderMap, name: &HeaderName) -> String {
    let value = headers.get(name).map_or(&[][..], |value| value.as_bytes());
    shortened(&String::from_utf8_lossy(value))
}

/// Entries wait in bounded queues, so each must be bounded too.
fn shortened(text: &str) -> String {
    text[..text.floor_char_boundary(1024)].to_owned()
}
