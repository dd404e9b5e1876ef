//! Someone else who sets a workload's count, such as a manifest that is applied again and again.

use std::time::Duration;

use tokio::time::Instant;

use crate::kubernetes::names::MANAGER;

/// The time between two of our writes that each undo a rival's, from the second on.
const PAUSES: (Duration, Duration) = (Duration::from_secs(10), Duration::from_mins(5));
/// A rival who has not written for this long is forgotten.
const FORGOTTEN_AFTER: Duration = Duration::from_mins(10);

#[derive(Default)]
pub(super) struct Rival {
    replicas: Option<u32>,
    latest: Option<(String, Instant)>,
    writes: u32,
    /// When a write of ours was last seen, while the count is ours. Then, when that was.
    our_write: Option<Instant>,
    has_the_count: bool,
}

impl Rival {
    /// Takes a workload's count and the owners of that field. Returns whether a rival has changed it.
    pub(super) fn observe(&mut self, replicas: u32, writers: &[String]) -> bool {
        if self.latest.take_if(|(_, at)| at.elapsed() >= FORGOTTEN_AFTER).is_some() {
            self.writes = 0;
        }
        if self.replicas.replace(replicas).is_none_or(|before| before == replicas) {
            return false;
        }
        self.has_the_count = writers.iter().all(|writer| writer != MANAGER);
        if self.has_the_count {
            let name = writers.first().map_or("an unknown writer", String::as_str);
            (self.latest, self.writes) =
                (Some((name.into(), Instant::now())), self.writes.saturating_add(1));
        } else {
            self.our_write = Some(Instant::now());
        }
        self.has_the_count
    }

    /// Whether the rival's count stays for now. A first write is undone at once, since it is most
    /// often one `kubectl apply` that has cut a loaded service.
    pub(super) fn prevails(&self) -> bool {
        let Some(doublings) = self.writes.checked_sub(2) else { return false };
        let pause = PAUSES.1.min(PAUSES.0 * 2_u32.pow(doublings.min(10)));
        self.has_the_count && self.our_write.is_some_and(|at| at.elapsed() < pause)
    }

    /// Its name, and whether it has written more than once.
    pub(super) fn name(&self) -> Option<(&str, bool)> {
        self.latest.as_ref().map(|(name, _)| (&**name, self.writes > 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn r35_a_count_that_keeps_snapping_back_is_undone_ever_more_rarely() {
        let (mut rival, mut count, mut undone_at) = (Rival::default(), 5, Vec::new());
        assert!(!rival.observe(count, &["kubectl".into()]));
        for second in 0..900 {
            if second % 10 == 0 && count == 5 {
                count = 1;
                assert!(rival.observe(count, &["argocd".into()]));
            }
            if count == 1 && !rival.prevails() {
                count = 5;
                assert!(!rival.observe(count, &[MANAGER.into()]));
                undone_at.push(second);
            }
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert_eq!(undone_at, [0, 10, 30, 70, 150, 310, 610]);
        assert_eq!(rival.name(), Some(("argocd", true)));
        tokio::time::advance(FORGOTTEN_AFTER).await;
        rival.observe(count, &[]);
        assert_eq!((rival.name(), rival.prevails()), (None, false));
    }
}
