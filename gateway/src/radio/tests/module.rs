//! A scripted 5G module on a pseudo-terminal.

use std::collections::HashMap;
use std::fs;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use nix::fcntl::{OFlag, open};
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::stat::Mode;
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::UnixListener;
use tokio::net::unix::pipe;
use tokio::sync::broadcast;
use tokio::task::JoinSet;

use super::rig::{self, Radio, eventually};
use crate::config::{self, RadioKind, SerialPort};
use crate::radio::Settings;

const V6_MASK: &str = "255.255.255.255.255.255.255.255.0.0.0.0.0.0.0.0";
const V6_PCSCF: &str = "253.0.0.16.0.0.0.0.0.0.0.0.0.0.0.2";

pub struct Module {
    pub directory: TempDir,
    script: Arc<Mutex<Script>>,
    unsolicited: broadcast::Sender<String>,
    tasks: JoinSet<()>,
    /// Held open, or the terminal would hang up between two users. Old ones keep their names taken.
    terminals: Vec<OwnedFd>,
}

#[derive(Default)]
pub struct Script {
    pub commands: Vec<String>,
    pub in_range: Vec<&'static str>,
    pub manual: Option<String>,
    pub radio_off: bool,
    /// `+CGDCONT` as it was set.
    pub context: String,
    pub active: bool,
    /// The last byte of both addresses.
    pub host: u8,
    /// The SIM's PIN while it is locked.
    pub pin: Option<&'static str>,
    pub attempts: u32,
    pub echo: bool,
    /// Commands that start with this are carried out, but never answered.
    pub swallow: Option<&'static str>,
    /// Whole replies, in place of the usual.
    pub canned: HashMap<&'static str, String>,
    reporting: u8,
}

impl Module {
    /// Registered at home, with no PDU session.
    pub fn new() -> Self {
        let script = Script {
            in_range: vec!["00101", "00102"],
            host: 7,
            attempts: 3,
            ..Script::default()
        };
        let mut module = Self {
            directory: TempDir::new().unwrap(),
            script: Arc::new(script.into()),
            unsolicited: broadcast::Sender::new(16),
            tasks: JoinSet::new(),
            terminals: Vec::new(),
        };
        module.plug_in();
        module
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock().unwrap()
    }

    pub fn port(&self) -> SerialPort {
        SerialPort {
            path: self.directory.path().join("by-path"),
            baud_rate: 115_200,
        }
    }

    pub fn settings(&self, index: usize, modem: config::Modem) -> Settings {
        rig::settings(
            index,
            RadioKind::At {
                port: self.port(),
                modem,
            },
            self.directory.path(),
        )
    }

    pub fn start(&self) -> Radio {
        Radio::start(self.settings(0, rig::modem()), rig::timing())
    }

    pub fn say(&self, line: &str) {
        self.unsolicited.send(format!("\r\n{line}\r\n")).unwrap();
    }

    pub fn count(&self, start: &str) -> usize {
        self.script()
            .commands
            .iter()
            .filter(|command| command.starts_with(start))
            .count()
    }

    /// Waits until the gateway has sent such a command so many more times.
    pub async fn sees(&self, start: &str, times: usize) {
        let wanted = self.count(start) + times;
        eventually(start, || self.count(start) >= wanted).await;
    }

    /// Appears under a new device name, which is returned.
    pub fn plug_in(&mut self) -> PathBuf {
        let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
        let master = posix_openpt(flags).unwrap();
        grantpt(&master).and(unlockpt(&master)).unwrap();
        let device = PathBuf::from(ptsname_r(&master).unwrap());
        let terminal = open(&device, flags, Mode::empty()).unwrap();
        let mut mode = tcgetattr(&terminal).unwrap();
        cfmakeraw(&mut mode);
        tcsetattr(&terminal, SetArg::TCSANOW, &mode).unwrap();
        self.terminals.push(terminal);
        std::os::unix::fs::symlink(&device, self.port().path).unwrap();
        let master = OwnedFd::from(master);
        let input = pipe::Receiver::from_owned_fd_unchecked(master.try_clone().unwrap()).unwrap();
        let output = pipe::Sender::from_owned_fd_unchecked(master).unwrap();
        self.tasks.spawn(serve(
            input,
            output,
            self.script.clone(),
            self.unsolicited.subscribe(),
        ));
        device
    }

    pub async fn unplug(&mut self) {
        fs::remove_file(self.port().path).unwrap();
        self.tasks.shutdown().await;
        let mut script = self.script();
        (script.active, script.reporting) = (false, 0);
    }

    /// A second port, in the form that ModemManager's test interface takes.
    pub fn listen(&mut self, path: &Path) {
        let listener = UnixListener::bind(path).unwrap();
        let (script, unsolicited) = (self.script.clone(), self.unsolicited.clone());
        self.tasks.spawn(async move {
            let mut users = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let (input, output) = stream.into_split();
                users.spawn(serve(
                    input,
                    output,
                    script.clone(),
                    unsolicited.subscribe(),
                ));
            }
        });
    }
}

