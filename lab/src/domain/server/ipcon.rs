//! Setting up an IPcon session (TS 24.282 20.3, 20.4): who may call, who is called, and what
//! each end is told.

use anyhow::{Context, Result};

use super::calls::{CALLEE, CALLER, Call, Leg, MAX_CALLS, Parties, Phase};
use super::info::{self, Info};
use super::session_timer::{SessionTimer, supports_timer};
use super::{ICSI_TAG, IPCON_ICSI, IPCON_TAG, Server, escape_icsi, has_icsi, require_service, xml};
use crate::domain::media::Relay;
use crate::domain::sip::body::Parts;
use crate::domain::sip::dialog::Dialog;
use crate::domain::sip::header::{self, Uri};
use crate::domain::sip::message::Message;
use crate::domain::sip::request::{OrRefuse, Refusal, Request, require};
use crate::domain::sip::sdp::{self, Tunnel};
use crate::domain::sip::transport::{Flow, Transport};

const REQUEST_TYPE: &str = "one-to-one-ipconn";
const LIST_TYPE: &str = "application/resource-lists+xml";
const LISTS: &str = "urn:ietf:params:xml:ns:resource-lists";
const NO_CALLEE: &str = "145 unable to determine called party";

/// What an INVITE asks for.
struct Offer {
    info: Info,
    tunnel: Tunnel,
    target: Uri,
    priority: Option<u32>,
}

impl Server {
    /// The originating participating function.
    pub(super) fn invite_from_user(
        &mut self,
        name: &str,
        request: &Request,
    ) -> Result<(), Refusal> {
        self.authorisation(name)?;
        require_service(request, IPCON_ICSI)?;
        check_features(request)?;
        require(supports_timer(request), 400, "Supported lacks timer")?;
        let offer = Offer::read(request)?;
        let alias = offer.info.uri(info::OWN_ALIAS);
        let entitled = alias.is_none_or(|alias| self.aliases.holds(name, &alias));
        require(entitled, 403, "functional-alias-URI is not an active alias")?;
        let caller = self.account(name)?.mcdata_id.clone();
        let dialog = self.accept_dialog(name, request)?;
        self.place(request, dialog, caller, offer)
    }

    /// The partner's server has checked its own user.
    pub(super) fn invite_from_partner(&mut self, request: &Request) -> Result<(), Refusal> {
        let offer = Offer::read(request)?;
        let ours = offer.target.host == self.spec.sip_domain;
        require(ours, 404, "the callee is not in this domain")?;
        let caller = offer.info.required(info::CALLING_USER)?.parse()?;
        let flow = self.partner_flow(&request.from.host)?;
        self.place(
            request,
            Dialog::accepting(request, None, flow)?,
            caller,
            offer,
        )
    }

    /// The 200 for the caller, made from the callee's.
    pub(super) fn pass_answer(
        &self,
        call: &mut Call,
        invite: &Request,
        answer: &Message,
    ) -> Result<Message> {
        let parts = Parts::of(answer)?;
        let sdp = parts.find(sdp::CONTENT_TYPE).context("it has no SDP")?;
        call.set_media(CALLEE, Tunnel::parse(sdp.text)?);
        let said = parts.find(info::CONTENT_TYPE).map(|p| Info::parse(p.text));
        let said = said.transpose()?.unwrap_or_default();
        let mut info = Info::default()
            .with(info::CALLED_PARTY, &call.parties.callee)
            .copying(&said, &[info::APPLICATION_DATA]);
        if let Some(alias) = said.uri(info::OWN_ALIAS) {
            let user = call.legs[CALLEE].dialog.user.as_ref();
            if user.is_none_or(|name| self.aliases.holds(name, &alias)) {
                info = info.with(info::OWN_ALIAS, alias);
            }
        }
        let (sdp, info) = (call.describe(CALLER), info.to_xml());
        let asserted = match &call.legs[CALLEE].dialog.user {
            Some(name) => Some(format!("<{}>", Uri::new(name, &self.spec.sip_domain))),
            None => answer.header("P-Asserted-Identity").map(Into::into),
        };
        let leg = &call.legs[CALLER];
        Ok((leg.timer.answer(invite.response(200)))
            .with_each("P-Asserted-Identity", asserted)
            .with_each("Record-Route", leg.dialog.recorded_route())
            .with("Contact", focus(&leg.dialog))
            .with_parts(&[(sdp::CONTENT_TYPE, &sdp), (info::CONTENT_TYPE, &info)]))
    }

