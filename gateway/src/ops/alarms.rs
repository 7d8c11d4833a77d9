//! What needs a person. An alarm stands for as long as its cause does.

use std::{
    collections::BTreeMap,
    mem,
    time::{Duration, Instant, SystemTime},
};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use crate::{
    certificates::Lifetime,
    control::{ClientView, RadioView},
};

/// 2026-01-01, before the first release.
const EARLIEST_TIME: Timestamp = Timestamp::constant(1_767_225_600, 0);
/// Or a quarter of the lifetime, if that is less: a revocation list may live for a week.
const NOTICE: SignedDuration = SignedDuration::from_hours(30 * 24);
/// A radio or a client may be down this long when it starts or changes network.
const TOLERANCE: Duration = Duration::from_secs(5);
/// The words in which `mcx-client` blames the time.
const CLOCK_BLAMED: &str = "local clock";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Alarm {
    pub kind: AlarmKind,
    /// The radio, client or setting.
    pub subject: String,
    pub detail: String,
    pub since: Timestamp,
}

/// Causes come before what they cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AlarmKind {
    ClockWrong,
    CertificateExpired,
    RadioDown,
    ClientFailing,
    StateNotWritable,
    FirewallFailing,
    InterfaceFailing,
    ReloadRefused,
    CrlExpired,
    CertificateExpiring,
    CrlExpiring,
    OpsNotListening,
}

/// What is wrong at one moment.
pub struct Condition {
    kind: AlarmKind,
    subject: String,
    detail: String,
}

#[derive(Default)]
pub struct Alarms(BTreeMap<(AlarmKind, String), Standing>);

struct Standing {
    alarm: Alarm,
    first_seen: Instant,
    raised: bool,
}

impl AlarmKind {
    /// With its name in the status, the log and the metrics.
    pub const ALL: [(Self, &'static str); 12] = [
        (Self::ClockWrong, "clock-wrong"),
        (Self::CertificateExpired, "certificate-expired"),
        (Self::RadioDown, "radio-down"),
        (Self::ClientFailing, "client-failing"),
        (Self::StateNotWritable, "state-not-writable"),
        (Self::FirewallFailing, "firewall-failing"),
        (Self::InterfaceFailing, "interface-failing"),
        (Self::ReloadRefused, "reload-refused"),
        (Self::CrlExpired, "crl-expired"),
        (Self::CertificateExpiring, "certificate-expiring"),
        (Self::CrlExpiring, "crl-expiring"),
        (Self::OpsNotListening, "ops-not-listening"),
    ];

    pub fn as_str(self) -> &'static str {
        let own = Self::ALL.into_iter().find(|(kind, _)| *kind == self);
        own.map_or("", |(_, name)| name)
    }
}

impl Condition {
    pub fn new(kind: AlarmKind, subject: impl ToString, detail: String) -> Self {
        Self {
            kind,
            subject: subject.to_string(),
            detail,
        }
    }
}

impl Alarms {
    /// Takes all that is wrong now, and logs what is new and what is over.
    pub fn review(
        &mut self,
        conditions: impl IntoIterator<Item = Condition>,
        now: Instant,
        clock: Timestamp,
    ) {
        let mut before = mem::take(&mut self.0);
        for Condition {
            kind,
            subject,
            detail,
        } in conditions
        {
            let key = (kind, subject.clone());
            if self.0.contains_key(&key) {
                continue;
            }
            let (since, first_seen, was_raised) = (before.remove(&key))
                .map_or((clock, now, false), |old| {
                    (old.alarm.since, old.first_seen, old.raised)
                });
            let may_pass = matches!(kind, AlarmKind::RadioDown | AlarmKind::ClientFailing);
            let raised = !may_pass || now - first_seen >= TOLERANCE;
            if raised && !was_raised {
                warn!(alarm = kind.as_str(), subject, detail, "alarm raised");
            }
            let alarm = Alarm {
                kind,
                subject,
                detail,
                since,
            };
            let standing = Standing {
                alarm,
                first_seen,
                raised,
            };
            self.0.insert(key, standing);
        }
        for ((kind, subject), _) in before.into_iter().filter(|(_, old)| old.raised) {
            info!(alarm = kind.as_str(), subject, "alarm cleared");
        }
    }

    pub fn raised(&self) -> Vec<Alarm> {
        let raised = self.0.values().filter(|standing| standing.raised);
        raised.map(|standing| standing.alarm.clone()).collect()
    }
}

/// The wall clock, however wrong.
pub fn clock() -> Timestamp {
    SystemTime::now().try_into().unwrap_or_default()
}

