//! An application that opens, uses and closes one batch of sessions after another.

use std::net::{SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use frmcs_tests::{Application, FAMILIES, GATEWAY, Lab, PATIENCE, Player, plan};
use obapp_api::{ClientError, ErrorCause, FinalAnswer, SessionId, SessionOpened, Transport};

use super::faults::Fault;

const BATCH: usize = 17;
/// With two requests a session, this keeps within 200 requests a second.
const PAUSE_PER_SESSION: Duration = Duration::from_millis(11);
const RESEND: Duration = Duration::from_millis(200);
/// How long SIP keeps a finished INVITE transaction: 64 times T1 (RFC 6026).
const TRANSACTION_LIFE: Duration = Duration::from_secs(32);

pub struct Caller<'a> {
    lab: &'a Lab,
    name: &'static str,
    remotes: &'static [&'static str],
    /// `None` while it has vanished.
    player: Option<Player>,
    socket: UdpSocket,
    /// One session of each round stays open through the next, so that crossings have some to move.
    standing: Option<SessionOpened>,
    /// When each session was asked for.
    asked: Vec<Instant>,
    carried: usize,
    declined: usize,
}

/// What has become of the sessions so far.
pub struct Count {
    asked: usize,
    carried: usize,
    declined: usize,
    /// The most that were asked for within the life of a SIP transaction.
    pub busiest: usize,
}

impl<'a> Caller<'a> {
    pub fn all(lab: &'a Lab) -> Result<Vec<Self>> {
        let callers: [(_, &[_]); 3] = [
            ("etcs", &["rbc-a", "rbc-b"]),
            ("ato", &["ato-ts"]),
            ("tcms", &["tcms-ground"]),
        ];
        let new = |(name, remotes)| {
            let player = bind(lab, name)?;
            let socket = player.host.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
            socket.set_read_timeout(Some(RESEND))?;
            Ok(Self {
                lab,
                name,
                remotes,
                player: Some(player),
                socket,
                standing: None,
                asked: Vec::new(),
                carried: 0,
                declined: 0,
            })
        };
        callers.into_iter().map(new).collect()
    }

    /// Goes on until `sessions` more have each carried a datagram there and back.
    pub fn play(&mut self, sessions: usize, faults: &[Fault]) -> Result<()> {
        let name = self.name;
        let played = self.disappear(faults).and_then(|()| self.carry(sessions));
        played.with_context(|| format!("the application {name}"))
    }

    /// Closes the session that is left.
    pub fn rest(&mut self) -> Result<()> {
        let standing = self.standing.take();
        standing.map_or(Ok(()), |session| self.close(session.session_id))
    }

    fn carry(&mut self, sessions: usize) -> Result<()> {
        let goal = self.carried + sessions;
        let mut progress = Instant::now();
        while self.carried < goal {
            let (start, size) = (Instant::now(), BATCH.min(goal - self.carried));
            let mut why = String::new();
            let mut open = self.open(size, &mut why)?;
            let carried = self.exchange(&open)?;
            self.carried += carried;
            if carried > 0 {
                progress = Instant::now();
            }
            ensure!(progress.elapsed() < PATIENCE, "no service: {why}");
            if self.carried == goal {
                self.exchange(self.standing.as_slice())?;
                self.rest()?;
                self.standing = open.pop();
            }
            open.iter().try_for_each(|it| self.close(it.session_id))?;
            sleep((PAUSE_PER_SESSION * size as u32).saturating_sub(start.elapsed()));
        }
        Ok(())
    }

    /// Leaves sessions behind, some open and some still being set up.
    fn disappear(&mut self, faults: &[Fault]) -> Result<()> {
        let lapses = faults.contains(&Fault::Vanished(self.name));
        if !lapses && !faults.contains(&Fault::Restarted(self.name)) {
            return Ok(());
        }
        self.request(BATCH, &mut String::new());
        self.standing = None;
        self.player = None;
        if lapses {
            let series = ["opening", "open", "suspended"].map(|state| {
                format!(
                    "sessions{{application=\"{}\",state=\"{state}\"}}",
                    self.name
                )
            });
            let none = series.each_ref().map(|it| (&**it, 0));
            self.lab.await_metrics(GATEWAY, &none)?;
        }
        self.player = Some(bind(self.lab, self.name)?);
        Ok(())
    }

