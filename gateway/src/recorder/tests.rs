use mcx_client::CallId;

use super::{
    store::{MAX_SESSIONS, Shelf, Topic},
    *,
};
use crate::control::ClientKey;

#[test]
fn a_flood_stays_in_bounds_and_spares_the_story_of_an_open_session() {
    for size in [0, 2000, 100_000] {
        let recorder = Recorder::default();
        let (open, ended) = (session(&recorder), session(&recorder));
        recorder.store().end(ended, "closed");
        for shelf in [Shelf::Routine, Shelf::Radios, Shelf::Service] {
            flood(&recorder, shelf, size);
        }
        assert_eq!(story(&recorder, ended), ["INVITE"]);

        flood(&recorder, Shelf::Sessions, size);
        assert_eq!(story(&recorder, open), ["INVITE"]);
        assert!(story(&recorder, ended).is_empty());
        let all = recorder.read(&Selection::Everything).unwrap();
        let forgotten: Vec<_> = all.sessions.iter().map(|s| s.forgotten).collect();
        assert_eq!(forgotten, [0, 1]);
        let bytes: usize = all.entries.iter().map(|(_, entry)| entry.text.len()).sum();
        assert!(all.entries.len() <= 2048 && bytes <= 960 << 10);
    }
}

#[test]
fn ended_sessions_are_forgotten_before_open_ones() {
    let recorder = Recorder::default();
    let open = session(&recorder);
    for _ in 0..2 * MAX_SESSIONS {
        let id = session(&recorder);
        recorder.store().end(id, "refused");
    }
    let sessions = recorder.read(&Selection::Sessions).unwrap().sessions;
    assert_eq!((sessions.len(), sessions[0].id), (MAX_SESSIONS, open));
    let several = recorder.read(&Selection::Story(String::new()));
    assert!(several.unwrap_err().contains("several"));
}

#[test]
fn a_poll_is_routine_until_its_answer_changes_and_no_pin_is_kept() {
    let recorder = Recorder::default();
    let mut log = AtLog::new(&recorder, &"radio0".to_owned().into());
    let mut exchange = |name, command, answer: &str| {
        let asked = log.command(name, command);
        log.answer(asked, answer.into());
    };
    exchange("+CPIN", "AT+CPIN=\"1234\"", "OK");
    exchange("+CNEW", "AT+CNEW=1234", "OK");
    for answer in ["searching", "registered"] {
        (0..1000).for_each(|_| exchange("+C5GREG", "AT+C5GREG?", answer));
    }
    let all = recorder.read(&Selection::Everything).unwrap().entries;
    let lines: Vec<_> = all.iter().map(|(_, entry)| &entry.summary).collect();
    let expected = "AT+CPIN=removed OK AT+CNEW=removed OK \
                    AT+C5GREG? searching AT+C5GREG? registered";
    assert_eq!(lines[..8], expected.split(' ').collect::<Vec<_>>());
}

/// An incoming one, whose INVITE comes before anything else is known.
fn session(recorder: &Recorder) -> SessionId {
    let (id, call, mut store) = (SessionId::random(), CallId::next(), recorder.store());
    let dialog = store.dialog(&id.to_string());
    let invite = Entry::note("INVITE".into());
    store.keep(Shelf::Sessions, Topic::Dialog(dialog), invite);
    store.add_dialog(call, dialog);
    store.begin(id, "etcs", false, "rbc");
    store.add_call(id, call, ClientKey(1));
    id
}

fn flood(recorder: &Recorder, shelf: Shelf, size: usize) {
    let entry = Entry::new(Kind::At, true, "", String::new(), "x".repeat(size));
    (0..3000).for_each(|_| recorder.store().keep(shelf, Topic::Nothing, entry.clone()));
}

fn story(recorder: &Recorder, id: SessionId) -> Vec<String> {
    let story = recorder.read(&Selection::Story(id.to_string())).unwrap();
    (story.entries.into_iter().map(|(_, entry)| entry.summary)).collect()
}
