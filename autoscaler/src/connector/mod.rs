//! What signal sources and platforms share: secrets, a time limit, and the ways to reach others.

#[cfg(feature = "aws")]
pub(crate) mod aws;
mod command;
pub(crate) mod http;
pub(crate) mod oauth;
mod secret;
mod trust;

use std::{fmt, sync::Arc, time::Duration};

use tokio::time::timeout;

pub(crate) use self::{command::Command, secret::Secret, trust::Trust};
use crate::config::{self, Fields};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const BACK_OFF_LIMIT: Duration = Duration::from_mins(1);
/// However long a server asks us to stay away.
const WAIT_LIMIT: Duration = Duration::from_hours(1);
const CAUSE_LENGTH: usize = 400;

/// Makes a client from its part of the file. It does not connect yet.
pub(crate) type Parse<T> = fn(&mut Fields<'_>) -> Result<Arc<T>, config::Fault>;

/// A client of something outside, as the file describes it.
pub(crate) struct Connector<T: ?Sized> {
    pub(crate) kind: &'static str,
    pub(crate) client: Arc<T>,
    pub(crate) timeout: Duration,
    /// Of its description, so that a reload keeps one that has not changed.
    pub(crate) fingerprint: u64,
    pub(crate) secrets: Vec<Secret>,
}

/// Why a call failed, fit for logs and for the status.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Failure {
    pub(crate) cause: String,
    least_pause: Duration,
}

/// A refusal after which the other side must be left alone for a time.
#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub(crate) struct Wait {
    text: String,
    pub(crate) pause: Duration,
}

impl<T: ?Sized> Connector<T> {
    /// Every call goes through here, so none hangs and no error shows a secret.
    pub(crate) async fn call<R>(
        &self,
        call: impl Future<Output = anyhow::Result<R>>,
    ) -> Result<R, Failure> {
        let late = |_| anyhow::anyhow!("no answer within {:?}", self.timeout);
        timeout(self.timeout, call)
            .await
            .map_err(late)
            .flatten()
            .map_err(|error| self.failure(&error))
    }

    fn failure(&self, error: &anyhow::Error) -> Failure {
        let mut causes: Vec<_> = error.chain().map(ToString::to_string).collect();
        // Many errors quote their own source.
        causes.dedup_by(|inner, outer| outer.contains(&**inner));
        let text = self.secrets.iter().fold(causes.join(": "), |text, secret| secret.redact(text));
        let words: Vec<_> = text
            .split(|c: char| c.is_whitespace() || c.is_control())
            .filter(|it| !it.is_empty())
            .collect();
        Failure {
            cause: format!("{}: {:.CAUSE_LENGTH$}", self.kind, words.join(" ")),
            least_pause: error
                .downcast_ref()
                .map_or(Duration::ZERO, |it: &Wait| it.pause.min(WAIT_LIMIT)),
        }
    }
}

impl Failure {
    /// How long to leave the other side alone, after this many failures in a row.
    pub(crate) fn pause(&self, failures: u32) -> Duration {
        Duration::from_millis(500 << failures.min(10)).min(BACK_OFF_LIMIT).max(self.least_pause)
    }
}

impl<T: ?Sized> PartialEq for Connector<T> {
    fn eq(&self, other: &Self) -> bool {
        (self.kind, self.fingerprint) == (other.kind, other.fingerprint)
    }
}

impl<T: ?Sized> fmt::Debug for Connector<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind)
    }
}
