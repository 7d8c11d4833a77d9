//! Turns forwarding on and reverse-path filtering off, for the gateway's interfaces only.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::{Error, Settings};
use crate::user_plane::TUN_NAME;

const IPV4: &str = "/proc/sys/net/ipv4/conf";
const IPV6: &str = "/proc/sys/net/ipv6/conf";

/// Writes only what differs, and passes over interfaces that do not exist just now.
pub fn apply(settings: &Settings) -> Result<(), Error> {
    let lan = settings.lan_interface.as_str();
    let others = settings
        .radio_interfaces
        .iter()
        .map(String::as_str)
        .chain([TUN_NAME]);

    // Linux 6.17 can forward IPv6 from single interfaces. Before, there is one switch for all.
    if !path(IPV6, "all", "force_forwarding").exists() {
        forward_ipv6_everywhere()?;
    }
    // This one makes the gateway answer its neighbours as a router.
    set(&path(IPV6, lan, "forwarding"), 1)?;
    for interface in others.clone().chain([lan]) {
        set(&path(IPV4, interface, "forwarding"), 1)?;
        set(&path(IPV6, interface, "force_forwarding"), 1)?;
    }

    // A radio's routes are in its own table, where the filter does not look.
    push_down_rp_filter()?;
    others
        .clone()
        .try_for_each(|interface| set(&path(IPV4, interface, "rp_filter"), 0))
}

/// An interface that takes router advertisements goes on doing so.
fn forward_ipv6_everywhere() -> Result<(), Error> {
    let all = path(IPV6, "all", "forwarding");
    if get(&all) == Some(0) {
        for accept_ra in of_each_interface(IPV6, "accept_ra").filter(|path| get(path) == Some(1)) {
            set(&accept_ra, 2)?;
        }
    }
    set(&all, 1)
}

/// The kernel takes the larger of an interface's value and that of `all`. Moving the latter to
/// each interface lets ours go to zero, and changes nothing for the rest.
fn push_down_rp_filter() -> Result<(), Error> {
    let all = path(IPV4, "all", "rp_filter");
    let Some(floor @ 1..) = get(&all) else {
        return Ok(());
    };
    for own in of_each_interface(IPV4, "rp_filter").filter(|own| get(own) < Some(floor)) {
        set(&own, floor)?;
    }
    set(&all, 0)
}

fn of_each_interface(family: &str, name: &str) -> impl Iterator<Item = PathBuf> {
    let interfaces = fs::read_dir(family).into_iter().flatten().flatten();
    interfaces.map(move |interface| interface.path().join(name))
}

fn path(family: &str, interface: &str, name: &str) -> PathBuf {
    [family, interface, name].iter().collect()
}

fn get(path: &Path) -> Option<u8> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

fn set(path: &Path, value: u8) -> Result<(), Error> {
    if get(path) == Some(value) {
        return Ok(());
    }
    match fs::write(path, value.to_string()) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::Sysctl {
            path: path.into(),
            error,
        }),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::testbed::Namespace;

    #[test]
    fn the_one_switch_for_ipv6_leaves_router_advertisements_as_they_were() {
        let namespace = Namespace::new();
        namespace.sh(
            "ip link add hears type veth peer name deaf; cd /proc/sys/net/ipv6/conf
            echo 0 > all/forwarding; echo 1 > hears/accept_ra; echo 0 > deaf/accept_ra",
        );
        namespace.enter(|| forward_ipv6_everywhere().unwrap());
        let after = namespace
            .sh("cd /proc/sys/net/ipv6/conf; cat all/forwarding hears/accept_ra deaf/accept_ra");
        assert_eq!(after, "1\n2\n0\n");
    }
}
