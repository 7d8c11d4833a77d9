//! Generated interleavings of commands, answers, damage, lost paths and time.

use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::Addresses;

#[derive(Debug, PartialEq)]
enum Seen {
    Placed,
    Open,
    Over,
}

struct Run {
    rig: Rig,
    calls: BTreeMap<CallId, Seen>,
    history: Vec<Message>,
}

impl Run {
    fn step(&mut self, number: usize, (kind, pick, damage): (u8, usize, Option<(usize, u8)>)) {
        let rig = &mut self.rig;
        let call = self
            .calls
            .keys()
            .nth(pick % self.calls.len().max(1))
            .copied()
            .unwrap_or_else(CallId::next);
        let earlier = self.history.iter().rev().nth(pick % 4);
        let complete = |message: &&Message| {
            crate::sip::RequestKey::of(message).is_some() && message.headers.get("To").is_some()
        };
        let mut message = None;
        match (kind, earlier.filter(complete)) {
            (0, _) => {
                let call = CallId::next();
                self.calls.insert(call, Seen::Placed);
                rig.command(Command::Call(call, offer()));
            }
            (1, _) => message = Some(request("INVITE", &number.to_string(), SDP, &sdp(5000))),
            (2, _) => rig.command(Command::Accept(
                call,
                Answer::new(offer().media, Addresses::default()),
            )),
            (3, _) => {
                self.calls.insert(call, Seen::Over);
                rig.command(Command::HangUp(call, Ending::Release));
            }
            (4, _) => rig.pass(secs([1, 5, 40, 200][pick % 4])),
            (5, _) => rig.command(Command::SetPath(
                (pick % 3 > 0).then(|| path(&number.to_string())),
            )),
            (6, _) => rig.command(Command::Activate(alias(&pick.to_string()), pick % 2 == 0)),
            (7 | 8, Some(sent)) => message = Some(acceptance(sent, "")),
            (9, Some(sent)) => {
                message = Some(reply(
                    sent,
                    [100, 300, 407, 481, 491, 503, 603][pick % 7],
                    "",
                    "",
                ))
            }
            (_, Some(sent)) => {
                let method = ["ACK", "BYE", "INVITE", "UPDATE", "CANCEL"][pick % 5];
                message = Some(in_dialog(
                    sent,
                    method,
                    1 + u32::from(kind % 2),
                    SDP,
                    &sdp(6000),
                ));
            }
            (_, None) => {}
        }
        if let Some(mut bytes) = message.map(|message| message.to_bytes()) {
            if let Some((at, byte)) = damage {
                let at = at % bytes.len();
                bytes[at] = byte;
            }
            Message::parse(&bytes)
                .into_iter()
                .for_each(|message| rig.receive(message));
        }
        self.observe();
    }

    fn observe(&mut self) {
        if self
            .rig
            .actions
            .iter()
            .any(|action| matches!(action, Action::Connect { .. }))
        {
            self.rig.connect();
        }
        self.history
            .extend(self.rig.sent.drain(..).map(|(_, message)| message));
        for event in self.rig.events.drain(..) {
            let (call, before, after) = match event {
                Event::Incoming { call, .. } => (call, None, Seen::Open),
                Event::Answered { call, .. } => (call, Some(Seen::Placed), Seen::Open),
                Event::Failed { call, .. } => (call, Some(Seen::Placed), Seen::Over),
                Event::Confirmed { call } | Event::MediaChanged { call, .. } => {
                    (call, Some(Seen::Open), Seen::Open)
                }
                Event::Ended { call, .. } => (call, Some(Seen::Open), Seen::Over),
                _ => continue,
            };
            assert_eq!(self.calls.insert(call, after), before, "{event:?}");
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_call_ends_exactly_once_and_the_client_recovers(
        steps in vec((0..12_u8, 0..420_usize, proptest::option::weighted(0.2, any::<(usize, u8)>())), 0..60),
    ) {
        let mut run = Run { rig: Rig::ready(), calls: BTreeMap::new(), history: Vec::new() };
        for (number, step) in steps.into_iter().enumerate() {
            run.step(number, step);
        }
        run.rig.command(Command::SetPath(Some(path("last"))));
        run.observe();
        run.rig.pass(secs(1000));
        run.observe();
        prop_assert!(run.calls.values().all(|seen| *seen == Seen::Over), "{:?}", run.calls);
        prop_assert!(run.rig.is_ready(), "{:?}", run.rig.status);
    }
}
