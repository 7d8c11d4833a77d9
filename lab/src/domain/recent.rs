//! A map that forgets its oldest entries.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::time::{Duration, Instant};

const CAPACITY: usize = 32_768;

pub struct Recent<K, V> {
    entries: HashMap<K, V>,
    order: VecDeque<(Instant, K)>,
}

impl<K: Clone + Eq + Hash, V> Recent<K, V> {
    /// Replacing a value does not make its key younger.
    pub fn insert(&mut self, key: K, value: V, now: Instant) {
        if self.entries.insert(key.clone(), value).is_none() {
            self.order.push_back((now, key));
        }
        if self.order.len() > CAPACITY {
            self.forget_oldest();
        }
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key)
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.entries.remove(key)
    }

    pub fn expire(&mut self, lifetime: Duration, now: Instant) {
        let expired = |(at, _): &(Instant, K)| now.duration_since(*at) >= lifetime;
        while self.order.front().is_some_and(expired) {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        if let Some((_, key)) = self.order.pop_front() {
            self.entries.remove(&key);
        }
    }
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self {
            entries: HashMap::new(),
            order: VecDeque::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forgets_by_number_and_by_age() {
        let now = Instant::now();
        let mut recent = Recent::default();
        (0..=CAPACITY).for_each(|key| recent.insert(key, (), now));
        assert!(recent.get_mut(&0).is_none() && recent.get_mut(&1).is_some());
        recent.expire(Duration::from_secs(1), now + Duration::from_secs(1));
        assert!(recent.entries.is_empty());
    }
}
