//! The connection to ModemManager: its objects, its methods and its signals.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use zbus::connection::Builder;
use zbus::fdo;
use zbus::{
    Connection, DynamicType, MatchRule, Message, MessageStream, OwnedObjectPath, OwnedVariant, Type,
};

use crate::radio::modem::{Alerts, Fault, Search};

pub const SERVICE: &str = "org.freedesktop.ModemManager1";
pub const ROOT: &str = "/org/freedesktop/ModemManager1";
pub const MODEM: &str = "org.freedesktop.ModemManager1.Modem";
pub const MODEM_3GPP: &str = "org.freedesktop.ModemManager1.Modem.Modem3gpp";
pub const BEARER: &str = "org.freedesktop.ModemManager1.Bearer";
pub const SIM: &str = "org.freedesktop.ModemManager1.Sim";

/// The values of `MMModemState` that matter here.
pub mod state {
    pub const FAILED: i32 = -1;
    pub const LOCKED: i32 = 2;
    pub const DISABLED: i32 = 3;
    pub const ENABLED: i32 = 6;
}

pub struct Bus {
    address: Option<String>,
    answer_time: Duration,
    alerts: Arc<Alerts>,
    /// The objects whose signals concern this radio.
    pub ours: watch::Sender<Ours>,
    open: Option<(Connection, JoinSet<()>)>,
}

#[derive(Debug, Default)]
pub struct Ours {
    pub modem: String,
    pub bearer: String,
}

/// An `a{sv}`. A value of an unexpected type counts as absent.
#[derive(Debug, Default, serde::Deserialize, Type)]
#[serde(transparent)]
pub struct Properties(HashMap<String, OwnedVariant>);

/// An object's properties, by interface.
pub type Interfaces = HashMap<String, Properties>;

impl Properties {
    pub fn get<T: TryFrom<OwnedVariant>>(&self, name: &str) -> Option<T> {
        self.0.get(name)?.try_clone().ok()?.try_into().ok()
    }

    pub fn text(&self, name: &str) -> String {
        self.get(name).unwrap_or_default()
    }

    pub fn nested(&self, name: &str) -> Self {
        Self(self.get(name).unwrap_or_default())
    }

    /// `RegistrationState`, an `MMModem3gppRegistrationState`.
    pub fn registration(&self) -> Option<Result<(), Search>> {
        Some(match self.get::<u32>("RegistrationState")? {
            1 | 5 | 9 | 10 => Ok(()),
            0 => Err(Search::Stopped),
            3 => Err(Search::Denied),
            _ => Err(Search::Searching),
        })
    }
}

impl Bus {
    pub fn new(address: Option<String>, answer_time: Duration, alerts: Arc<Alerts>) -> Self {
        Self {
            address,
            answer_time,
            alerts,
            ours: watch::Sender::default(),
            open: None,
        }
    }

    pub async fn modems(&mut self) -> Result<HashMap<OwnedObjectPath, Interfaces>, Fault> {
        let method = (
            ROOT,
            "org.freedesktop.DBus.ObjectManager",
            "GetManagedObjects",
        );
        let modems = self.call(method, &(), self.answer_time).await;
        modems.map_err(|fault| match fault {
            Fault::NoManager(_) => fault,
            _ => Fault::NoManager(fault.to_string()),
        })
    }

    pub async fn properties(&mut self, object: &str, interface: &str) -> Result<Properties, Fault> {
        let method = (object, "org.freedesktop.DBus.Properties", "GetAll");
        self.call(method, &interface, self.answer_time).await
    }

    pub async fn call<T: DeserializeOwned + Type>(
        &mut self,
        (object, interface, method): (&str, &str, &str),
        arguments: &(impl Serialize + DynamicType + Sync),
        limit: Duration,
    ) -> Result<T, Fault> {
        let call = async {
            let connection = self.connection().await?;
            let reply = connection
                .call_method(Some(SERVICE), object, Some(interface), method, arguments)
                .await?;
            reply.body().deserialize()
        };
        match timeout(limit, call).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(zbus::Error::MethodError(name, detail, _))) => {
                let detail = detail.unwrap_or_else(|| name.to_string());
                Err(match name.rsplit('.').next() {
                    Some("IncorrectPassword") => Fault::WrongPin,
                    // Its words may quote the command that it sent.
                    _ if interface == SIM => {
                        Fault::Refused(format!("ModemManager refused {method} ({name})"))
                    }
                    _ => Fault::Refused(format!("ModemManager refused {method} ({detail})")),
                })
            }
            Ok(Err(zbus::Error::FDO(error))) => Err(match *error {
                fdo::Error::ServiceUnknown(_) | fdo::Error::NameHasNoOwner(_) => {
                    Fault::NoManager("ModemManager is not running".into())
                }
                other => Fault::Refused(format!("ModemManager refused {method} ({other})")),
            }),
            Ok(Err(error)) => {
                self.open = None;
                Err(Fault::NoManager(format!(
                    "cannot reach ModemManager over D-Bus: {error}"
                )))
            }
            Err(_) => Err(Fault::Mute(format!(
                "ModemManager does not answer {method}"
            ))),
        }
    }

    async fn connection(&mut self) -> zbus::Result<Connection> {
        if let Some((connection, _)) = &self.open {
            return Ok(connection.clone());
        }
        let builder = self
            .address
            .as_deref()
            .map_or_else(Builder::system, Builder::address);
        let connection = builder.build().await?;
        let rule = MatchRule::builder()
            .msg_type(zbus::message::Type::Signal)
            .sender(SERVICE)
            .path_namespace(ROOT)
            .build()?;
        let mut signals = MessageStream::for_match_rule(rule, &connection, None).await?;
        let (alerts, ours) = (self.alerts.clone(), self.ours.subscribe());
        let mut listener = JoinSet::new();
        listener.spawn(async move {
            while let Some(Ok(signal)) = signals.next().await {
                let ours = ours.borrow();
                match is_loss(&signal, &ours) {
                    Some(true) => alerts.lost.notify_one(),
                    Some(false) => alerts.changed.notify_one(),
                    None => {}
                }
            }
        });
        self.open = Some((connection.clone(), listener));
        Ok(connection)
    }
}

/// `None` if the signal is about another modem.
fn is_loss(signal: &Message, ours: &Ours) -> Option<bool> {
    let (header, body) = (signal.header(), signal.body());
    let object = header.path()?.as_str();
    match header.member()?.as_str() {
        "InterfacesAdded" => Some(false),
        "InterfacesRemoved" => {
            let (object, gone): (OwnedObjectPath, Vec<String>) = body.deserialize().ok()?;
            (object.as_str() == ours.modem).then(|| gone.iter().any(|name| name == MODEM))
        }
        "PropertiesChanged" if object == ours.modem || object == ours.bearer => {
            let (interface, changed, _): (String, Properties, Vec<String>) =
                body.deserialize().ok()?;
            Some(match interface.as_str() {
                MODEM => changed
                    .get("State")
                    .is_some_and(|now: i32| now < state::ENABLED),
                MODEM_3GPP => matches!(changed.registration(), Some(Err(_))),
                BEARER => changed.get("Connected") == Some(false),
                _ => false,
            })
        }
        _ => None,
    }
}
