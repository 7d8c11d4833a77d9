//! A private D-Bus, and on it a mock of ModemManager with one modem that has IP settings.

use std::collections::HashMap;
use std::path::Path;
use std::process::Stdio;
use std::sync::{Arc, Mutex, MutexGuard};

use futures_util::StreamExt;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::task::JoinSet;
use zbus::connection::Builder;
use zbus::{Connection, Message, MessageStream, ObjectPath, OwnedVariant, Variant};

use crate::radio::manager::bus::{BEARER, MODEM, MODEM_3GPP, ROOT, SERVICE};

const MODEM_PATH: &str = "/org/freedesktop/ModemManager1/Modem/3";
const BEARER_PATH: &str = "/org/freedesktop/ModemManager1/Bearer/5";

type Dictionary = HashMap<&'static str, Variant<'static>>;

pub struct PrivateBus {
    pub address: String,
    _daemon: Child,
}

impl PrivateBus {
    pub async fn start(directory: &Path) -> Self {
        // No service directories, so that it starts nothing of the machine's.
        let config = directory.join("bus.conf");
        let text = format!(
            "<busconfig><listen>unix:dir={}</listen><policy context='default'>\
             <allow own='*'/><allow send_destination='*'/><allow receive_sender='*'/>\
             </policy></busconfig>",
            directory.display()
        );
        std::fs::write(&config, text).unwrap();
        let mut daemon = Command::new("dbus-daemon");
        daemon
            .args(["--nofork", "--print-address", "--config-file"])
            .arg(config);
        let mut daemon = daemon
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("dbus-daemon");
        let address = BufReader::new(daemon.stdout.take().unwrap())
            .lines()
            .next_line()
            .await;
        Self {
            address: address.unwrap().unwrap(),
            _daemon: daemon,
        }
    }

    pub async fn connect(&self) -> Connection {
        Builder::address(self.address.as_str())
            .build()
            .await
            .unwrap()
    }
}

pub struct MockManager {
    connection: Connection,
    state: Arc<Mutex<MockModem>>,
    _server: JoinSet<()>,
}

#[derive(Default)]
pub struct MockModem {
    pub calls: Vec<String>,
    pub locked: bool,
    pub enabled: bool,
    pub operator: String,
    /// What the bearer was created with.
    pub bearer: Option<HashMap<String, OwnedVariant>>,
    pub connected: bool,
    pub dhcp: bool,
}

impl MockManager {
    pub async fn start(bus: &PrivateBus, modem: MockModem) -> Self {
        let connection = bus.connect().await;
        let state = Arc::new(Mutex::new(modem));
        let (mut calls, replies, modem) = (
            MessageStream::from(&connection),
            connection.clone(),
            state.clone(),
        );
        let mut server = JoinSet::new();
        server.spawn(async move {
            while let Some(Ok(call)) = calls.next().await {
                if call.message_type() == zbus::message::Type::MethodCall {
                    let reply = modem.lock().unwrap().answer(&call).unwrap();
                    let _ = replies.send(&reply).await;
                }
            }
        });
        let bus = "org.freedesktop.DBus";
        let (allow_replacement, replace_existing) = (1u32, 2);
        let name = (SERVICE, allow_replacement | replace_existing);
        connection
            .call_method(
                Some(bus),
                "/org/freedesktop/DBus",
                Some(bus),
                "RequestName",
                &name,
            )
            .await
            .unwrap();
        Self {
            connection,
            state,
            _server: server,
        }
    }

    pub fn modem(&self) -> MutexGuard<'_, MockModem> {
        self.state.lock().unwrap()
    }

    pub fn count(&self, method: &str) -> usize {
        self.modem()
            .calls
            .iter()
            .filter(|call| *call == method)
            .count()
    }

    pub async fn drop_bearer(&self) {
        self.modem().connected = false;
        let body = (
            BEARER,
            Dictionary::from([("Connected", false.into())]),
            Vec::<String>::new(),
        );
        let interface = "org.freedesktop.DBus.Properties";
        let signal = self.connection.emit_signal(
            None::<&str>,
            BEARER_PATH,
            interface,
            "PropertiesChanged",
            &body,
        );
        signal.await.unwrap();
    }
}

