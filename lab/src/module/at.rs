//! AT command lines (ITU-T V.250, TS 27.007) and their answers.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::modem::{ACCESS_TECHNOLOGY, Context, Error, Modem, PIN_ATTEMPTS, Selection, Sim};
use super::spec::host;

const CONTEXT_IDS: RangeInclusive<u8> = 1..=15;
const IP_TYPES: [&str; 3] = ["IP", "IPV6", "IPV4V6"];
const MAX_COUNTED_COMMANDS: usize = 256;
/// Places in `+CGDCONT`, the cid being 0 (clause 10.1.1).
const PCSCF_DISCOVERY: usize = 8;
const MTU_DISCOVERY: usize = 12;

/// The settings that each AT port has for itself.
#[derive(Default)]
pub(super) struct Terminal {
    is_echo_off: bool,
    error_style: u8,
    /// Set by `+CFUN=1,1`, for the port to act on once it has answered.
    pub wants_reset: bool,
}

type Lines = Result<Vec<String>, Error>;

struct Parameters<'a>(Vec<&'a str>);

impl Terminal {
    /// All that the port sends in answer to one line.
    pub fn answer(&mut self, modem: &mut Modem, line: &str) -> String {
        let mut output = String::new();
        if !self.is_echo_off || modem.conditions.keep_echo {
            output = format!("{line}\r");
        }
        // V.250 clause 5.2.1: what comes before the prefix is ignored.
        let Some(start) = line.to_ascii_uppercase().find("AT") else {
            return output;
        };
        let mut replies = Vec::new();
        let outcome = split_unquoted(&line[start + 2..], ';')
            .into_iter()
            .try_for_each(|command| {
                replies.push(self.execute(modem, command)?.join("\r\n"));
                Ok(())
            });
        if modem.conditions.interleave && modem.reporting.registration > 0 {
            let mut fields = modem.registration();
            fields.truncate(4);
            let report = format!("+C5GREG: {}", fields.join(","));
            replies.insert(0, report.clone());
            replies.push(report);
        }
        replies.push(match (outcome, self.error_style) {
            (Ok(()), _) => "OK".into(),
            (Err(Error::UnknownCommand), _) | (Err(_), 0) => "ERROR".into(),
            (Err(error), 1) => format!("+CME ERROR: {}", error as i16),
            (Err(error), _) => format!("+CME ERROR: {}", error.text()),
        });
        output.extend(
            replies
                .iter()
                .filter(|reply| !reply.is_empty())
                .map(|reply| framed(reply)),
        );
        output
    }

    fn execute(&mut self, modem: &mut Modem, command: &str) -> Lines {
        let name_length = match command.find('=') {
            Some(equals) if !command.ends_with("=?") => equals + 1,
            _ => command.len(),
        };
        let (name, parameters) = command.split_at(name_length);
        let name = name.replace(' ', "").to_ascii_uppercase();
        let parameters = Parameters(split_unquoted(parameters, ','));
        let seen = &mut modem.counters.commands;
        if seen.len() < MAX_COUNTED_COMMANDS || seen.contains_key(&name) {
            *seen.entry(name.clone()).or_default() += 1;
        }
        if let Some(text) = fixed_reply(&name) {
            return Ok(vec![text.into()]);
        }
        match name.as_str() {
            "" | "V1" | "X4" | "&C1" | "+CSCS=" => {}
            "E" | "E0" => self.is_echo_off = true,
            "E1" => self.is_echo_off = false,
            "Z" => *self = Self::default(),
            "+CMEE=" => self.error_style = parameters.number(0, 0..=2)?,
            "+CFUN=" => match (parameters.number(0, 0..=4)?, parameters.text(1)) {
                (1, "1") => self.wants_reset = true,
                (level @ (0 | 1 | 4), "" | "0") => modem.set_functionality(level),
                _ => return Err(Error::IncorrectParameters),
            },
            "+CPIN=" => modem.enter_pin(parameters.string(0)?)?,
            "+COPS=" => select_operator(modem, &parameters)?,
            "+C5GREG=" => modem.set_registration_reporting(parameters.number(0, 0..=2)?),
            "+CGEREP=" => modem.reporting.packet_events = parameters.number(0, 0..=2)?,
            "+CGDCONT=" => define_context(modem, &parameters)?,
            "+CGACT=" => set_activation(modem, &parameters)?,
            "+CGCONTRDP" | "+CGCONTRDP=" => return Ok(bearer_settings(modem, parameters.text(0))),
            _ => return query(modem, &name),
        }
        Ok(Vec::new())
    }
}

/// Whether the line makes the module search the air, which is slow.
pub(super) fn is_network_search(line: &str) -> bool {
    let line = line.to_ascii_uppercase();
    line.contains("+COPS=") && !line.contains("+COPS=3")
}