async fn serve(
    input: impl AsyncRead + Unpin,
    mut output: impl AsyncWrite + Unpin,
    script: Arc<Mutex<Script>>,
    mut unsolicited: broadcast::Receiver<String>,
) {
    let mut commands = BufReader::new(input).split(b'\r');
    loop {
        let text = tokio::select! {
            Ok(line) = unsolicited.recv() => line,
            command = commands.next_segment() => match command {
                Ok(Some(command)) => script.lock().unwrap().answer(String::from_utf8_lossy(&command).trim()),
                _ => return,
            },
        };
        if output.write_all(text.as_bytes()).await.is_err() {
            return;
        }
    }
}

impl Script {
    fn answer(&mut self, command: &str) -> String {
        self.commands.push(command.into());
        let reply = match self.canned.get(command).cloned() {
            Some(reply) => reply,
            None => match self.carry_out(command) {
                Ok(lines) => format!("{lines}\nOK"),
                Err(code) => format!("+CME ERROR: {code}"),
            },
        };
        if self.swallow.is_some_and(|start| command.starts_with(start)) {
            return String::new();
        }
        let echo = if self.echo {
            format!("{command}\r")
        } else {
            String::new()
        };
        let lines = reply.lines().filter(|line| !line.is_empty());
        echo + &lines
            .map(|line| format!("\r\n{line}\r\n"))
            .collect::<String>()
    }

    fn network(&self) -> Option<&'static str> {
        let chosen = |plmn: &&str| self.manual.as_ref().is_none_or(|manual| manual == plmn);
        let able = !self.radio_off && self.pin.is_none();
        self.in_range.iter().copied().find(chosen).filter(|_| able)
    }

    fn carry_out(&mut self, command: &str) -> Result<String, u32> {
        let (network, host) = (self.network(), self.host);
        let quoted = command.split('"').nth(1).unwrap_or_default();
        Ok(match command {
            "AT+CFUN?" => format!("+CFUN: {}", if self.radio_off { 4 } else { 1 }),
            "AT+CPIN?" => format!(
                "+CPIN: {}",
                if self.pin.is_some() {
                    "SIM PIN"
                } else {
                    "READY"
                }
            ),
            "AT+CPINR=\"SIM PIN\"" => format!("+CPINR: SIM PIN,{},3", self.attempts),
            "AT+C5GREG?" => match network {
                Some(_) => format!(
                    "+C5GREG: {},1,\"00A1B2\",\"00000C3D4\",11,4,\"01.000001\"",
                    self.reporting
                ),
                None => format!("+C5GREG: {},2", self.reporting),
            },
            "AT+COPS?" => {
                let operator = network
                    .map(|plmn| format!(",2,\"{plmn}\",11"))
                    .unwrap_or_default();
                format!("+COPS: {}{operator}", u8::from(self.manual.is_some()))
            }
            "AT+COPS=?" => {
                let entry = |plmn| format!("(1,\"Rail (A, B)\",\"Rail\",\"{plmn}\",11),");
                format!(
                    "+COPS: {},(0-4),(0-2)",
                    self.in_range.iter().map(entry).collect::<String>()
                )
            }
            "AT+CESQ" => "+CESQ: 99,99,255,255,255,255,65,62,77".into(),
            "AT+CGACT?" => format!("+CGACT: 1,{}", u8::from(self.active)),
            "AT+CGDCONT?" if !self.context.is_empty() => format!("+CGDCONT: {}", self.context),
            "AT+CGCONTRDP=1" if self.active => format!(
                "+CGCONTRDP: 1,5,\"frmcs.mnc001.mcc001.gprs\",\"10.45.0.{host}.255.255.255.0\",\"\", \"10.10.0.53\",\"0.0.0.0\",\"10.10.0.2\",,0,0,1400\n\
                 +CGCONTRDP: 1, 5, \"frmcs\", \"32.1.13.184.0.0.0.0.0.0.0.0.0.0.0.{host}.{V6_MASK}\",,,,\"{V6_PCSCF}\""
            ),
            _ => {
                self.set(command, quoted)?;
                String::new()
            }
        })
    }

    fn set(&mut self, command: &str, quoted: &str) -> Result<(), u32> {
        let before = self.network();
        match command {
            "AT" | "ATE0" | "AT+CMEE=1" | "AT+COPS=3,2" | "AT+CGEREP=1,0" | "AT+CGDCONT?" => {}
            "AT+C5GREG=2" => self.reporting = 2,
            "AT+CFUN=1" => self.radio_off = false,
            "AT+CFUN=4" => self.radio_off = true,
            "AT+CFUN=1,1" => (self.active, self.reporting) = (false, 0),
            "AT+COPS=0" => self.manual = None,
            "AT+CGACT=0,1" => self.active = false,
            "AT+CGACT=1,1" => self.active = before.map(|_| true).ok_or(30u32)?,
            _ if command.starts_with("AT+COPS=1,2,") => {
                self.manual = Some(quoted.into());
                if self.network().is_none() {
                    self.active = false;
                    return Err(30);
                }
            }
            _ if command.starts_with("AT+CGDCONT=1,") && !self.active => {
                self.context = command["AT+CGDCONT=".len()..].into();
            }
            _ if command.starts_with("AT+CPIN=\"") => {
                if self.pin.take_if(|pin| *pin == quoted).is_none() {
                    self.attempts -= 1;
                    return Err(16);
                }
                self.attempts = 3;
            }
            _ => return Err(4),
        }
        self.active &= self.network() == before;
        Ok(())
    }
}
