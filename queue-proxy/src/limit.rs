//! The slots of one replica.

use tidegate_forward::Slots;

pub(crate) struct Limit {
    /// 0 is no limit.
    pub(crate) concurrency: u32,
    /// Of the running and the waiting together. 0 is no limit.
    pub(crate) max_in_flight: u32,
    pub(crate) queue_depth: usize,
    pub(crate) running: u32,
}

impl Slots for Limit {
    type Slot = ();

    fn take(&mut self) -> Option<()> {
        let has_room = |limit| limit == 0 || self.running < limit;
        (has_room(self.concurrency) && has_room(self.max_in_flight)).then(|| self.running += 1)
    }

    fn put_back(&mut self, (): &()) {
        self.running -= 1;
    }

    fn depth(&self) -> usize {
        match self.max_in_flight {
            0 => self.queue_depth,
            most => self.queue_depth.min(most.saturating_sub(self.running) as usize),
        }
    }
}
