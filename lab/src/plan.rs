//! The address plan: who is where, and under which name.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::gnss::Point;

pub const ECHO_PORTS: [u16; 2] = [7913, 7914];
pub const API_PORT: u16 = 8443;

/// The train's gateway.
pub const GATEWAY: &str = "gateway";
/// The train's satellite receiver.
pub const GNSS: &str = "gnss";
/// The tight-coupled application, and its SIP user.
pub const CAB_RADIO: &str = "cab-radio";
pub const TRAIN_LAN: Subnet = Subnet::new([1, 0], [0, 1]);
/// The alias of the train's ETCS, by which the trackside calls it.
pub const ETCS_ALIAS: &str = "id00abcd.ty02.cc00c.ertms";
pub const ATO_ALIAS: &str = "id00abcd.ty09.cc00c.ertms";
/// MC users of the home domain that no application is configured with.
pub const DRIVERS: [&str; 2] = ["driver-1", "driver-2"];

pub const HOME: Domain = Domain {
    name: "home",
    sip_domain: "home.example",
    plmn: "001-01",
    number: 10,
};
pub const ABROAD: Domain = Domain {
    name: "abroad",
    sip_domain: "abroad.example",
    plmn: "001-02",
    number: 20,
};
pub const DOMAINS: [Domain; 2] = [HOME, ABROAD];

/// The border runs along this parallel, with home to its north.
pub const BORDER_LATITUDE: f64 = 47.0;

pub const APPS: [App; 5] = [
    App::new("etcs", "etcs", 10, &["etcs-1", "etcs-2"]),
    App::new("ato", "ato", 20, &["ato-1", "ato-2"]),
    App::new("tcms", "tcms", 30, &["tcms-1"]),
    App::new(CAB_RADIO, "voice", 40, &[]),
    App::new("legacy", "tcms", 50, &["legacy-1"]),
];
/// Where the `legacy` host finds `tcms-ground`.
pub const LEGACY_REMOTE: Addresses = Subnet::new([0x200, 0], [200, 0]).host(1);

pub const TRACKSIDE_A: Trackside = Trackside {
    name: "trackside-a",
    domain: HOME,
    lan: Subnet::new([0xa, 0], [1, 0]),
};
pub const TRACKSIDE_B: Trackside = Trackside {
    name: "trackside-b",
    domain: ABROAD,
    lan: Subnet::new([0xb, 0], [2, 0]),
};
pub const TRACKSIDES: [Trackside; 2] = [TRACKSIDE_A, TRACKSIDE_B];

pub const REMOTES: [Remote; 5] = [
    Remote {
        name: "rbc-a",
        category: "etcs",
        alias: Some("id031123.ty01.cc00c.ertms"),
        trackside: TRACKSIDE_A,
        number: 10,
    },
    Remote {
        name: "rbc-b",
        category: "etcs",
        alias: Some("id035001.ty01.cc00d.ertms"),
        trackside: TRACKSIDE_B,
        number: 10,
    },
    Remote {
        name: "ato-ts",
        category: "ato",
        alias: Some("id030001.ty08.cc00c.ertms"),
        trackside: TRACKSIDE_A,
        number: 20,
    },
    TCMS_GROUND,
    PKI,
];
pub const TCMS_GROUND: Remote = Remote {
    name: "tcms-ground",
    category: "tcms",
    alias: None,
    trackside: TRACKSIDE_A,
    number: 30,
};
pub const PKI: Remote = Remote {
    name: "pki",
    category: "tcms",
    alias: None,
    trackside: TRACKSIDE_A,
    number: 40,
};
/// The network behind the remote `pki`.
pub const PKI_NETWORK: Subnet = Subnet::new([0x99, 0], [99, 0]);
pub const PKI_DNS: Addresses = PKI_NETWORK.host(53);
pub const PKI_SERVER: Addresses = PKI_NETWORK.host(10);
pub const PKI_SERVER_NAME: &str = "ca.pki.example";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    V6,
    V4,
}

pub const FAMILIES: [Family; 2] = [Family::V6, Family::V4];

/// `fd00:A:B::/64` together with `10.C.D.0/24`.
#[derive(Clone, Copy, PartialEq)]
pub struct Subnet {
    v6: [u16; 2],
    v4: [u8; 2],
}

/// One host's place in a [`Subnet`].
#[derive(Clone, Copy, PartialEq)]
pub struct Addresses {
    pub v6: Ipv6Addr,
    pub v4: Ipv4Addr,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Domain {
    pub name: &'static str,
    pub sip_domain: &'static str,
    pub plmn: &'static str,
    number: u8,
}

/// An application host on the train.
#[derive(Clone, Copy)]
pub struct App {
    pub name: &'static str,
    pub category: &'static str,
    pub addresses: Addresses,
    pub users: &'static [&'static str],
}

#[derive(Clone, Copy, PartialEq)]
pub struct Trackside {
    pub name: &'static str,
    pub domain: Domain,
    pub lan: Subnet,
}

