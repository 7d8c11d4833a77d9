//! The train's radio modules and the coverage around them, and the trackside's fixed link.

use std::{
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

use super::{End, Sim, Step, TRAIN, plmn_of};
use crate::{
    config::{self, Plmn, PlmnChoice, RadioName},
    control::Input,
    radio::{Link, RadioStatus},
};

/// How long a module takes to find a network and get a bearer.
const ATTACH: Duration = Duration::from_secs(1);

pub struct Radio {
    name: RadioName,
    choice: Option<PlmnChoice>,
    status: RadioStatus,
    broken: bool,
    /// Nothing passes, whether or not that has been noticed.
    silent: bool,
    last_network: Option<Plmn>,
    attempt: u64,
}

impl Radio {
    pub fn new(config: &config::Radio) -> Self {
        Self {
            name: config.name.clone(),
            choice: config.modem().map(|modem| modem.plmn),
            status: RadioStatus::default(),
            broken: false,
            silent: false,
            last_network: None,
            attempt: 0,
        }
    }
}

impl Sim {
    /// The domain whose network each of the train's radios is on.
    pub fn networks(&self) -> Vec<&'static str> {
        let name = |radio: &Radio| {
            let mut domains = super::DOMAINS.into_iter();
            domains.find(|domain| radio.status.plmn == Some(plmn_of(domain)))
        };
        let radios = self.train().radios.iter();
        radios.map(|radio| name(radio).unwrap_or("-")).collect()
    }

    /// A radio that loses its network takes another, if there is one.
    pub fn set_coverage(&mut self, domains: &[&'static str]) {
        self.coverage = domains.to_vec();
        for index in 0..self.train().radios.len() {
            let plmn = self.train().radios[index].status.plmn;
            if !plmn.is_some_and(|plmn| self.covers(plmn)) {
                self.search(index);
            }
        }
    }

    /// The module fails, and says so.
    pub fn break_radio(&mut self, index: usize) {
        self.radio(index).broken = true;
        self.search(index);
    }

    /// Nothing passes any more, and the module says nothing.
    pub fn silence_radio(&mut self, index: usize) {
        self.radio(index).silent = true;
        let delay = self.train().config.timers.radio_silence;
        self.after(delay, Step::NoticeSilence(index));
    }

    pub fn repair_radio(&mut self, index: usize) {
        self.radio(index).silent = false;
        if std::mem::take(&mut self.radio(index).broken) {
            self.search(index);
        }
        self.notice_silence(index);
    }

    /// Gives a gateway's first link a new address.
    pub fn renumber(&mut self, end: End) {
        self.gateways[end].radios[0].status.link = Some(self.new_link(0));
        self.report(end, 0);
    }

    /// The gateway that packets to and from `address` reach.
    pub(super) fn owner_of(&self, address: IpAddr) -> Option<End> {
        let has_it = |radio: &Radio| {
            let link = radio.status.link.as_ref();
            !radio.silent && link.is_some_and(|link| link.addresses[0] == address)
        };
        (self.gateways.iter()).position(|gateway| gateway.radios.iter().any(has_it))
    }

    pub(super) fn start_radios(&mut self, end: End) {
        if end != TRAIN {
            return self.renumber(end);
        }
        for index in 0..self.train().radios.len() {
            let name = self.radio(index).name.clone();
            match self.train().control.initial_plmn(&name) {
                Some(plmn) => self.select(&name, plmn),
                None => self.search(index),
            }
        }
    }

    pub(super) fn select(&mut self, name: &RadioName, plmn: Plmn) {
        let mut radios = self.train().radios.iter();
        let index = radios.position(|radio| radio.name == *name).unwrap();
        let radio = self.radio(index);
        assert_eq!(radio.choice, Some(PlmnChoice::FollowDomain));
        radio.status.asked = Some(plmn);
        if radio.status.plmn == Some(plmn) {
            return self.report(TRAIN, index);
        }
        radio.status.selecting = true;
        self.search(index);
    }

    pub(super) fn attach(&mut self, index: usize, attempt: u64) {
        let radio = &self.train().radios[index];
        if radio.attempt != attempt || radio.broken {
            return;
        }
        let any = self.coverage.iter().map(|domain| plmn_of(domain));
        let found = match radio.choice {
            Some(PlmnChoice::Stay(plmn)) => Some(plmn),
            _ => (radio.status.asked.into_iter().chain(radio.last_network))
                .chain(any)
                .find(|plmn| self.covers(*plmn)),
        };
        let link = found.map(|_| self.new_link(index));
        let radio = self.radio(index);
        (radio.status.plmn, radio.status.link) = (found, link);
        radio.status.selecting = false;
        radio.last_network = found.or(radio.last_network);
        self.notice_silence(index);
    }

    pub(super) fn notice_silence(&mut self, index: usize) {
        let radio = self.radio(index);
        radio.status.silent = radio.silent && radio.status.link.is_some();
        self.report(TRAIN, index);
    }

    fn search(&mut self, index: usize) {
        let attempt = self.next_serial();
        let radio = self.radio(index);
        (radio.status.plmn, radio.status.link) = (None, None);
        radio.status.selecting &= !radio.broken;
        radio.attempt = attempt;
        self.notice_silence(index);
        let radio = index;
        self.after(ATTACH, Step::Attach { radio, attempt });
    }

    fn new_link(&mut self, index: usize) -> Link {
        let epoch = self.next_serial();
        let address = Ipv6Addr::from_bits((0xfd99 << 112) | u128::from(epoch));
        Link {
            interface: format!("wwan{index}"),
            addresses: vec![address.into()],
            mtu: 1500,
            epoch,
            ..Link::default()
        }
    }

    fn covers(&self, plmn: Plmn) -> bool {
        self.coverage.iter().any(|domain| plmn_of(domain) == plmn)
    }

    fn report(&mut self, end: End, index: usize) {
        let radio = &self.gateways[end].radios[index];
        let input = Input::Radio(radio.name.clone(), radio.status.clone());
        self.after(Duration::ZERO, Step::Feed(end, input));
    }

    fn radio(&mut self, index: usize) -> &mut Radio {
        &mut self.gateways[TRAIN].radios[index]
    }
}
