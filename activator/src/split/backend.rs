//! One backend of a split, and the verdict on each request to it.

use std::{collections::HashMap, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderValue};
use tidegate_forward::{Error, Outside, Request, Response, metrics::Hop};
use tidegate_proto::{
    header,
    link::{self, ServiceName, backend},
};
use tokio::time::{Instant, sleep};

use super::{
    Split,
    ledger::{Ledger, Verdict},
};
use crate::{Activator, service::Service};

pub(super) struct Backend {
    pub(super) listed: link::Backend,
    pub(super) ledger: Ledger,
    pub(super) hop: Hop,
    target: Result<Target, Error>,
    label: Option<HeaderValue>,
}

enum Target {
    Service(ServiceName),
    Outside(Box<Outside>),
}

impl Backend {
    pub(super) fn new(listed: &link::Backend) -> Self {
        let target = match &listed.target {
            Some(backend::Target::Service(name)) => Ok(Target::Service(name.clone())),
            Some(backend::Target::Outside(it)) => outside(it).map(|it| Target::Outside(it.into())),
            None => Err(anyhow::anyhow!("its kind is from a later release")),
        };
        Self {
            target: target.map_err(|error| Error::Unavailable(error.to_string().into())),
            label: listed.name.as_bytes().try_into().ok(),
            listed: listed.clone(),
            ledger: Ledger::default(),
            hop: Hop::default(),
        }
    }

    pub(super) fn is(&self, listed: &link::Backend) -> bool {
        self.listed.name == listed.name && self.listed.target == listed.target
    }

    pub(super) fn is_outside(&self) -> bool {
        matches!(self.target, Ok(Target::Outside(_)))
    }

    pub(super) async fn send(
        self: &Arc<Self>,
        split: &Split,
        activator: &Activator,
        request: &mut Request,
    ) -> Result<Response, Error> {
        let service = match &self.target {
            Ok(Target::Service(name)) => activator.table.read().named(name),
            _ => None,
        };
        let (attempt, upload_rest) = (self.hop.attempt(), request.upload_rest());
        let sending = async {
            match (&self.target, &service) {
                (_, Some(service)) => activator.serve(service, request).await,
                (Ok(Target::Outside(server)), _) => server.send(request, &split.timeouts).await,
                (Ok(_), None) => Err(Error::Unavailable("it has been removed".into())),
                (Err(error), None) => Err(error.clone()),
            }
        };
        let mut outcome = match split.slow_after {
            Some(limit) => {
                let slow = until_slow(limit, service.as_deref(), &upload_rest);
                self.judge(sending, slow, || upload_rest().is_zero()).await
            }
            None => sending.await,
        };
        attempt.end(&outcome);
        if let (Ok(response), Some(label)) = (&mut outcome, &self.label) {
            response.headers_mut().insert(&header::BACKEND, label.clone());
        }
        outcome
    }

    async fn judge(
        self: &Arc<Self>,
        sending: impl Future<Output = Result<Response, Error>>,
        slow: impl Future<Output = ()>,
        awaits_caller: impl FnOnce() -> bool,
    ) -> Result<Response, Error> {
        let (mut line, mut sending) = (self.ledger.open(), std::pin::pin!(sending));
        let mut outcome = tokio::select! {
            biased;
            outcome = &mut sending => outcome,
            () = slow => {
                line.mark_slow();
                sending.await
            }
        };
        line.close(verdict(&outcome, awaits_caller()));
        if let Ok(response) = &mut outcome {
            let backend = self.clone();
            response.body_mut().on_end(move |ending| {
                if let Some(error @ Error::BrokenReply(_)) = &ending.error {
                    backend.ledger.fail(error.to_string());
                }
            });
        }
        outcome
    }
}

fn outside(link::Outside { url, headers, authorities }: &link::Outside) -> anyhow::Result<Outside> {
    let mut headers = HeaderMap::try_from(&HashMap::<_, _>::from_iter(headers.clone()))?;
    headers.values_mut().for_each(|value: &mut HeaderValue| value.set_sensitive(true));
    Ok(Outside::new(url, headers, Some(&authorities[..]).filter(|pem| !pem.is_empty()))?)
}

/// The time that is spent without a ready replica, or on the caller's upload, does not count.
async fn until_slow(
    limit: Duration,
    service: Option<&Service>,
    upload_rest: impl Fn() -> Duration,
) {
    let warm_for = |it: &Service| it.warm_since().as_ref().map_or(Duration::ZERO, Instant::elapsed);
    let mut left = limit;
    while !left.is_zero() {
        sleep(left).await;
        left = limit.saturating_sub(upload_rest().min(service.map_or(Duration::MAX, warm_for)));
    }
}

fn verdict(outcome: &Result<Response, Error>, awaits_caller: bool) -> Verdict {
    let label = match outcome {
        Ok(reply) => reply.headers().get(&header::ERROR).and_then(|label| label.to_str().ok()),
        Err(error) => Some(error.label()),
    };
    // A caller must not be able to cut a backend, and neither must our own troubles.
    let blameless = [
        Error::BrokenUpload,
        Error::Refused(""),
        Error::NoHttp2,
        Error::Starting,
        Error::Overloaded,
    ];
    match (label, outcome) {
        (Some(label), _) if blameless.iter().any(|error| error.label() == label) => Verdict::Void,
        (Some(_), _) if awaits_caller => Verdict::Void,
        (_, Err(error)) => Verdict::Failed(error.to_string()),
        (Some(label), _) => Verdict::Failed(format!("the error `{label}`")),
        (_, Ok(reply)) if reply.headers().contains_key(&header::AT_ZERO) => Verdict::Void,
        (_, Ok(reply)) if reply.status().is_server_error() => {
            Verdict::Failed(format!("it answered {}", reply.status().as_u16()))
        }
        _ => Verdict::Answered,
    }
}
