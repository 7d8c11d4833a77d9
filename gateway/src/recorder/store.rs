//! What is kept, for how long, and which session it belongs to.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
    time::Instant,
};

use jiff::Timestamp;
use mcx_client::CallId;
use obapp_api::SessionId;

use super::{Entry, Recording, Selection, Session, cut};
use crate::control::{ClientKey, Ticket};

/// The bytes and the entries that each [`Shelf`] holds.
const ROOM: [(usize, usize); 4] = [
    (512 << 10, 1024),
    (256 << 10, 512),
    (96 << 10, 256),
    (96 << 10, 256),
];
pub const MAX_SESSIONS: usize = 128;
/// Of one session's calls, dialogs and clients; and of dialogs that have no session yet.
const MAX_LINKS: usize = 32;

#[derive(Default)]
pub struct Store {
    shelves: [Ring; 4],
    stories: VecDeque<Story>,
    /// An incoming call has its dialog before it has a session.
    unclaimed: VecDeque<(CallId, Dialog)>,
    hasher: RandomState,
}

/// An entry only ever pushes out others of its own shelf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shelf {
    Sessions,
    /// Bindings, logins, registrations and aliases.
    Service,
    Radios,
    /// Polling, keep-alives, refreshes and location reports.
    Routine,
}

/// What an entry is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Session(SessionId),
    Dialog(Dialog),
    /// A request whose answer may name a session.
    Request(Ticket),
    /// It is part of the story of each session that this client carries meanwhile.
    Client(ClientKey),
    /// It is part of the story of each session that exists meanwhile.
    Everybody,
    Nothing,
}

/// Stands for a SIP Call-ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialog(u64);

#[derive(Default)]
struct Ring {
    kept: VecDeque<Kept>,
    bytes: usize,
}

struct Kept {
    at: Instant,
    topic: Topic,
    /// Its session is open.
    pinned: bool,
    entry: Entry,
}

struct Story {
    session: Session,
    began: Instant,
    ended: Option<Instant>,
    calls: VecDeque<CallId>,
    dialogs: VecDeque<Dialog>,
    clients: VecDeque<ClientKey>,
}

impl Store {
    pub fn keep(&mut self, shelf: Shelf, topic: Topic, entry: Entry) {
        self.keep_from(Instant::now(), shelf, topic, entry);
    }

    pub fn keep_from(&mut self, at: Instant, shelf: Shelf, topic: Topic, entry: Entry) {
        let story = self.stories.iter().rev().find(|story| story.owns(topic));
        let kept = Kept {
            at,
            topic: story.map_or(topic, |story| Topic::Session(story.session.id)),
            pinned: shelf == Shelf::Sessions && story.is_some_and(|story| story.ended.is_none()),
            entry,
        };
        while let Some(old) = self.shelves[shelf as usize].make_room(ROOM[shelf as usize], &kept) {
            if let (Shelf::Sessions, Topic::Session(id)) = (shelf, old.topic)
                && let Some(story) = self.story(id)
            {
                story.session.forgotten += 1;
            }
        }
        let ring = &mut self.shelves[shelf as usize];
        ring.bytes += kept.size();
        ring.kept.push_back(kept);
    }

    pub fn dialog(&self, call_id: &str) -> Dialog {
        Dialog(self.hasher.hash_one(call_id))
    }

    pub fn begin(&mut self, id: SessionId, application: &str, outgoing: bool, remote: &str) {
        if self.stories.len() == MAX_SESSIONS {
            let ended = self.stories.iter().position(|story| story.ended.is_some());
            let oldest = self.stories.remove(ended.unwrap_or(0));
            oldest.inspect(|story| self.unpin(story.session.id));
        }
        self.stories.push_back(Story {
            session: Session {
                id,
                application: application.into(),
                outgoing,
                remote: cut(remote.into(), 256),
                began: Timestamp::UNIX_EPOCH,
                end: None,
                forgotten: 0,
            },
            began: Instant::now(),
            ended: None,
            calls: VecDeque::new(),
            dialogs: VecDeque::new(),
            clients: VecDeque::new(),
        });
    }

    pub fn end(&mut self, id: SessionId, why: &str) {
        if let Some(story) = self.story(id) {
            story.ended = Some(Instant::now());
            story.session.end = Some(cut(why.into(), 400));
            self.unpin(id);
        }
    }

    pub fn add_call(&mut self, id: SessionId, call: CallId, client: ClientKey) {
        if let Some(story) = self.story(id) {
            remember(&mut story.calls, call);
            remember(&mut story.clients, client);
        }
        let index = self.unclaimed.iter().position(|(own, _)| *own == call);
        if let Some((call, dialog)) = index.and_then(|index| self.unclaimed.remove(index)) {
            self.add_dialog(call, dialog);
        }
    }