pub(super) fn framed(text: &str) -> String {
    format!("\r\n{text}\r\n")
}

fn fixed_reply(name: &str) -> Option<&'static str> {
    Some(match name {
        "+CGMI" => "frmcs-lab",
        "I" | "+CGMM" => "Emulated 5G module",
        "+CGMR" => env!("CARGO_PKG_VERSION"),
        "+CGSN" => "001000000000008",
        "+GCAP" => "+GCAP: +CGSM",
        "+WS46=?" => "+WS46: (36)",
        "+WS46?" => "+WS46: 36",
        "+CSCS=?" => "+CSCS: (\"IRA\")",
        "+CSCS?" => "+CSCS: \"IRA\"",
        "+CGDCONT=?" => {
            "+CGDCONT: (1-15),\"IP\",,,(0),(0)\r\n\
             +CGDCONT: (1-15),\"IPV6\",,,(0),(0)\r\n\
             +CGDCONT: (1-15),\"IPV4V6\",,,(0),(0)"
        }
        _ => return None,
    })
}

fn query(modem: &Modem, name: &str) -> Lines {
    let is_registered = modem.registered.is_some();
    let values = match name {
        "+CFUN?" => vec![modem.functionality.to_string()],
        "+CPIN?" if modem.sim() == Sim::Absent => return Err(Error::NoSim),
        "+CPIN?" => vec![modem.sim().code().into()],
        "+CPINR" | "+CPINR=" => vec![format!("\"SIM PIN\",{},{PIN_ATTEMPTS}", modem.pin_attempts)],
        "+CIMI" => {
            modem.require_sim()?;
            let home = modem.networks.first().ok_or(Error::NoSim)?;
            return Ok(vec![format!("{:0<14}1", home.numeric())]);
        }
        "+COPS?" => vec![current_operator(modem)],
        "+COPS=?" => vec![scan(modem)?],
        "+C5GREG?" => {
            vec![format!(
                "{},{}",
                modem.reporting.registration,
                modem.registration().join(",")
            )]
        }
        "+CGATT?" => vec![u8::from(is_registered).to_string()],
        "+CSQ" if is_registered => vec!["20,99".into()],
        "+CSQ" => vec!["99,99".into()],
        "+CESQ" if is_registered => vec!["99,99,255,255,255,255,65,72,87".into()],
        "+CESQ" => vec!["99,99,255,255,255,255,255,255,255".into()],
        "+CGDCONT?" => modem
            .contexts
            .values()
            .map(|fields| fields.join(","))
            .collect(),
        "+CGACT?" => {
            let state = |cid: &u8| format!("{cid},{}", u8::from(is_active(modem, *cid)));
            modem.contexts.keys().map(state).collect()
        }
        _ => return Err(Error::UnknownCommand),
    };
    let name = name.trim_end_matches(['=', '?']);
    Ok(values
        .iter()
        .map(|value| format!("{name}: {value}"))
        .collect())
}

fn select_operator(modem: &mut Modem, parameters: &Parameters<'_>) -> Result<(), Error> {
    let selection = match parameters.number(0, 0..=4)? {
        0 => return modem.select(Selection::Automatic, None),
        2 => return modem.select(Selection::Deregistered, None),
        3 => {
            modem.reporting.operator_format = parameters.number(1, 0..=2)?;
            return Ok(());
        }
        1 => Selection::Manual,
        _ => Selection::ManualThenAutomatic,
    };
    modem.reporting.operator_format = parameters.number(1, 2..=2)?;
    modem.select(selection, Some(parameters.string(2)?))
}

fn current_operator(modem: &Modem) -> String {
    let (mode, format) = (modem.selection as u8, modem.reporting.operator_format);
    let Some(network) = modem.registered.map(|network| &modem.networks[network]) else {
        return mode.to_string();
    };
    let operator = if format == 2 {
        network.numeric()
    } else {
        network.name.clone()
    };
    format!("{mode},{format},\"{operator}\",{ACCESS_TECHNOLOGY}")
}

fn scan(modem: &Modem) -> Result<String, Error> {
    modem.require_sim()?;
    if modem.functionality != 1 {
        return Err(Error::NotAllowed);
    }
    let in_range = modem
        .networks
        .iter()
        .enumerate()
        .filter(|(index, _)| modem.is_in_range(*index));
    let entries = in_range.map(|(index, network)| {
        let status = if modem.registered == Some(index) {
            2
        } else {
            1
        };
        let (name, plmn) = (&network.name, network.numeric());
        format!("({status},\"{name}\",\"{name}\",\"{plmn}\",{ACCESS_TECHNOLOGY})")
    });
    Ok(entries.collect::<Vec<_>>().join(",") + ",,(0-4),(0-2)")
}

