//! Legs: the client, dialog, socket and radio that carry a session.

use std::net::IpAddr;

use mcx_client::{CallId, MediaPeer};

use super::{
    Action, ClientKey, ClientOrder, Control, Note, PlaneOrder, Review, radios::Bearer,
    sessions::Session, timer::Timer,
};
use crate::{
    config::Qos,
    user_plane::{LegId, LegSocket, Peer, SessionKey},
};

pub(super) struct Leg {
    pub id: LegId,
    pub session: SessionKey,
    pub client: ClientKey,
    pub bearer: Bearer,
    /// This end made the call.
    pub outgoing: bool,
    pub socket: LegSocket,
    /// From the offer of an incoming call.
    pub offered: Option<MediaPeer>,
    /// The dialog is gone, although the tunnel may still work.
    pub lost: bool,
    /// The far end released it while moving the session, which lives on only if that move succeeds.
    pub released: bool,
    /// This end called the peer's MCData ID, and not whoever holds an alias.
    pub to_known_peer: bool,
}

impl Control {
    /// Makes a leg the session's next, on its client's radio. An incoming one has `offered`.
    pub(super) fn add_leg(
        &mut self,
        key: SessionKey,
        client_key: ClientKey,
        call: CallId,
        offered: Option<MediaPeer>,
    ) -> Option<(LegId, LegSocket)> {
        let socket = self.leg_socket(client_key, self.sessions.get(key)?.qos, offered)?;
        let id = LegId(self.next_serial());
        let bearer = self.clients.get(&client_key)?.bearer.clone()?;
        self.sessions.get_mut(key)?.next = Some(call);
        let (client, radio) = (client_key, bearer.radio.clone());
        self.note(
            self.sessions.get(key)?.id,
            Note::NewLeg {
                call,
                client,
                radio,
            },
        );
        let leg = Leg {
            id,
            session: key,
            client: client_key,
            bearer,
            outgoing: offered.is_none(),
            socket: socket.clone(),
            offered,
            lost: false,
            released: false,
            to_known_peer: false,
        };
        self.count_leg(&leg, 1);
        self.legs.insert(call, leg);
        Some((id, socket))
    }

    /// `None` if the client's radio has no address in the family of the offer.
    pub(super) fn leg_socket(
        &self,
        client: ClientKey,
        qos: Qos,
        offered: Option<MediaPeer>,
    ) -> Option<LegSocket> {
        let client = self.clients.get(&client)?;
        let radio = self.radios.get(&client.bearer.as_ref()?.radio)?;
        let link = radio.status.link.as_ref()?;
        let of_family = |ipv4: bool| {
            link.addresses
                .iter()
                .copied()
                .find(|own: &IpAddr| own.is_ipv4() == ipv4)
        };
        let local = match offered {
            Some(peer) => of_family(peer.address.is_ipv4())?,
            None => of_family(client.prefers_ipv4).or(of_family(!client.prefers_ipv4))?,
        };
        Some(LegSocket {
            application: client.profile.app.name.clone(),
            radio: radio.index,
            interface: link.interface.clone(),
            local,
            link_mtu: link.mtu,
            dscp: qos.dscp,
            priority: u32::MAX - qos.priority,
        })
    }

    pub(super) fn connect_leg(&mut self, call: CallId, peer: MediaPeer) {
        if let Some(leg) = self.legs.get(&call) {
            let peer = Peer {
                address: peer.address,
                source_port: peer.source_port,
                link_mtu: peer.link_mtu,
            };
            self.act(Action::Plane(PlaneOrder::ConnectLeg(
                leg.id,
                leg.session,
                peer,
            )));
        }
    }

    /// The session that `call` is about to carry.
    pub(super) fn awaiting(&self, call: CallId) -> Option<(SessionKey, &Session)> {
        let key = self.legs.get(&call)?.session;
        let session = self.sessions.get(key)?;
        (session.next == Some(call)).then_some((key, session))
    }

    /// Ends a leg, but not its session.
    pub(super) fn abandon(&mut self, call: CallId) {
        self.drop_leg(call, Some(ClientOrder::Abandon(call)));
    }

    /// Forgets a leg and closes its socket. `order` ends its dialog.
    pub(super) fn drop_leg(&mut self, call: CallId, order: Option<ClientOrder>) {
        let Some(leg) = self.legs.remove(&call) else {
            return;
        };
        if let Some(session) = self.sessions.get_mut(leg.session) {
            session.active.take_if(|active| *active == call);
            session.next.take_if(|next| *next == call);
            session.draining.retain(|old| *old != call);
        }
        if let Some(order) = order.filter(|_| !leg.lost) {
            self.order(leg.client, order);
        }
        self.timers.stop(Timer::Leg(call));
        self.act(Action::Plane(PlaneOrder::CloseLeg(leg.id)));
        self.count_leg(&leg, -1);
    }

    /// Whether packets can be trusted to take the session's active leg.
    pub(super) fn is_carried(&self, session: &Session) -> bool {
        let leg = session.active.and_then(|call| self.legs.get(&call));
        leg.is_some_and(|leg| !leg.lost && self.works(&leg.bearer))
    }

    /// Whether the leg's client has left the bearer on which the call began.
    pub(super) fn is_doomed(&self, call: CallId) -> bool {
        self.legs.get(&call).is_some_and(|leg| {
            let bearer = self
                .clients
                .get(&leg.client)
                .and_then(|client| client.bearer.as_ref());
            bearer != Some(&leg.bearer)
        })
    }

    /// The pool and the radios care only whether there are legs, except on a radio being vacated.
    fn count_leg(&mut self, leg: &Leg, change: isize) {
        let count = |legs: &mut usize| {
            let before = *legs;
            *legs = legs.saturating_add_signed(change);
            before == 0 || *legs == 0
        };
        let client = self
            .clients
            .get_mut(&leg.client)
            .is_some_and(|client| count(&mut client.legs));
        let radio = (self.radios.get_mut(&leg.bearer.radio))
            .is_some_and(|radio| count(&mut radio.legs) || radio.leaving_for.is_some());
        if client || radio {
            self.doubt(Review::Pool);
        }
    }
}
