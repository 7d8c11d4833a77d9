//! Sorts what a module sends into replies and unsolicited codes. Pure: bytes in, meanings out.
//!
//! An echo, like any line that means nothing here, is dropped unseen: it may hold the PIN.

use std::fmt;

use super::CID;
use super::parse::{self, Fields};

/// A scan's reply is one line, with some 50 bytes for each network.
const MAX_LINE: usize = 8192;
const MAX_REPLY_LINES: usize = 64;

#[derive(Default)]
pub struct Dialogue {
    line: Vec<u8>,
    pending: Option<Pending>,
    /// The unsolicited codes that the last `feed` knew.
    pub codes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Heard {
    /// The text after the colon of each line that answers the command.
    Reply(Result<Vec<String>, Refusal>),
    Lost,
    Changed,
}

/// `ERROR`, with the number of a `+CME ERROR` (9.2) if there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal(pub Option<u32>);

struct Pending {
    name: String,
    /// An `OK` with no line before it is then left over from an earlier command.
    needs_line: bool,
    lines: Vec<String>,
}

pub const SIM_NOT_INSERTED: u32 = 10;
pub const INCORRECT_PASSWORD: u32 = 16;
/// Also recognised as text, from a module that is set to verbose errors.
const CAUSES: [(u32, &str); 13] = [
    (3, "operation not allowed"),
    (4, "operation not supported"),
    (SIM_NOT_INSERTED, "SIM not inserted"),
    (11, "SIM PIN required"),
    (12, "SIM PUK required"),
    (13, "SIM failure"),
    (14, "SIM busy"),
    (15, "SIM wrong"),
    (INCORRECT_PASSWORD, "incorrect password"),
    (30, "no network service"),
    (31, "network timeout"),
    (127, "missing or unknown DNN"),
    (133, "requested service option not subscribed"),
];

impl Dialogue {
    pub fn begin(&mut self, command: &str, needs_line: bool) {
        self.pending = Some(Pending {
            name: name_of(command).into(),
            needs_line,
            lines: Vec::new(),
        });
    }

    pub fn feed(&mut self, bytes: &[u8]) -> Vec<Heard> {
        let mut heard = Vec::new();
        self.codes.clear();
        for &byte in bytes {
            match byte {
                b'\r' | b'\n' => {
                    let line = std::mem::take(&mut self.line);
                    if line.len() < MAX_LINE {
                        let line = String::from_utf8_lossy(&line);
                        let meaning = self.sort(line.trim());
                        if matches!(meaning, Some(Heard::Lost | Heard::Changed)) {
                            self.codes.push(line.trim().into());
                        }
                        heard.extend(meaning);
                    }
                }
                // Noise from a port that has just come up.
                _ if self.line.is_empty() && !byte.is_ascii_graphic() => {}
                _ if self.line.len() < MAX_LINE => self.line.push(byte),
                _ => {}
            }
        }
        heard
    }

    fn sort(&mut self, line: &str) -> Option<Heard> {
        let (name, text) = line.split_once(':').unwrap_or((line, ""));
        let text = text.trim();
        match name {
            "OK" => {
                let pending = self
                    .pending
                    .take_if(|pending| !(pending.needs_line && pending.lines.is_empty()))?;
                return Some(Heard::Reply(Ok(pending.lines)));
            }
            "ERROR" | "+CME ERROR" | "+CMS ERROR" => {
                self.pending.take()?;
                let named = CAUSES
                    .iter()
                    .find(|(_, cause)| cause.eq_ignore_ascii_case(text));
                let code = text.parse().ok().or(named.map(|(code, _)| *code));
                return Some(Heard::Reply(Err(Refusal(code))));
            }
            "+C5GREG" => {
                let registration = parse::registration(text)?;
                if registration.reporting.is_none() {
                    return Some(if registration.state.is_ok() {
                        Heard::Changed
                    } else {
                        Heard::Lost
                    });
                }
            }
            _ => {}
        }
        if let Some(pending) = self
            .pending
            .as_mut()
            .filter(|pending| !name.is_empty() && pending.name == name)
        {
            if pending.lines.len() < MAX_REPLY_LINES {
                pending.lines.push(text.into());
            }
            return None;
        }
        match name {
            "+CGEV" if ends_the_bearer(text) => Some(Heard::Lost),
            "+CPIN" if text != "READY" => Some(Heard::Lost),
            "RDY" => Some(Heard::Lost),
            "+CGEV" | "+CPIN" | "+CFUN" => Some(Heard::Changed),
            _ => None,
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (
            self.0,
            CAUSES.iter().find(|(code, _)| Some(*code) == self.0),
        ) {
            (_, Some((_, cause))) => f.write_str(cause),
            (Some(code), None) => write!(f, "error {code}"),
            (None, None) => f.write_str("no cause given"),
        }
    }
}

/// `+CPIN` of `AT+CPIN="1234"`: all of a command that may be shown.
pub fn name_of(command: &str) -> &str {
    let command = command.strip_prefix("AT").unwrap_or(command);
    command.split(['=', '?']).next().unwrap_or_default()
}

/// TS 27.007 10.1.19.
fn ends_the_bearer(event: &str) -> bool {
    let Some(event) = event.strip_prefix("NW ").or(event.strip_prefix("ME ")) else {
        return false;
    };
    if let Some(context) = event.strip_prefix("PDN DEACT") {
        return Fields::new(context).number(1) == Some(CID);
    }
    if let Some(context) = event.strip_prefix("DEACT") {
        // With a number first it is about one QoS flow; the older form starts with the PDP type.
        let fields = Fields::new(context);
        return fields.number(1).is_none() && fields.number(3).is_none_or(|cid| cid == CID);
    }
    event == "DETACH"
}
