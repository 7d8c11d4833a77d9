//! The fields of TS 27.007 responses. Each function takes the text after the colon.

use std::net::IpAddr;

use crate::config::{Plmn, Slice};
use crate::radio::Signal;
use crate::radio::modem::{Bearer, Search};

/// The fields of one line, numbered from 1 as in the specification.
#[derive(Debug)]
pub struct Fields<'a>(Vec<&'a str>);

impl<'a> Fields<'a> {
    pub fn new(text: &'a str) -> Self {
        Self(split_unquoted(text, &[',']).map(str::trim).collect())
    }

    /// Without its quotes; empty if the field is absent.
    pub fn text(&self, place: usize) -> &'a str {
        self.raw(place).trim_matches('"').trim()
    }

    pub fn number(&self, place: usize) -> Option<u32> {
        self.text(place).parse().ok()
    }

    fn raw(&self, place: usize) -> &'a str {
        self.0.get(place - 1).copied().unwrap_or_default()
    }
}

/// `+C5GREG` (10.1.47), as a reply or unsolicited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registration {
    /// The level of unsolicited reporting, which only a reply has.
    pub reporting: Option<u32>,
    pub state: Result<(), Search>,
    pub nci: Option<u64>,
}

pub fn registration(text: &str) -> Option<Registration> {
    const NCI_BITS: u32 = 36;
    let fields = Fields::new(text);
    // A reply's second field is the state; an unsolicited line's is the TAC, a longer string.
    let is_reply = fields.raw(2).len() <= 2 && fields.raw(2).parse::<u8>().is_ok();
    let shift = usize::from(is_reply);
    let state = match fields.number(1 + shift)? {
        1 | 5 => Ok(()),
        0 => Err(Search::Stopped),
        3 => Err(Search::Denied),
        _ => Err(Search::Searching),
    };
    let nci = u64::from_str_radix(fields.text(3 + shift), 16).ok();
    Some(Registration {
        reporting: fields.number(1).filter(|_| is_reply),
        state,
        nci: nci.filter(|nci| nci >> NCI_BITS == 0),
    })
}

/// The networks of `+COPS=?` (7.3) that are not forbidden.
pub fn networks(text: &str) -> Vec<Plmn> {
    const FORBIDDEN: u32 = 3;
    split_unquoted(text, &['(', ')'])
        .map(Fields::new)
        .filter(|fields| fields.number(1) != Some(FORBIDDEN))
        .filter_map(|fields| fields.text(4).parse().ok())
        .collect()
}

/// The lines of `+CGCONTRDP` (10.1.23): one for each family, and more for further servers.
pub fn bearer<'a>(lines: impl IntoIterator<Item = &'a Fields<'a>>) -> Bearer {
    let mut bearer = Bearer::default();
    for fields in lines {
        let all = |place| fields.text(place).split_whitespace().filter_map(address);
        // In colon notation the mask follows after a space.
        bearer.addresses.extend(all(4).take(1));
        bearer.gateways.extend(all(5));
        bearer.dns.extend(all(6).chain(all(7)));
        bearer.pcscf.extend(all(8).chain(all(9)));
        bearer.limit_mtu(fields.text(12).parse().ok());
    }
    bearer
}

/// An address in any notation of `+CGPIAF` (8.62), less the mask that may follow it.
pub fn address(text: &str) -> Option<IpAddr> {
    let text = text.split('/').next()?;
    if text.contains(':') {
        return text.parse().ok();
    }
    let bytes: Vec<u8> = text
        .split('.')
        .map(|byte| byte.parse().ok())
        .collect::<Option<_>>()?;
    match bytes.len() {
        4 | 8 => bytes.first_chunk::<4>().copied().map(IpAddr::from),
        16 | 32 => bytes.first_chunk::<16>().copied().map(IpAddr::from),
        _ => None,
    }
}

/// An S-NSSAI (10.1.1): `sst[.sd]` in hexadecimal, less what it is mapped to.
pub fn slice(text: &str) -> Option<Slice> {
    const NO_SD: u32 = 0xFF_FFFF; // TS 23.003 28.4.2
    let mut parts = text.split(';').next()?.split('.');
    let sst = u8::from_str_radix(parts.next()?, 16).ok()?;
    let sd = parts
        .next()
        .map(|sd| u32::from_str_radix(sd, 16))
        .transpose()
        .ok()?;
    (sd <= Some(NO_SD)).then(|| Slice {
        sst,
        sd: sd.filter(|sd| *sd != NO_SD),
    })
}

/// The NR part of `+CESQ` (8.69), as the lower edge of each step, in whole decibels.
pub fn signal(text: &str) -> Signal {
    let fields = Fields::new(text);
    let level = |place| {
        fields
            .number(place)
            .filter(|level| *level <= 127)
            .map(|level| level as i16)
    };
    Signal {
        rsrq_db: level(7).map(|level| (level - 87).div_euclid(2)),
        rsrp_dbm: level(8).map(|level| level - 157),
        sinr_db: level(9).map(|level| (level - 47).div_euclid(2)),
        percent: None,
    }
}

fn split_unquoted<'a>(text: &'a str, separators: &'a [char]) -> impl Iterator<Item = &'a str> {
    let mut quoted = false;
    text.split(move |character| {
        quoted ^= character == '"';
        !quoted && separators.contains(&character)
    })
}
