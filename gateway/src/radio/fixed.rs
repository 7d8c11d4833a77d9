//! A radio that is only an interface: an Ethernet-attached router, or the trackside's uplink.

use std::net::IpAddr;
use std::sync::atomic::Ordering;

use tokio::sync::watch;

use super::interface::Interface;
use super::shared::Shared;
use super::{Link, Obstacle};
use crate::beat;
use crate::config::Plmn;

/// Follows the interface's carrier and addresses.
pub async fn run(
    shared: &Shared,
    interface: &mut Interface,
    mut requests: watch::Receiver<Option<Plmn>>,
    gateways: &[IpAddr],
    dns: &[IpAddr],
) {
    let radio = &shared.settings.radio;
    loop {
        let asked = *requests.borrow_and_update();
        let link = interface
            .follow(gateways, radio.mtu)
            .await
            .map(|(device, addresses)| {
                shared
                    .point_to_point
                    .store(device.is_point_to_point(), Ordering::Relaxed);
                let link = Link {
                    interface: radio.interface.clone(),
                    addresses,
                    dns: dns.to_vec(),
                    mtu: device.mtu,
                    ..Link::default()
                };
                shared.with_epoch(link, None)
            });
        shared.update(|status| {
            status.asked = asked;
            status.link = link.as_ref().ok().cloned();
            status.obstacle = link.is_err().then_some(Obstacle::Interface);
            status.problem = link.as_ref().err().map(ToString::to_string);
        });
        if link.is_err() {
            interface.clear().await;
        }
        tokio::select! {
            () = interface.changed() => {}
            Ok(()) = requests.changed() => {}
            () = tokio::time::sleep_until(beat::next(shared.timing.poll).into()) => {}
        }
    }
}
