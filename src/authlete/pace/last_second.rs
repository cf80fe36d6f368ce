//! Counts the events of the last second, in constant memory.

use tokio::time::Instant;

/// The second is divided into this many ticks.
const TICKS: u64 = 20;

pub struct LastSecond {
    origin: Instant,
    /// A ring in which each place has the number of its latest tick, and that tick's count.
    ticks: [(u64, u32); TICKS as usize],
}

impl LastSecond {
    pub fn new(origin: Instant) -> Self {
        Self { origin, ticks: Default::default() }
    }

    pub fn add(&mut self, now: Instant) {
        let tick = self.tick(now);
        if let Some((own, count)) = self.ticks.get_mut((tick % TICKS) as usize) {
            *count = if *own == tick { *count + 1 } else { 1 };
            *own = tick;
        }
    }

    /// Takes back an event that was added at `time`, if it still counts.
    pub fn remove(&mut self, time: Instant) {
        let tick = self.tick(time);
        if let Some((_, count)) = self.ticks.iter_mut().find(|(own, _)| *own == tick) {
            *count = count.saturating_sub(1);
        }
    }

    pub fn total(&self, now: Instant) -> f64 {
        let tick = self.tick(now);
        let recent = self.ticks.iter().filter(|(own, _)| own + TICKS > tick);
        recent.map(|(_, count)| f64::from(*count)).sum()
    }

    fn tick(&self, time: Instant) -> u64 {
        let elapsed = time - self.origin;
        elapsed.as_secs() * TICKS + u64::from(elapsed.subsec_millis()) * TICKS / 1000
    }
}