impl MockModem {
    fn answer(&mut self, call: &Message) -> zbus::Result<Message> {
        let (header, body) = (call.header(), call.body());
        let method = header.member().unwrap().as_str();
        let object = header.path().unwrap().as_str().strip_prefix(ROOT).unwrap();
        let interface = header.interface().unwrap().rsplit('.').next().unwrap();
        self.calls.push(method.into());
        let reply = Message::method_return(&header);
        let error = |name| Message::error(&header, format!("{SERVICE}.Error.{name}")).build(&"no");
        match (object, interface, method) {
            ("", "ObjectManager", "GetManagedObjects") => return reply.build(&self.objects()),
            ("/Bearer/5", "Properties", "GetAll") => return reply.build(&self.bearer_properties()),
            ("/Bearer/5", "Bearer", "Connect") => self.connected = true,
            ("/SIM/1", "Sim", "SendPin") if body.deserialize::<String>()? == "1234" => {
                self.locked = false
            }
            ("/SIM/1", "Sim", "SendPin") => return error("MobileEquipment.IncorrectPassword"),
            ("/Modem/3", "Modem", "Enable") => self.enabled = body.deserialize()?,
            ("/Modem/3", "Modem", "DeleteBearer") => (self.bearer, self.connected) = (None, false),
            ("/Modem/3", "Modem", "CreateBearer") if self.bearer.is_none() => {
                self.bearer = Some(body.deserialize()?);
                return reply.build(&path(BEARER_PATH));
            }
            ("/Modem/3", "Modem3gpp", "Register") => {
                (self.operator, self.connected) = (body.deserialize()?, false);
            }
            _ => return error("Core.Unsupported"),
        }
        reply.build(&())
    }

    /// Another radio's modem is there too.
    fn objects(&self) -> HashMap<ObjectPath<'static>, HashMap<&'static str, Dictionary>> {
        let state = if self.locked {
            2
        } else if self.enabled {
            8
        } else {
            3
        };
        let bearers: Vec<_> = self.bearer.iter().map(|_| path(BEARER_PATH)).collect();
        let modem = Dictionary::from([
            ("State", Variant::I32(state)),
            ("Ports", vec![("cdc-wdm0", 6u32), ("wwan0", 2)].into()),
            ("Sim", path("/org/freedesktop/ModemManager1/SIM/1").into()),
            (
                "UnlockRequired",
                Variant::U32(if self.locked { 2 } else { 1 }),
            ),
            ("UnlockRetries", HashMap::from([(2u32, 3u32)]).into()),
            ("SignalQuality", (60u32, true).into()),
            ("Bearers", bearers.into()),
        ]);
        let network = [
            ("RegistrationState", 1u32.into()),
            ("OperatorCode", self.operator.clone().into()),
        ];
        let other = [
            ("State", Variant::I32(3)),
            ("Ports", vec![("wwan1", 2u32)].into()),
        ];
        HashMap::from([
            (
                path(MODEM_PATH),
                [(MODEM, modem), (MODEM_3GPP, network.into())].into(),
            ),
            (
                path("/org/freedesktop/ModemManager1/Modem/0"),
                [(MODEM, other.into())].into(),
            ),
        ])
    }

    fn bearer_properties(&self) -> Dictionary {
        let family = |address: &'static str, prefix: u32, dns: &'static str, mtu: u32| {
            let settings = [
                ("method", Variant::U32(if self.dhcp { 3 } else { 2 })),
                ("address", address.into()),
                ("prefix", prefix.into()),
                ("dns1", dns.into()),
                ("mtu", mtu.into()),
            ];
            Variant::from(Dictionary::from(settings))
        };
        let settings = self.bearer.clone().unwrap_or_default();
        Dictionary::from([
            ("Connected", self.connected.into()),
            ("Interface", "wwan0".into()),
            ("ProfileId", Variant::I32(1)),
            ("Properties", settings.into()),
            ("Ip4Config", family("10.45.0.9", 30, "10.10.0.53", 1430)),
            ("Ip6Config", family("2001:db8::9", 64, "fd00:10::53", 1380)),
        ])
    }
}

fn path(text: &'static str) -> ObjectPath<'static> {
    text.try_into().unwrap()
}
