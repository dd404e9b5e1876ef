//! What users should know about a service: Warning events, and the Service's `Ready` condition.

use std::{collections::HashMap, time::Duration};

use k8s_openapi::jiff::Timestamp;
use tokio::time::Instant;

use crate::kubernetes::cache::Ready;

/// The least time between two events of one reason.
const SPACING: Duration = Duration::from_secs(10);
/// Kubernetes keeps an event for an hour, so one that still holds is repeated.
const REPEAT_AFTER: Duration = Duration::from_mins(30);

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Notice {
    pub(super) reason: &'static str,
    pub(super) text: String,
    /// Whether it makes the service not ready.
    pub(super) is_fault: bool,
}

/// The latest event of each reason.
#[derive(Default)]
pub(super) struct Told(HashMap<&'static str, (String, Instant)>);

impl Notice {
    pub(super) fn fault(reason: &'static str, text: impl Into<String>) -> Self {
        Self { reason, text: text.into(), is_fault: true }
    }

    pub(super) fn remark(reason: &'static str, text: impl Into<String>) -> Self {
        Self { is_fault: false, ..Self::fault(reason, text) }
    }
}

impl Told {
    /// Those of the `current` notices that are due for an event.
    pub(super) fn due<'a>(&mut self, current: &'a [Notice]) -> Vec<&'a Notice> {
        self.0.retain(|reason, (text, at)| {
            let still_holds = current.iter().any(|it| it.reason == *reason && it.text == *text);
            at.elapsed() < if still_holds { REPEAT_AFTER } else { SPACING }
        });
        let is_due = |notice: &&Notice| {
            let is_new = !self.0.contains_key(notice.reason);
            self.0.entry(notice.reason).or_insert_with(|| (notice.text.clone(), Instant::now()));
            is_new
        };
        current.iter().filter(is_due).collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// The condition to write in place of `current`, if it differs. A service at zero is ready.
pub(super) fn next_condition(notices: &[Notice], current: Option<&Ready>) -> Option<Ready> {
    let fault = notices.iter().find(|notice| notice.is_fault);
    let (reason, message) =
        fault.map_or(("Managed", "Tidegate scales it"), |it| (it.reason, &it.text));
    let is_true = fault.is_none();
    let since = current.filter(|it| it.is_true == is_true).map(|it| it.since);
    // Whole seconds, as they are stored, make a second submission the same write.
    let now = || Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
    let next = Ready {
        is_true,
        reason: reason.into(),
        message: message.into(),
        since: since.unwrap_or_else(now),
    };
    (current != Some(&next)).then_some(next)
}
