//! Prometheus metrics. Counts are plain numbers, which get their names and labels at a scrape.

use std::{collections::BTreeMap, time::Duration};

use http::{HeaderValue, StatusCode, header::CONTENT_TYPE};
use parking_lot::Mutex;
use prometheus::{
    TextEncoder,
    proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType},
};
use tidegate_proto::header::ERROR;
use tokio::time::Instant;

use crate::{Error, Response, text};

/// The content type of a [`Page`].
pub const FORMAT: &str = prometheus::TEXT_FORMAT;
/// What nginx records for a caller who has left before any reply.
pub(crate) const CALLER_LEFT: (u16, &str) = (499, "caller-left");

const SECONDS: [f64; 15] =
    [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0];

/// Names and values.
pub type Labels<'a> = &'a [(&'a str, &'a str)];

/// The answer to one scrape.
#[derive(Default)]
pub struct Page(BTreeMap<String, MetricFamily>);

/// A histogram of durations. It takes no memory until it has one.
#[derive(Clone, Default)]
pub struct Timing(Option<Box<([u64; SECONDS.len() + 1], f64)>>);

/// The requests that have passed one place, by outcome, and their times.
#[derive(Default)]
pub struct Hop(Mutex<Counts>);

#[derive(Clone, Default)]
struct Counts {
    outcomes: Vec<(Outcome, u64)>,
    queue: Timing,
    app: Timing,
}

/// A status, and any `Tidegate-Error`. No app can set that, so the kinds are few.
type Outcome = (u16, Option<HeaderValue>);

/// One request at a [`Hop`]. If it is dropped before its end, the caller has left.
pub struct Visit<'a> {
    hop: &'a Hop,
    /// `None` where there is no queue.
    arrived: Option<Instant>,
    admitted: Option<Instant>,
    outcome: Option<Outcome>,
}

impl Page {
    /// Adds a value that can go up and down.
    pub fn gauge(&mut self, name: &str, help: &str, labels: Labels<'_>, value: impl Into<f64>) {
        let mut gauge = Gauge::default();
        gauge.set_value(value.into());
        self.metric(name, help, MetricType::GAUGE, labels).set_gauge(gauge);
    }

    /// Adds a count since the start.
    pub fn counter(&mut self, name: &str, help: &str, labels: Labels<'_>, count: u64) {
        let mut counter = Counter::default();
        counter.set_value(count as f64);
        self.metric(name, help, MetricType::COUNTER, labels).set_counter(counter);
    }

    /// Adds a histogram, unless it is empty.
    pub fn timing(&mut self, name: &str, help: &str, labels: Labels<'_>, timing: &Timing) {
        let Some((counts, sum)) = timing.0.as_deref() else { return };
        let bucket = |(index, bound): (usize, f64)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(counts[..=index].iter().sum());
            bucket
        };
        let mut histogram = Histogram::default();
        histogram.set_bucket(SECONDS.into_iter().enumerate().map(bucket).collect());
        histogram.set_sample_count(counts.iter().sum());
        histogram.set_sample_sum(*sum);
        self.metric(name, help, MetricType::HISTOGRAM, labels).set_histogram(histogram);
    }

    /// Adds what a registry has gathered.
    pub fn extend(&mut self, families: Vec<MetricFamily>) {
        self.0.extend(families.into_iter().map(|family| (family.name().to_owned(), family)));
    }

    /// In Prometheus's text format.
    pub fn into_text(self) -> String {
        let families: Vec<_> = self.0.into_values().collect();
        // It refuses only a family without a name or a metric.
        TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    }

    /// As the reply to a scrape.
    pub fn into_reply(self) -> Response {
        let mut response = text(StatusCode::OK, self.into_text());
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(FORMAT));
        response
    }

    fn metric(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        labels: Labels<'_>,
    ) -> &mut Metric {
        let family = self.0.entry(name.to_owned()).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(name.into());
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        });
        let pair = |(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name((*name).into());
            pair.set_value((*value).into());
            pair
        };
        let mut metric = Metric::default();
        metric.set_label(labels.iter().map(pair).collect());
        family.mut_metric().push_mut(metric)
    }
}