    /// The controlling function.
    fn place(
        &mut self,
        request: &Request,
        dialog: Dialog,
        caller: Uri,
        offer: Offer,
    ) -> Result<(), Refusal> {
        let timer = SessionTimer::grant(request, &self.settings, self.sip.now)?;
        let local = offer.target.host == self.spec.sip_domain;
        let to_alias = matches!(offer.info.get(info::TO_ALIAS), Some("true" | "1"));
        if local && to_alias {
            return self.redirect(request, &dialog, &offer.target);
        }
        require(self.calls.len() < MAX_CALLS, 503, "too many sessions")?;
        let onward = if local {
            self.dialog_to_callee(&offer)?
        } else {
            let flow = self.partner_flow(&offer.target.host)?;
            let psi = Uri::new(&self.psi().user, &offer.target.host);
            Dialog::starting(&self.psi(), &psi, psi.to_string(), None, flow)
        };
        let relay = self.settings.relay.then(|| {
            let facing_caller = self.own_address(offer.tunnel.address.is_ipv6())?;
            Relay::open([facing_caller, onward.flow.local.ip()])
        });
        let proposed = SessionTimer::proposed(&self.settings, self.sip.now);
        let mut call = Call {
            legs: [Leg::new(dialog, timer), Leg::new(onward, proposed)],
            phase: Phase::Established,
            relay: relay.transpose().or_refuse(503, "cannot relay")?,
            parties: Parties {
                caller,
                callee: offer.target.clone(),
                caller_alias: offer.info.uri(info::OWN_ALIAS),
                called_alias: offer.info.uri(info::CALLED_ALIAS),
                priority: offer.priority,
            },
        };
        call.set_media(CALLER, offer.tunnel);
        let invite = onward_invite(&mut call, request, &offer, self.settings.hide_caller_id);
        self.sip.respond(request, request.response(100));
        self.ring(call, request, invite);
        Ok(())
    }

    /// 20.4.2: the caller is told whom to call instead of the alias.
    fn redirect(&mut self, request: &Request, dialog: &Dialog, alias: &Uri) -> Result<(), Refusal> {
        let holders = self.aliases.holders(alias);
        let other = holders.iter().find(|h| dialog.user.as_ref() != Some(h));
        let holder = other.or(holders.first()).cloned();
        let holder = &self.account(&holder.or_refuse(403, NO_CALLEE)?)?.mcdata_id;
        let info = Info::default().with(info::REQUEST_URI, holder);
        let choice = (request.response(300))
            .with("Contact", focus(dialog))
            .with_body(info::CONTENT_TYPE, info.to_xml());
        self.sip.respond(request, choice);
        Ok(())
    }

    fn dialog_to_callee(&mut self, offer: &Offer) -> Result<Dialog, Refusal> {
        let name = self.names.get(&offer.target).cloned();
        let name = name.or_refuse(404, "the callee is unknown")?;
        let bound = self.account(&name)?.authorisation.is_some();
        require(bound, 404, "the callee has no binding")?;
        let alias = offer.info.uri(info::CALLED_ALIAS);
        let held = alias.is_none_or(|alias| self.aliases.holds(&name, &alias));
        require(held, 403, NO_CALLEE)?;
        self.start_dialog(&self.psi(), &name)
    }

    fn partner_flow(&self, domain: &str) -> Result<Flow, Refusal> {
        let partner = self.spec.partners.iter().find(|p| p.sip_domain == domain);
        let why = "142 unable to determine the controlling function";
        let peer = partner.or_refuse(404, why)?.sip;
        let own = self.own_address(peer.is_ipv6()).or_refuse(404, why)?;
        Ok(Flow {
            transport: Transport::Tcp,
            local: (own, self.spec.ports.sip).into(),
            peer,
        })
    }

    fn own_address(&self, ipv6: bool) -> Result<std::net::IpAddr> {
        let mut addresses = self.spec.addresses.iter().copied();
        let address = addresses.find(|address| address.is_ipv6() == ipv6);
        address.context("the server has no address of that family")
    }
}

impl Offer {
    fn read(request: &Request) -> Result<Self, Refusal> {
        let parts = Parts::of(&request.message)?;
        let info = Info::of(&parts)?;
        let typed = info.get(info::REQUEST_TYPE) == Some(REQUEST_TYPE);
        require(typed, 403, "request-type is not one-to-one-ipconn")?;
        // FIS 3.3.2.1.13
        let priority = info.get(info::PRIORITY).map(|text| {
            let value = text.parse().ok().filter(|_| text.len() == 6);
            let value = value.filter(|value| *value >= 100_000);
            value.or_refuse(400, "user-requested-priority is not six digits")
        });
        let sdp = xml::part(&parts, sdp::CONTENT_TYPE)?;
        Ok(Self {
            priority: priority.transpose()?,
            tunnel: Tunnel::parse(sdp).or_refuse(488, "bad offer")?,
            target: read_target(&parts).or_refuse(403, "227 unable to determine targeted user")?,
            info,
        })
    }
}

