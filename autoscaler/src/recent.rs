//! A service's last minutes, for the dashboard.

use std::collections::VecDeque;

use serde::Serialize;
use tidegate_policy::Second;

const SPAN: Second = 600;

/// A point holds until the next, so a service at rest adds none.
#[derive(Default)]
pub(crate) struct Recent(VecDeque<Point>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Point {
    pub(crate) time: Second,
    /// `None` while its signal cannot be read.
    pub(crate) load: Option<f32>,
    pub(crate) desired: u32,
    pub(crate) ready: u32,
    pub(crate) queued: u32,
    pub(crate) panicking: bool,
    pub(crate) activator_in_path: bool,
}

/// The answer of `GET /recent/NAME`.
#[derive(Serialize)]
pub(crate) struct Chart {
    from: Second,
    to: Second,
    /// The name of what the points have as `load`.
    signal: String,
    points: Vec<Point>,
}

impl Recent {
    /// A second has one point. A later one replaces it, but keeps the longer queue.
    pub(crate) fn add(&mut self, mut point: Point) {
        if let Some(earlier) = self.0.pop_back_if(|last| last.time == point.time) {
            point.queued = point.queued.max(earlier.queued);
        }
        if self.0.back().is_none_or(|last| Point { time: point.time, ..*last } != point) {
            self.0.push_back(point);
        }
        self.expire(point.time);
    }

    /// Keeps the point that was in force at the start of the span.
    pub(crate) fn expire(&mut self, now: Second) {
        while self.0.get(1).is_some_and(|second| second.time <= now - SPAN) {
            self.0.pop_front();
        }
        self.0.shrink_to(self.0.len() * 2);
    }

    pub(crate) fn chart(&self, signal: &str, now: Second) -> Chart {
        Chart { from: now - SPAN, to: now, signal: signal.into(), points: self.0.clone().into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_changes_within_the_span_are_kept() {
        let mut recent = Recent::default();
        (0..2000).for_each(|time| {
            recent.add(Point { time, ready: time as u32 / 250, ..Point::default() });
        });
        assert_eq!(recent.0.iter().map(|it| it.time).collect::<Vec<_>>(), [1250, 1500, 1750]);
    }
}