/// A wrong clock, and what has expired or soon will.
pub fn of_time(lifetimes: &[Lifetime], clients: &[ClientView], clock: Timestamp) -> Vec<Condition> {
    let wrong_clock = evidence_against(clock, lifetimes, clients).map(|evidence| {
        let detail = format!("it says {clock:.0}, but {evidence}; set it, and service follows");
        Condition::new(AlarmKind::ClockWrong, "clock", detail)
    });
    let expiries = lifetimes.iter().filter_map(|it| expiry(it, clock));
    wrong_clock.into_iter().chain(expiries).collect()
}

/// With no radio up, the clients have nothing to add.
pub fn of_service(radios: &[RadioView], clients: &[ClientView]) -> Vec<Condition> {
    let down = radios.iter().filter(|radio| !radio.up).map(|radio| {
        let detail = radio.problem.clone().unwrap_or_default();
        Condition::new(AlarmKind::RadioDown, &radio.name, detail)
    });
    let covered = radios.iter().any(|radio| radio.up);
    let failing = clients.iter().filter(|_| covered).filter_map(|client| {
        let subject = format!("{} in {}", client.mc_id, client.domain);
        let detail = client.problem.clone()?;
        Some(Condition::new(AlarmKind::ClientFailing, subject, detail))
    });
    down.chain(failing).collect()
}

fn evidence_against(
    clock: Timestamp,
    lifetimes: &[Lifetime],
    clients: &[ClientView],
) -> Option<String> {
    if clock < EARLIEST_TIME {
        return Some("this software was written after that".into());
    }
    // An authority may well be installed before its time.
    let in_use = |it: &&Lifetime| it.revocation_list || it.setting == "api.certificate";
    let early = (lifetimes.iter().filter(in_use)).find(|it| clock < it.not_before);
    let early = early.map(|it| format!("{} is valid only from {}", it.setting, it.not_before));
    early.or_else(|| {
        let mut problems = clients.iter().filter_map(|client| client.problem.as_ref());
        let problem = problems.find(|problem| problem.contains(CLOCK_BLAMED))?;
        Some(format!("a server disagrees ({problem})"))
    })
}

fn expiry(lifetime: &Lifetime, clock: Timestamp) -> Option<Condition> {
    let (subject, end) = (&lifetime.subject, lifetime.not_after);
    let notice = NOTICE.min(end.duration_since(lifetime.not_before) / 4);
    if end.duration_since(clock) > notice {
        return None;
    }
    let (kind, news) = match (lifetime.revocation_list, clock > end) {
        (false, false) => (AlarmKind::CertificateExpiring, "expires"),
        (false, true) => (AlarmKind::CertificateExpired, "expired"),
        (true, false) => (AlarmKind::CrlExpiring, "has a new revocation list due"),
        (true, true) => (AlarmKind::CrlExpired, "had a new revocation list due"),
    };
    let detail = format!("{subject} {news} at {end}, and the clock says {clock:.0}; renew it");
    Some(Condition::new(kind, &lifetime.setting, detail))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notice_is_thirty_days_or_a_quarter_of_a_short_life() {
        let day = |number: i64| EARLIEST_TIME + SignedDuration::from_hours(24 * number);
        let kinds = |revocation_list, life: i64, days: [i64; 4]| {
            let lifetime = [Lifetime {
                setting: "api.certificate".into(),
                subject: "CN=test".into(),
                revocation_list,
                not_before: day(1),
                not_after: day(1 + life),
            }];
            days.map(|today| {
                let conditions = of_time(&lifetime, &[], day(today));
                conditions.first().map_or("", |it| it.kind.as_str())
            })
        };
        assert_eq!(
            kinds(false, 365, [0, 335, 336, 367]),
            [
                "clock-wrong",
                "",
                "certificate-expiring",
                "certificate-expired"
            ]
        );
        assert_eq!(
            kinds(true, 8, [1, 6, 7, 10]),
            ["", "", "crl-expiring", "crl-expired"]
        );
    }

    #[test]
    fn a_radio_that_is_down_for_a_moment_raises_nothing() {
        let (mut alarms, start) = (Alarms::default(), Instant::now());
        let raised = [
            (0, true),
            (4, true),
            (5, false),
            (6, true),
            (11, true),
            (12, false),
        ]
        .map(|(second, down)| {
            let condition = down.then(|| Condition::new(AlarmKind::RadioDown, "r", "".into()));
            alarms.review(
                condition,
                start + Duration::from_secs(second),
                EARLIEST_TIME,
            );
            alarms.raised().len()
        });
        assert_eq!(raised, [0, 0, 0, 0, 1, 0]);
    }

    #[test]
    fn each_kind_has_one_name_and_is_in_the_manual() {
        let manual = include_str!("../../../docs/operations.md");
        for (kind, name) in AlarmKind::ALL {
            assert_eq!(serde_json::to_value(kind).unwrap(), name);
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