/// An application host behind a trackside gateway. Its MC user has its name.
#[derive(Clone, Copy, PartialEq)]
pub struct Remote {
    pub name: &'static str,
    pub category: &'static str,
    pub alias: Option<&'static str>,
    pub trackside: Trackside,
    number: u8,
}

/// A radio of the train, by its number.
#[derive(Clone, Copy)]
pub struct Radio(pub u8);

impl Subnet {
    const fn new(v6: [u16; 2], v4: [u8; 2]) -> Self {
        Self { v6, v4 }
    }

    pub const fn host(self, number: u8) -> Addresses {
        Addresses {
            v6: Ipv6Addr::new(0xfd00, self.v6[0], self.v6[1], 0, 0, 0, 0, reads_as(number)),
            v4: Ipv4Addr::new(10, self.v4[0], self.v4[1], number),
        }
    }

    pub const fn router(self) -> Addresses {
        self.host(1)
    }

    pub fn prefixes(self) -> [String; 2] {
        self.host(0).with_lengths()
    }
}

impl Addresses {
    pub fn of(self, family: Family) -> IpAddr {
        match family {
            Family::V6 => self.v6.into(),
            Family::V4 => self.v4.into(),
        }
    }

    /// IPv6 first, as in every pair here.
    pub fn both(self) -> [IpAddr; 2] {
        FAMILIES.map(|family| self.of(family))
    }

    pub fn with_lengths(self) -> [String; 2] {
        [format!("{}/64", self.v6), format!("{}/24", self.v4)]
    }
}

impl Domain {
    pub fn partner(self) -> Self {
        if self == HOME { ABROAD } else { HOME }
    }

    pub fn core(self) -> Subnet {
        self.subnet(0)
    }

    /// The SIP core, the MCData server, the IdMS and DNS.
    pub fn server(self) -> Addresses {
        self.core().host(2)
    }

    pub fn networks(self) -> [String; 2] {
        let base = self.core().host(0);
        [format!("{}/48", base.v6), format!("{}/16", base.v4)]
    }

    /// A ring, one degree deep from the border.
    pub fn area(self) -> [Point; 5] {
        let (near, far) = (BORDER_LATITUDE, self.inland(1.0));
        [
            [7.0, near],
            [9.0, near],
            [9.0, far],
            [7.0, far],
            [7.0, near],
        ]
    }

    /// Where a train stands that starts here: 222 m from the border.
    pub fn station(self) -> Point {
        [8.0, self.inland(0.002)]
    }

    /// The latitude that lies so many degrees from the border.
    pub fn inland(self, degrees: f64) -> f64 {
        BORDER_LATITUDE + if self == HOME { degrees } else { -degrees }
    }

    pub fn sip_host(self) -> String {
        format!("sip.{}", self.sip_domain)
    }

    pub fn idms_host(self) -> String {
        format!("idms.{}", self.sip_domain)
    }

    pub fn issuer(self) -> String {
        format!("https://{}", self.idms_host())
    }

    fn subnet(self, third: u8) -> Subnet {
        let v6 = [reads_as(self.number), reads_as(third)];
        Subnet::new(v6, [self.number, third])
    }
}

impl App {
    const fn new(
        name: &'static str,
        category: &'static str,
        number: u8,
        users: &'static [&'static str],
    ) -> Self {
        Self {
            name,
            category,
            addresses: TRAIN_LAN.host(number),
            users,
        }
    }
}

impl Trackside {
    pub fn wan(self) -> Subnet {
        self.domain.subnet(1)
    }

    pub fn remotes(self) -> impl Iterator<Item = Remote> {
        REMOTES.into_iter().filter(move |r| r.trackside == self)
    }
}

impl Remote {
    pub fn addresses(self) -> Addresses {
        self.trackside.lan.host(self.number)
    }

    /// What an application on the train calls it.
    pub fn remote_id(self) -> &'static str {
        self.alias.unwrap_or(self.name)
    }

    /// One that is called by alias holds it on both sides of the border (FIS 2.1.2.1.15).
    pub fn domains(self) -> Vec<Domain> {
        let own = self.trackside.domain;
        match self.alias {
            Some(_) => vec![own, own.partner()],
            None => vec![own],
        }
    }
}

impl Radio {
    pub fn name(self) -> String {
        format!("radio{}", self.0)
    }

    pub fn interface(self) -> String {
        format!("wwan{}", self.0)
    }

    /// Between the module and the backbone.
    pub fn transit(self) -> Subnet {
        Subnet::new([0xf, self.0.into()], [255, self.0])
    }

    /// Where its addresses come from while it is attached to `domain`.
    pub fn pool(self, domain: Domain) -> Subnet {
        domain.subnet(100 + self.0)
    }
}

pub fn spare_user(number: usize) -> String {
    format!("spare-{number}")
}

pub fn static_id(host: &str) -> String {
    format!("{host}-1")
}

pub fn certificate_name(host: &str) -> String {
    format!("{host}.lab.example")
}

/// The group whose hexadecimal digits are the decimal ones of `number`, so that `::10` and `.10`
/// are the same host.
const fn reads_as(number: u8) -> u16 {
    let number = number as u16;
    number / 100 * 0x100 + number / 10 % 10 * 0x10 + number % 10
}
