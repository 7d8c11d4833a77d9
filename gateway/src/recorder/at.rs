//! Records the dialogue with one module.

use std::{collections::HashMap, time::Instant};

use super::{
    Entry, Kind, Recorder,
    store::{Shelf, Topic},
};
use crate::config::RadioName;

/// The commands whose parameters are kept. `+CPIN=` and `+CGAUTH=` are not among them.
const HARMLESS: [&str; 10] = [
    "+C5GREG",
    "+CESQ",
    "+CFUN",
    "+CGACT",
    "+CGCONTRDP",
    "+CGDCONT",
    "+CGEREP",
    "+CMEE",
    "+COPS",
    "+CPINR",
];
/// Commands that only read, although they do not end in a question mark.
const READING: [&str; 3] = ["+CESQ", "+CGCONTRDP", "+CPINR"];
/// Its answer is different each time.
const SIGNAL: &str = "AT+CESQ";

#[derive(Clone, Debug)]
pub struct AtLog {
    recorder: Recorder,
    radio: RadioName,
    /// By command, of which the drivers have a fixed few.
    answers: HashMap<String, String>,
}

/// A command that waits for its answer.
pub struct Asked {
    /// A question is recorded with its answer, which decides whether it is routine.
    question: Option<(Instant, String)>,
}

impl AtLog {
    pub fn new(recorder: &Recorder, radio: &RadioName) -> Self {
        Self {
            recorder: recorder.clone(),
            radio: radio.clone(),
            answers: HashMap::new(),
        }
    }

    /// `name` is the command without its `AT` and its parameters.
    pub fn command(&self, name: &str, command: &str) -> Asked {
        let shown = match command.contains('=') && !HARMLESS.contains(&name) {
            true => format!("AT{name}=removed"),
            false => command.to_owned(),
        };
        let reads = shown.ends_with('?') && !shown.ends_with("=?") || READING.contains(&name);
        if !reads {
            self.keep(Instant::now(), Shelf::Radios, true, shown.clone());
        }
        Asked {
            question: reads.then(|| (Instant::now(), shown)),
        }
    }

    pub fn answer(&mut self, asked: Asked, answer: String) {
        let mut shelf = Shelf::Radios;
        if let Some((at, question)) = asked.question {
            let before = self.answers.insert(question.clone(), answer.clone());
            if question == SIGNAL || before.as_ref() == Some(&answer) {
                shelf = Shelf::Routine;
            }
            self.keep(at, shelf, true, question);
        }
        self.keep(Instant::now(), shelf, false, answer);
    }

    /// Only for a code that the driver knows: any other line may be the echo of a PIN.
    pub fn unsolicited(&self, code: String) {
        self.keep(Instant::now(), Shelf::Radios, false, code);
    }

    fn keep(&self, at: Instant, shelf: Shelf, sent: bool, line: String) {
        let entry = Entry::new(Kind::At, sent, self.radio.as_str(), line, String::new());
        (self.recorder.store()).keep_from(at, shelf, Topic::Nothing, entry);
    }
}
