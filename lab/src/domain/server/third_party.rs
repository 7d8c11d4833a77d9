//! The MCData server as an application server behind another SIP core (TS 24.229 5.7.1): it learns
//! of registrations by third-party REGISTER, and takes the core's word for who is asking.

use super::registrar::Registration;
use super::{Server, seconds};
use crate::domain::sip::body::Parts;
use crate::domain::sip::header::{self, Uri};
use crate::domain::sip::message::Message;
use crate::domain::sip::request::{OrRefuse, Refusal, Request, require};

impl Server {
    pub(super) fn is_behind_core(&self) -> bool {
        self.spec.sip_core.is_some()
    }

    /// RFC 3325.
    pub(super) fn check_asserted(&self, name: &str, request: &Request) -> Result<(), Refusal> {
        self.require_core(request)?;
        let user = Uri::new(name, &self.spec.sip_domain);
        let is_user = |value| {
            header::uri_of(value)
                .parse()
                .is_ok_and(|id: Uri| id == user)
        };
        let asserted = request.message.list("P-Asserted-Identity").any(is_user);
        require(asserted, 403, "P-Asserted-Identity is not the user")
    }

    /// To names the user, Expires is what the core has granted, and the body is the user's own
    /// REGISTER (TS 24.229 5.4.1.7). The user hears of a refusal only when it next asks for something.
    pub(super) fn register_for_core(&mut self, request: &Request) -> Result<(), Refusal> {
        self.require_core(request)?;
        let ours = request.to.host == self.spec.sip_domain;
        require(ours, 403, "To is not in this domain")?;
        let name = &request.to.user;
        match request.expires()?.or_refuse(400, "Expires is missing")? {
            0 => self.unregister(name),
            granted => self.note_registration(name, request, granted)?,
        }
        let ok = request.response(200).copying(&request.message, "Expires");
        self.sip.respond(request, ok);
        Ok(())
    }

    fn note_registration(
        &mut self,
        name: &str,
        request: &Request,
        granted: u32,
    ) -> Result<(), Refusal> {
        let original = enclosed(request)?;
        let field = |name| {
            let why = format!("the enclosed REGISTER has no {name}");
            original.list(name).next().or_refuse(400, &why)
        };
        let contact = field("Contact")?;
        self.check_capable(name, contact)?;
        let registration = Registration {
            flow: request.flow,
            contact: contact.into(),
            call_id: field("Call-ID")?.into(),
            expires: self.sip.now + seconds(granted),
            cseq: request.cseq,
        };
        let earlier = self.account(name)?.registration.replace(registration);
        if earlier.is_none_or(|earlier| earlier.flow != request.flow) {
            self.move_dialogs(name, request.flow);
        }
        if !original.body.is_empty() {
            self.admit(name, &original)?;
        }
        Ok(())
    }

    fn require_core(&self, request: &Request) -> Result<(), Refusal> {
        let trusted = self.spec.sip_core == Some(request.flow.peer.ip());
        require(trusted, 403, "the request has bypassed the SIP core")
    }
}

fn enclosed(request: &Request) -> Result<Message, Refusal> {
    let text = Parts::of(&request.message)?
        .find("message/sip")
        .map(|part| part.text);
    let text = text.or_refuse(400, "the user's REGISTER is not enclosed")?;
    let parsed = Message::parse(text.as_bytes(), true)?;
    Ok(parsed
        .or_refuse(400, "the enclosed REGISTER is cut short")?
        .0)
}
