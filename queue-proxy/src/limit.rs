//! The slots of one replica.

use tidegate_forward::Slots;

pub(crate) struct Limit {
    /// 0 is no limit.
    pub(crate) concurrency: u32,
    pub(crate) queue_depth: usize,
    pub(crate) running: u32,
}

impl Slots for Limit {
    type Slot = ();

    fn take(&mut self) -> Option<()> {
        (self.concurrency == 0 || self.running < self.concurrency).then(|| self.running += 1)
    }

    fn put_back(&mut self, (): &()) {
        self.running -= 1;
    }

    fn depth(&self) -> usize {
        self.queue_depth
    }
}