impl Timing {
    /// Adds one duration.
    pub fn observe(&mut self, time: Duration) {
        let ((counts, sum), seconds) = (&mut **self.0.get_or_insert_default(), time.as_secs_f64());
        counts[SECONDS.iter().take_while(|bound| seconds > **bound).count()] += 1;
        *sum += seconds;
    }
}

impl Hop {
    /// Starts on a request that is about to ask for a slot.
    pub fn visit(&self, arrived: Instant) -> Visit<'_> {
        Visit { hop: self, arrived: Some(arrived), admitted: None, outcome: None }
    }

    /// Starts on a request that needs no slot.
    pub fn attempt(&self) -> Visit<'_> {
        Visit { hop: self, arrived: None, admitted: Some(Instant::now()), outcome: None }
    }

    /// Adds `PREFIX_requests_total`, `PREFIX_queue_seconds` and `PREFIX_app_seconds`.
    pub fn describe(&self, prefix: &str, labels: Labels<'_>, page: &mut Page) {
        let Counts { outcomes, queue, app } = self.0.lock().clone();
        for ((status, error), count) in outcomes {
            let error = error.as_ref().and_then(|it| it.to_str().ok()).unwrap_or("none");
            let code = status.to_string();
            let labels = [labels, &[("code", &code), ("error", error)]].concat();
            let help = "Requests, by status. `error` is `none` unless the reply is Tidegate's own.";
            page.counter(&format!("{prefix}_requests_total"), help, &labels, count);
        }
        let help = "Time that requests waited for a slot.";
        page.timing(&format!("{prefix}_queue_seconds"), help, labels, &queue);
        let help = "Time from getting a slot to the head of the app's reply.";
        page.timing(&format!("{prefix}_app_seconds"), help, labels, &app);
    }
}

impl Counts {
    fn add(&mut self, outcome: Outcome) {
        match self.outcomes.iter_mut().find(|(known, _)| *known == outcome) {
            Some((_, count)) => *count += 1,
            None => self.outcomes.push((outcome, 1)),
        }
    }
}

impl Visit<'_> {
    /// Ends the wait. A request that is sent again has waited until its last slot.
    pub fn admitted(&mut self, at: Instant) {
        self.admitted = Some(at);
    }

    /// Counts the request.
    pub fn end(mut self, result: &Result<Response, Error>) {
        self.outcome = Some(outcome_of(result));
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        let left = || (CALLER_LEFT.0, Some(HeaderValue::from_static(CALLER_LEFT.1)));
        let (outcome, now) = (self.outcome.take().unwrap_or_else(left), Instant::now());
        let mut counts = self.hop.0.lock();
        if let Some(arrived) = self.arrived {
            counts.queue.observe(self.admitted.unwrap_or(now) - arrived);
        }
        if let (Some(admitted), (_, None)) = (self.admitted, &outcome) {
            counts.app.observe(now - admitted);
        }
        counts.add(outcome);
    }
}

fn outcome_of(result: &Result<Response, Error>) -> Outcome {
    match result {
        Ok(reply) => {
            let error = reply.headers().iter().find(|(name, _)| **name == ERROR);
            (reply.status().as_u16(), error.map(|(_, label)| label.clone()))
        }
        Err(error) => (error.status().as_u16(), Some(HeaderValue::from_static(error.label()))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_caller_who_leaves_has_a_queue_time_and_no_app_time() {
        let (hop, mut page) = (Hop::default(), Page::default());
        let (mut served, abandoned) = (hop.visit(Instant::now()), hop.visit(Instant::now()));
        tokio::time::advance(Duration::from_secs(1)).await;
        served.admitted(Instant::now());
        tokio::time::advance(Duration::from_secs(2)).await;
        served.end(&Ok(text(StatusCode::OK, "")));
        drop(abandoned);
        hop.describe("t", &[("service", "a\"b")], &mut page);
        let page = page.into_text();
        for line in [
            r#"t_requests_total{service="a\"b",code="200",error="none"} 1"#,
            r#"t_requests_total{service="a\"b",code="499",error="caller-left"} 1"#,
            r#"t_queue_seconds_bucket{service="a\"b",le="1"} 1"#,
            r#"t_queue_seconds_sum{service="a\"b"} 4"#,
            r#"t_app_seconds_sum{service="a\"b"} 2"#,
        ] {
            assert!(page.lines().any(|it| it == line), "{line} in {page}");
        }
    }
}
