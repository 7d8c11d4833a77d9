//! Keeps a few packets for each session that has no leg just now.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::SessionKey;

/// Long enough for a session to be set up.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const FRAMES_PER_SESSION: usize = 16;
/// Room for one super-packet.
const BYTES_PER_SESSION: usize = 72 * 1024;
const BYTES_IN_ALL: usize = 2 * 1024 * 1024;

#[derive(Default)]
pub struct Hold {
    queues: HashMap<SessionKey, VecDeque<Held>>,
    bytes: usize,
}

pub struct Held {
    pub frame: Vec<u8>,
    /// How many packets the frame stands for.
    pub packets: u64,
    until: Instant,
}

impl Hold {
    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    /// Keeps a copy of the frame, if there is room.
    pub fn push(&mut self, session: SessionKey, frame: &[u8], packets: u64, now: Instant) -> bool {
        if self.bytes + frame.len() > BYTES_IN_ALL {
            return false;
        }
        let queue = self.queues.entry(session).or_default();
        if queue.len() == FRAMES_PER_SESSION || bytes_in(queue) + frame.len() > BYTES_PER_SESSION {
            return false;
        }
        self.bytes += frame.len();
        queue.push_back(Held {
            frame: frame.to_vec(),
            packets,
            until: now + LONGEST_WAIT,
        });
        true
    }

    /// The session's frames, oldest first.
    pub fn take(&mut self, session: SessionKey) -> VecDeque<Held> {
        let queue = self.queues.remove(&session).unwrap_or_default();
        self.bytes -= bytes_in(&queue);
        queue
    }

    /// Drops what has waited too long, and tells how many packets that was.
    pub fn expire(&mut self, now: Instant) -> u64 {
        let mut packets = 0;
        self.queues.retain(|_, queue| {
            while let Some(held) = queue.pop_front_if(|held| held.is_stale(now)) {
                self.bytes -= held.frame.len();
                packets += held.packets;
            }
            !queue.is_empty()
        });
        packets
    }
}

impl Held {
    pub fn is_stale(&self, now: Instant) -> bool {
        self.until <= now
    }
}

fn bytes_in(queue: &VecDeque<Held>) -> usize {
    queue.iter().map(|held| held.frame.len()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holding_is_bounded_for_each_session_and_in_all() {
        let (mut hold, now) = (Hold::default(), Instant::now());
        let mut kept = |session, size| {
            let frame = vec![0; size];
            (0..100)
                .filter(|_| hold.push(SessionKey(session), &frame, 1, now))
                .count()
        };
        assert_eq!(kept(0, 100), FRAMES_PER_SESSION);
        assert_eq!(kept(1, 65_536), 1);
        assert_eq!(
            (2..100).map(|session| kept(session, 65_536)).sum::<usize>(),
            30
        );
    }

    #[test]
    fn old_frames_are_dropped_and_free_their_room() {
        let (mut hold, now, session) = (Hold::default(), Instant::now(), SessionKey(1));
        hold.push(session, b"old", 3, now);
        hold.push(session, b"new", 1, now + Duration::from_secs(1));
        assert_eq!(hold.expire(now + LONGEST_WAIT), 3);
        let frames: Vec<_> = hold
            .take(session)
            .into_iter()
            .map(|held| held.frame)
            .collect();
        assert_eq!(frames, [b"new"]);
        assert!(hold.is_empty() && hold.bytes == 0);
    }
}
