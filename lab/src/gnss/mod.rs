//! The train's satellite receiver: it plays a route as NMEA 0183 on a pseudo-terminal.

mod nmea;
mod route;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::MissedTickBehavior;

use self::route::Train;
pub use self::route::{METRES_PER_DEGREE, Point};
use crate::pty::Pty;
use crate::socket;

const INTERVAL: Duration = Duration::from_millis(250);
const FASTEST: f64 = 500.0;

#[derive(Serialize, Deserialize)]
pub struct Spec {
    pub admin_socket: PathBuf,
    /// The stable symbolic link to the port.
    pub port: PathBuf,
    pub start: Point,
}

/// A line on the admin socket. Each is answered with the state.
#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    State,
    /// The train stands there.
    Place {
        at: Point,
    },
    /// From where it is through each point, in metres a second. It stops at the last.
    Drive {
        route: Vec<Point>,
        speed: f64,
    },
    Set {
        reception: Option<Reception>,
        /// Seconds that the receiver's clock is ahead of the machine's.
        #[serde(rename = "clock-offset")]
        clock_offset: Option<i32>,
    },
    /// One line on the port, as it is.
    Send {
        text: String,
    },
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reception {
    Good,
    /// The receiver says that it has no fix, as in a tunnel.
    Lost,
    /// It repeats its last sentences.
    Frozen,
    /// It sends nothing.
    Silent,
}

struct Receiver {
    port: Pty,
    train: Train,
    reception: Reception,
    clock_offset: i32,
    last_sentences: String,
}

pub async fn run(spec: Spec) -> Result<()> {
    let mut receiver = Receiver {
        port: Pty::open()?,
        train: Train::standing(spec.start, Instant::now()),
        reception: Reception::Good,
        clock_offset: 0,
        last_sentences: String::new(),
    };
    receiver.port.publish(&spec.port)?;
    let mut calls = socket::listen(&spec.admin_socket)?;
    let mut fixes = tokio::time::interval(INTERVAL);
    fixes.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = fixes.tick() => receiver.report(),
            Some((request, reply)) = calls.recv() => reply.send(receiver.obey(request)),
        }
    }
}

impl Receiver {
    fn report(&mut self) {
        self.train.advance(Instant::now());
        let time = Timestamp::now() + SignedDuration::from_secs(self.clock_offset.into());
        match self.reception {
            Reception::Good => self.last_sentences = nmea::fix(time, &self.train),
            Reception::Lost => self.last_sentences = nmea::no_fix(time),
            Reception::Frozen => {}
            Reception::Silent => return,
        }
        self.send(&self.last_sentences);
    }

    fn obey(&mut self, request: Request) -> Result<Value> {
        let now = Instant::now();
        self.train.advance(now);
        match request {
            Request::State => {}
            Request::Place { at } => self.train = Train::standing(checked(at)?, now),
            Request::Drive { route, speed } => {
                let possible = speed > 0.0 && speed <= FASTEST;
                ensure!(
                    possible,
                    "the speed must be above 0 and at most {FASTEST} m/s"
                );
                let route = route.into_iter().map(checked).collect::<Result<_>>()?;
                self.train.drive(route, speed);
            }
            Request::Set {
                reception,
                clock_offset,
            } => {
                self.reception = reception.unwrap_or(self.reception);
                self.clock_offset = clock_offset.unwrap_or(self.clock_offset);
            }
            Request::Send { text } => self.send(&format!("{text}\r\n")),
        }
        Ok(json!({
            "at": self.train.at,
            "heading": self.train.heading,
            "speed": self.train.speed,
            "reception": self.reception,
            "clock-offset": self.clock_offset,
        }))
    }

    /// As on a serial line, what nobody takes is lost. Commands to the receiver are ignored.
    fn send(&self, text: &str) {
        let _ = nix::unistd::read(&self.port.master, &mut [0; 4096]);
        let _ = nix::unistd::write(&self.port.master, text.as_bytes());
    }
}

fn checked(point @ [longitude, latitude]: Point) -> Result<Point> {
    ensure!(
        longitude.abs() <= 180.0 && latitude.abs() <= 85.0,
        "{point:?} is not [longitude, latitude] in degrees, up to 85 north or south"
    );
    Ok(point)
}
