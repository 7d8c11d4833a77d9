//! The commands that are of use both alone and beside ModemManager.

use super::CID;
use super::parse::{self, Fields, Registration};
use super::port::{Port, refused};
use crate::config::{self, IpType, Slice};
use crate::radio::Signal;
use crate::radio::modem::{Bearer, Fault};

// Fields of +CGDCONT (TS 27.007 10.1.1). The IM CN signalling flag, 10, is left off: it would
// declare the session to be for signalling only, and this one carries the media too.
const PCSCF_DISCOVERY: usize = 9;
const MTU_DISCOVERY: usize = 13;
const SLICE: usize = 18;

impl Port {
    pub async fn registration(&mut self) -> Result<Registration, Fault> {
        const COMMAND: &str = "AT+C5GREG?";
        let line = self.read(COMMAND).await?.map_err(refused(COMMAND))?;
        parse::registration(&line)
            .ok_or_else(|| Fault::Refused(format!("cannot read +C5GREG: {line:?}")))
    }

    pub async fn signal(&mut self) -> Result<Signal, Fault> {
        let lines = self.ask("AT+CESQ").await?.unwrap_or_default();
        Ok(lines
            .first()
            .map(|line| parse::signal(line))
            .unwrap_or_default())
    }

    /// Defines the gateway's context.
    pub async fn define(&mut self, config: &config::Modem) -> Result<(), Fault> {
        let mut fields = vec![String::new(); MTU_DISCOVERY];
        fields[0] = CID.to_string();
        fields[1] = format!("\"{}\"", pdp_type(config.ip_type));
        fields[2] = format!("\"{}\"", config.dnn);
        fields[PCSCF_DISCOVERY - 1] = "1".into();
        fields[MTU_DISCOVERY - 1] = "1".into();
        if let Some(slice) = config.slice {
            fields.resize(SLICE - 1, String::new());
            fields.push(format!("\"{}\"", slice_text(slice)));
        }
        let command = |fields: &[String]| format!("AT+CGDCONT={}", fields.join(","));
        let mut reply = self.ask(&command(&fields)).await?;
        // Discovery can be done without; a slice cannot.
        if reply.is_err() && config.slice.is_none() {
            reply = self.ask(&command(&fields[..3])).await?;
        }
        reply.map(drop).map_err(refused("AT+CGDCONT"))
    }

    /// Whether the gateway's context is defined as configured.
    pub async fn is_defined(&mut self, config: &config::Modem) -> Result<bool, Fault> {
        let lines = self.ask("AT+CGDCONT?").await?.unwrap_or_default();
        let slice = config
            .slice
            .and_then(|slice| parse::slice(&slice_text(slice)));
        Ok(lines.iter().map(|line| Fields::new(line)).any(|fields| {
            fields.number(1) == Some(CID)
                && fields
                    .text(2)
                    .eq_ignore_ascii_case(pdp_type(config.ip_type))
                && fields.text(3).eq_ignore_ascii_case(&config.dnn)
                && (slice.is_none() || parse::slice(fields.text(SLICE)) == slice)
        }))
    }

    /// What the network gave an active context, and the DNN that it names.
    pub async fn bearer(&mut self, cid: u32) -> Result<(Bearer, String), Fault> {
        let command = format!("AT+CGCONTRDP={cid}");
        let lines = self.ask(&command).await?.map_err(refused(&command))?;
        let lines: Vec<_> = lines
            .iter()
            .map(|line| Fields::new(line))
            .filter(|fields| fields.number(1) == Some(cid))
            .collect();
        let dnn = lines.first().map(|fields| fields.text(3).to_owned());
        Ok((parse::bearer(&lines), dnn.unwrap_or_default()))
    }

    pub async fn reset(&mut self) -> Result<(), Fault> {
        const COMMAND: &str = "AT+CFUN=1,1";
        self.ask(COMMAND).await?.map(drop).map_err(refused(COMMAND))
    }
}

/// The network may add its operator identifier to the name (TS 23.003 9.1).
pub fn is_dnn(reported: &str, configured: &str) -> bool {
    let reported = reported.to_ascii_lowercase();
    let rest = reported.strip_prefix(&configured.to_ascii_lowercase());
    reported.is_empty() || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(".mnc"))
}

fn pdp_type(ip_type: IpType) -> &'static str {
    match ip_type {
        IpType::Ipv4 => "IP",
        IpType::Ipv6 => "IPV6",
        IpType::Ipv4v6 => "IPV4V6",
    }
}

fn slice_text(Slice { sst, sd }: Slice) -> String {
    match sd {
        Some(sd) => format!("{sst:02X}.{sd:06X}"),
        None => format!("{sst:02X}"),
    }
}