/// The Contact of either leg.
pub fn focus(dialog: &Dialog) -> String {
    format!("{};{IPCON_TAG};{};isfocus", dialog.contact(), icsi_ref())
}

fn icsi_ref() -> String {
    format!("{ICSI_TAG}=\"{}\"", escape_icsi(IPCON_ICSI))
}

/// 20.2.1 steps 1 to 3.
fn check_features(request: &Request) -> Result<(), Refusal> {
    let tagged = |value: &str| header::parameter(value, IPCON_TAG).is_some();
    let referenced = |value: &str| has_icsi(value, IPCON_ICSI);
    let contact = request.contact()?;
    let capable = tagged(contact) && referenced(contact);
    require(capable, 403, "Contact lacks the IPcon feature tag or ICSI")?;
    let demands = || {
        request.message.list("Accept-Contact").filter(|value| {
            let has = |flag| header::parameter(value, flag).is_some();
            has("require") && has("explicit")
        })
    };
    let why = "Accept-Contact does not require the IPcon feature tag and ICSI explicitly";
    require(demands().any(tagged) && demands().any(referenced), 403, why)
}

/// RFC 5366.
fn read_target(parts: &Parts) -> Result<Uri> {
    let part = parts.find(LIST_TYPE).context("no resource-lists body")?;
    let disposed = part.disposition.as_deref() == Some("recipient-list");
    anyhow::ensure!(disposed, "Content-Disposition is not recipient-list");
    let document = xml::parse(part.text, LISTS, "resource-lists")?;
    let list = xml::only_child(document.root_element(), LISTS, "list")?;
    let uri = xml::only_child(list, LISTS, "entry")?.attribute("uri");
    uri.context("the entry has no uri")?.parse()
}

fn onward_invite(call: &mut Call, request: &Request, offer: &Offer, hide_id: bool) -> Message {
    let passed = [
        info::TO_ALIAS,
        info::OWN_ALIAS,
        info::CALLED_ALIAS,
        info::PRIORITY,
        info::APPLICATION_DATA,
    ];
    let mut info = Info::default()
        .with(info::REQUEST_TYPE, REQUEST_TYPE)
        .with(info::REQUEST_URI, &offer.target);
    // A partner's server must know who calls.
    if !hide_id || call.legs[CALLEE].dialog.user.is_none() {
        info = info.with(info::CALLING_USER, &call.parties.caller);
    }
    let info = info.copying(&offer.info, &passed);
    let (sdp, info) = (call.describe(CALLEE), info.to_xml());
    let mut parts = vec![
        (sdp::CONTENT_TYPE, sdp.as_str()),
        (info::CONTENT_TYPE, &info),
    ];
    let (list_type, list) = recipient_list(&offer.target);
    if call.legs[CALLEE].dialog.user.is_none() {
        parts.push((&list_type, &list));
    }
    // Only a partner is trusted to assert an identity.
    let asserted = match request.header("P-Asserted-Identity") {
        Some(identity) if call.legs[CALLER].dialog.user.is_none() => identity.into(),
        _ => format!("<{}>", request.from),
    };
    let leg = &mut call.legs[CALLEE];
    (leg.timer.offer(leg.dialog.request("INVITE"), true))
        .with_each("Record-Route", leg.dialog.own_route())
        .with("Contact", focus(&leg.dialog))
        .with("Accept-Contact", format!("*;{IPCON_TAG};require;explicit"))
        .with(
            "Accept-Contact",
            format!("*;{};require;explicit", icsi_ref()),
        )
        .with("P-Asserted-Service", IPCON_ICSI)
        .with("P-Asserted-Identity", &asserted)
        .with("Referred-By", &asserted)
        .copying(&request.message, "Resource-Priority")
        .with_parts(&parts)
}

/// The part's headers and its text.
pub(super) fn recipient_list(target: &Uri) -> (String, String) {
    (
        format!("{LIST_TYPE}\r\nContent-Disposition: recipient-list"),
        format!(
            r#"<resource-lists xmlns="{LISTS}"><list><entry uri="{target}"/></list></resource-lists>"#
        ),
    )
}
