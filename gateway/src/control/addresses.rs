//! The addresses under which applications know the far ends of their sessions.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ipnet::IpNet;

use crate::{config::Lan, user_plane::SessionKey};

/// Keeps each pair of application address and destination to one session.
#[derive(Debug)]
pub(super) struct AddressBook {
    /// The LAN and the pools.
    reserved: Vec<IpNet>,
    pools: Vec<Pool>,
    pooled: BTreeSet<IpAddr>,
    /// Far hosts known by their own address, each after the application's.
    direct: BTreeSet<(IpAddr, IpAddr)>,
    networks: BTreeMap<SessionKey, (IpAddr, Vec<IpNet>)>,
    claims: BTreeMap<SessionKey, Vec<Claim>>,
}

#[derive(Debug)]
enum Claim {
    Pooled(IpAddr),
    Direct(IpAddr, IpAddr),
}

#[derive(Debug)]
struct Pool {
    prefix: IpNet,
    /// Goes round, so that a late packet for a closed session finds no new one.
    cursor: u128,
}

impl AddressBook {
    pub fn new(lan: &Lan) -> Self {
        let pools = lan.pools.iter().map(|&prefix| Pool { prefix, cursor: 0 });
        Self {
            reserved: lan.addresses.iter().chain(&lan.pools).copied().collect(),
            pools: pools.collect(),
            pooled: BTreeSet::new(),
            direct: BTreeSet::new(),
            networks: BTreeMap::new(),
            claims: BTreeMap::new(),
        }
    }

    /// `far` itself if the application at `local` could not mistake it, else a pool address.
    pub fn claim_host(&mut self, key: SessionKey, local: IpAddr, far: IpAddr) -> Option<IpAddr> {
        let in_a_network = self.networks_of(local).any(|prefix| prefix.contains(&far));
        if self.is_foreign(far) && !in_a_network && self.direct.insert((local, far)) {
            self.note(key, Claim::Direct(local, far));
            return Some(far);
        }
        self.claim_pooled(key, local)
    }

    /// A free pool address in the family of `like`.
    pub fn claim_pooled(&mut self, key: SessionKey, like: IpAddr) -> Option<IpAddr> {
        let address = (self.pools.iter_mut())
            .filter(|pool| pool.prefix.addr().is_ipv6() == like.is_ipv6())
            .find_map(|pool| pool.next_free(&self.pooled))?;
        self.pooled.insert(address);
        self.note(key, Claim::Pooled(address));
        Some(address)
    }

    /// Fails with a prefix that another session of `local` already reaches.
    pub fn claim_network(
        &mut self,
        key: SessionKey,
        local: IpAddr,
        prefixes: &[IpNet],
    ) -> Result<(), IpNet> {
        let overlaps = |a: &IpNet| prefixes.iter().any(|b| a.contains(b) || b.contains(a));
        if let Some(taken) = self.networks_of(local).find(overlaps) {
            return Err(taken);
        }
        self.networks.insert(key, (local, prefixes.to_vec()));
        Ok(())
    }

    /// Whether an application would send packets for `address` to the gateway, to be tunnelled.
    pub fn is_foreign(&self, address: IpAddr) -> bool {
        let special = match address {
            IpAddr::V4(v4) => v4.is_link_local() || v4.octets()[0] == 0 || v4.octets()[0] >= 240,
            IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.to_ipv4().is_some(),
        };
        let reserved = self.reserved.iter().any(|own| own.contains(&address));
        !(special || reserved || address.is_loopback() || address.is_multicast())
    }

    pub fn release(&mut self, key: SessionKey) {
        self.networks.remove(&key);
        for claim in self.claims.remove(&key).unwrap_or_default() {
            match claim {
                Claim::Pooled(address) => self.pooled.remove(&address),
                Claim::Direct(local, far) => self.direct.remove(&(local, far)),
            };
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.pooled.len() + self.direct.len() + self.networks.len() + self.claims.len() == 0
    }

    fn note(&mut self, key: SessionKey, claim: Claim) {
        self.claims.entry(key).or_default().push(claim);
    }

    fn networks_of(&self, local: IpAddr) -> impl Iterator<Item = IpNet> {
        (self.networks.values())
            .filter(move |(owner, _)| *owner == local)
            .flat_map(|(_, prefixes)| prefixes.iter().copied())
    }
}

impl Pool {
    fn next_free(&mut self, used: &BTreeSet<IpAddr>) -> Option<IpAddr> {
        let host_bits = (self.prefix.max_prefix_len() - self.prefix.prefix_len()).min(64);
        let size = 1u128 << host_bits;
        // Some stacks refuse the first and last address of a prefix.
        let (first, count) = if size > 2 { (1, size - 2) } else { (0, size) };
        for _ in 0..count.min(used.len() as u128 + 1) {
            let offset = first + self.cursor % count;
            self.cursor += 1;
            let address = match self.prefix.network() {
                IpAddr::V4(base) => Ipv4Addr::from(u32::from(base) | offset as u32).into(),
                IpAddr::V6(base) => Ipv6Addr::from(u128::from(base) | offset).into(),
            };
            if !used.contains(&address) {
                return Some(address);
            }
        }
        None
    }
}