    pub fn add_dialog(&mut self, call: CallId, dialog: Dialog) {
        let Some(id) = self.session_of(call) else {
            return remember(&mut self.unclaimed, (call, dialog));
        };
        if let Some(story) = self.story(id) {
            remember(&mut story.dialogs, dialog);
        }
        self.claim(Topic::Dialog(dialog), id);
    }

    pub fn session_of(&self, call: CallId) -> Option<SessionId> {
        let mut stories = self.stories.iter().rev();
        let story = stories.find(|story| story.calls.contains(&call))?;
        Some(story.session.id)
    }

    /// Gives a session what was recorded about `topic` before it was known whose that is.
    pub fn claim(&mut self, topic: Topic, id: SessionId) {
        let open = self.story(id).is_some_and(|story| story.ended.is_none());
        let entries = self.shelves[Shelf::Sessions as usize].kept.iter_mut();
        for kept in entries.filter(|kept| kept.topic == topic) {
            (kept.topic, kept.pinned) = (Topic::Session(id), open);
        }
    }

    pub fn read(&self, selection: &Selection) -> Result<Recording, String> {
        let (now, clock) = (Instant::now(), Timestamp::now());
        let time = |at: Instant| clock.checked_sub(now - at).unwrap_or(clock);
        let stories = match selection {
            Selection::Story(start) => vec![self.find(start)?],
            _ => self.stories.iter().collect(),
        };
        let all = self.shelves.iter().flat_map(|ring| &ring.kept);
        let mut entries: Vec<_> = all
            .filter(|kept| match selection {
                Selection::Sessions => false,
                Selection::Story(_) => stories.iter().any(|story| story.tells(kept)),
                Selection::Everything => true,
            })
            .collect();
        entries.sort_by_key(|kept| kept.at);
        let sessions = stories.iter().map(|story| Session {
            began: time(story.began),
            ..story.session.clone()
        });
        Ok(Recording {
            sessions: sessions.collect(),
            entries: (entries.into_iter())
                .map(|kept| (time(kept.at), kept.entry.clone()))
                .collect(),
        })
    }

    fn find(&self, start: &str) -> Result<&Story, String> {
        let lower = start.to_ascii_lowercase();
        let mut found =
            (self.stories.iter()).filter(|story| story.session.id.to_string().starts_with(&lower));
        match (found.next(), found.next()) {
            (Some(story), None) => Ok(story),
            (Some(_), Some(_)) => Err(format!(
                "several sessions start with {start:?}; give more of the id"
            )),
            (None, _) => Err(format!(
                "the recorder knows no session {start:?}; `frmcs-gateway trace` lists them"
            )),
        }
    }

    fn story(&mut self, id: SessionId) -> Option<&mut Story> {
        let mut stories = self.stories.iter_mut().rev();
        stories.find(|story| story.session.id == id)
    }

    fn unpin(&mut self, id: SessionId) {
        let entries = self.shelves[Shelf::Sessions as usize].kept.iter_mut();
        for kept in entries.filter(|kept| kept.topic == Topic::Session(id)) {
            kept.pinned = false;
        }
    }
}

impl Ring {
    /// Takes out one entry if `new` does not fit. Open sessions are spared while they fill less
    /// than half, so that one application's retries do not erase another's story.
    fn make_room(&mut self, (bytes, count): (usize, usize), new: &Kept) -> Option<Kept> {
        if self.bytes + new.size() <= bytes && self.kept.len() < count {
            return None;
        }
        let mut older_half = self.kept.iter().take(self.kept.len() / 2);
        let index = older_half.position(|kept| !kept.pinned).unwrap_or(0);
        let old = self.kept.remove(index)?;
        self.bytes -= old.size();
        Some(old)
    }
}

impl Kept {
    fn size(&self) -> usize {
        let entry = &self.entry;
        size_of::<Self>() + entry.party.len() + entry.summary.len() + entry.text.len()
    }
}

impl Story {
    fn owns(&self, topic: Topic) -> bool {
        match topic {
            Topic::Session(id) => id == self.session.id,
            Topic::Dialog(dialog) => self.dialogs.contains(&dialog),
            _ => false,
        }
    }

    fn tells(&self, kept: &Kept) -> bool {
        let meanwhile = kept.at >= self.began && self.ended.is_none_or(|ended| kept.at <= ended);
        match kept.topic {
            Topic::Client(client) => meanwhile && self.clients.contains(&client),
            Topic::Everybody => meanwhile,
            topic => self.owns(topic),
        }
    }
}

fn remember<T: PartialEq>(list: &mut VecDeque<T>, item: T) {
    list.retain(|known| *known != item);
    list.truncate(MAX_LINKS - 1);
    list.push_front(item);
}
