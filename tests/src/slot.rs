//! Limits how many labs run at once, whatever the number of test threads.

use std::sync::{Condvar, Mutex, PoisonError};

static TAKEN: Mutex<usize> = Mutex::new(0);
static FREED: Condvar = Condvar::new();

/// The right to run labs. A test takes one at a time: two tests waiting for a second would deadlock.
pub struct Slot(());

impl Slot {
    /// Waits until fewer than `FRMCS_LABS` are taken; by default, one for each core.
    pub fn take() -> Self {
        let asked = std::env::var("FRMCS_LABS").ok();
        let limit = asked.and_then(|number| number.parse().ok());
        let limit = limit.or(std::thread::available_parallelism().ok());
        let limit = limit.map_or(1, usize::from);
        let taken = TAKEN.lock().unwrap_or_else(PoisonError::into_inner);
        let free = FREED.wait_while(taken, |taken| *taken >= limit);
        *free.unwrap_or_else(PoisonError::into_inner) += 1;
        Self(())
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        *TAKEN.lock().unwrap_or_else(PoisonError::into_inner) -= 1;
        FREED.notify_one();
    }
}