    /// A fault may make the gateway refuse; `why` then gets its reason.
    fn request(&mut self, count: usize, why: &mut String) -> Vec<SessionId> {
        let mut taken = Vec::new();
        for _ in 0..count {
            let turn = self.asked.len();
            let remote = self.remotes[turn / FAMILIES.len() % self.remotes.len()];
            let family = FAMILIES[turn % FAMILIES.len()];
            match self.player().and_then(|it| it.request(remote, family)) {
                Ok(session) => taken.push(session),
                Err(refusal) => {
                    *why = format!("{refusal:#}");
                    break;
                }
            }
            self.asked.push(Instant::now());
        }
        taken
    }

    /// Whatever the fault, each request that was taken must get its final answer.
    fn open(&mut self, count: usize, why: &mut String) -> Result<Vec<SessionOpened>> {
        let mut open = Vec::new();
        for session in self.request(count, why) {
            match self.player()?.await_answer(session)? {
                FinalAnswer::Success(opened) => open.push(opened),
                FinalAnswer::Declined(_) => self.declined += 1,
                failure => *why = format!("{failure:?}"),
            }
        }
        Ok(open)
    }

    /// Each session must echo its own id from its own address, or else be closed by the gateway.
    /// Returns how many echoed.
    fn exchange(&self, sessions: &[SessionOpened]) -> Result<usize> {
        let (start, mut echoed) = (Instant::now(), 0);
        let mut waiting = Vec::from_iter(sessions.iter().map(|session| {
            let far = SocketAddr::new(session.destination, plan::ECHO_PORTS[0]);
            (session.session_id, far)
        }));
        let mut buffer = [0; 64];
        while let Some((first, _)) = waiting.first() {
            if start.elapsed() > PATIENCE {
                bail!(
                    "{first} is open but carries nothing: {}",
                    self.lab.status(GATEWAY)?
                );
            }
            for (id, far) in &waiting {
                self.socket.send_to(id.to_string().as_bytes(), far)?;
            }
            while !waiting.is_empty()
                && let Ok((length, from)) = self.socket.recv_from(&mut buffer)
            {
                let before = waiting.len();
                waiting.retain(|(id, far)| {
                    far.ip() != from.ip().to_canonical()
                        || *id.to_string().as_bytes() != buffer[..length]
                });
                echoed += before - waiting.len();
            }
            if !waiting.is_empty() {
                let player = self.player()?;
                let alive = player.call(player.binding.sessions())?;
                waiting.retain(|(id, _)| alive.contains(id));
            }
        }
        Ok(echoed)
    }

    fn close(&self, session: SessionId) -> Result<()> {
        self.player()?
            .close(session)
            .or_else(|error| match error.downcast_ref() {
                // A fault has closed it.
                Some(ClientError::Refused(refusal)) if refusal.cause == ErrorCause::NotFound => {
                    Ok(())
                }
                _ => Err(error),
            })
    }

    fn player(&self) -> Result<&Player> {
        self.player.as_ref().context("it has vanished")
    }
}

impl Count {
    pub fn of(callers: &[Caller]) -> Self {
        let mut asked = Vec::from_iter(callers.iter().flat_map(|caller| &caller.asked));
        asked.sort();
        let since = |(first, at): (usize, &&Instant)| {
            asked.partition_point(|other| **other < **at + TRANSACTION_LIFE) - first
        };
        Self {
            asked: asked.len(),
            carried: callers.iter().map(|caller| caller.carried).sum(),
            declined: callers.iter().map(|caller| caller.declined).sum(),
            busiest: asked.iter().enumerate().map(since).max().unwrap_or(0),
        }
    }
}

impl std::fmt::Display for Count {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} sessions carried data, {} were declined, {} failed or were cut short; at most {} in {} s",
            self.carried,
            self.declined,
            self.asked - self.carried - self.declined,
            self.busiest,
            TRANSACTION_LIFE.as_secs()
        )
    }
}

/// ETCS speaks HTTP/2, and the others WebSocket.
fn bind(lab: &Lab, name: &str) -> Result<Player> {
    let mut application = Application::new(lab, name)?;
    if name != "etcs" {
        application.client = application.client.with_transport(Transport::WebSocket);
    }
    application.bind()
}