fn define_context(modem: &mut Modem, parameters: &Parameters<'_>) -> Result<(), Error> {
    let cid = parameters.number(0, CONTEXT_IDS)?;
    if is_active(modem, cid) {
        return Err(Error::NotAllowed);
    }
    if parameters.0.len() == 1 {
        modem.contexts.remove(&cid);
        return Ok(());
    }
    if !IP_TYPES.contains(&parameters.string(1)?) {
        return Err(Error::IncorrectParameters);
    }
    let mut context: Context = parameters.0.iter().map(|&field| field.into()).collect();
    // The read command always has the DNN, the address and both kinds of compression.
    context.resize(context.len().max(6), String::new());
    for (field, default) in context[2..].iter_mut().zip(["\"\"", "\"\"", "0", "0"]) {
        if field.is_empty() {
            *field = default.into();
        }
    }
    modem.contexts.insert(cid, context);
    Ok(())
}

fn set_activation(modem: &mut Modem, parameters: &Parameters<'_>) -> Result<(), Error> {
    let cid = parameters.number(1, CONTEXT_IDS)?;
    if parameters.number(0, 0..=1)? == 1 {
        return modem.activate(cid);
    }
    if is_active(modem, cid) {
        modem.deactivate();
    }
    Ok(())
}

fn is_active(modem: &Modem, cid: u8) -> bool {
    modem
        .bearer
        .as_ref()
        .is_some_and(|bearer| bearer.cid == cid)
}

/// Clause 10.1.23. The P-CSCF and the MTU come only if the context asks for them.
fn bearer_settings(modem: &Modem, cid: &str) -> Vec<String> {
    let is_meant = |own: u8| cid.is_empty() || cid.parse() == Ok(own);
    let Some(bearer) = modem.bearer.as_ref().filter(|bearer| is_meant(bearer.cid)) else {
        return Vec::new();
    };
    let (conditions, network) = (&modem.conditions, &modem.networks[bearer.network]);
    let context = &modem.contexts[&bearer.cid];
    let asks_for = |place: usize| context.get(place).is_some_and(|value| value == "1");
    let has_pcscf = asks_for(PCSCF_DISCOVERY) && !conditions.no_pcscf;
    let written = |address: IpAddr| match address {
        IpAddr::V6(v6) if conditions.dotted_ipv6 => v6.octets().map(|n| n.to_string()).join("."),
        _ => address.to_string(),
    };
    let lines = bearer.leases.iter().map(|(pool, lease)| {
        let address = lease.on_train;
        let subnet = IpNet::new_assert(address, pool.prefix_len());
        let servers = |all: &[IpAddr]| {
            let mut of_family = all
                .iter()
                .filter(|server| server.is_ipv6() == address.is_ipv6());
            [of_family.next(), of_family.next()].map(|server| server.copied().map(written))
        };
        let own = match address.is_ipv6() && !conditions.dotted_ipv6 {
            true => subnet.to_string(),
            false => format!("{}.{}", written(address), written(subnet.netmask())),
        };
        let gateway = (!conditions.sparse_settings).then(|| written(host(&subnet, 1)));
        let pcscf = servers(if has_pcscf { &network.pcscf } else { &[] });
        let addresses = [[Some(own), gateway], servers(&network.dns), pcscf].concat();
        let mut fields = vec![bearer.cid.to_string(), "5".into(), context[2].clone()];
        fields.extend(
            addresses
                .into_iter()
                .map(|a| format!("\"{}\"", a.unwrap_or_default())),
        );
        if asks_for(MTU_DISCOVERY) {
            fields.extend([0, 0, conditions.mtu].map(|number| number.to_string()));
        }
        let comma = if conditions.sparse_settings {
            ", "
        } else {
            ","
        };
        format!("+CGCONTRDP: {}", fields.join(comma))
    });
    lines.collect()
}

impl Parameters<'_> {
    fn text(&self, place: usize) -> &str {
        self.0.get(place).copied().unwrap_or_default()
    }

    fn number(&self, place: usize, allowed: RangeInclusive<u8>) -> Result<u8, Error> {
        let number = self.text(place).parse().ok();
        number
            .filter(|number| allowed.contains(number))
            .ok_or(Error::IncorrectParameters)
    }

    fn string(&self, place: usize) -> Result<&str, Error> {
        let opened = self.text(place).strip_prefix('"');
        opened
            .and_then(|rest| rest.strip_suffix('"'))
            .ok_or(Error::IncorrectParameters)
    }
}

fn split_unquoted(text: &str, separator: char) -> Vec<&str> {
    let mut is_quoted = false;
    let parts = text.split(|character| {
        is_quoted ^= character == '"';
        character == separator && !is_quoted
    });
    parts.map(str::trim).collect()
}
