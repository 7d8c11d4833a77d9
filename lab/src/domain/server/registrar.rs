//! Registration (RFC 3261 10.3), one contact per user, and the migration that rides on it.

use std::time::Instant;

use super::info::{self, Info};
use super::{IPCON_ICSI, IPCON_TAG, MCDATA_ICSI, Server, has_icsi, seconds};
use crate::domain::UserKind;
use crate::domain::sip::body::Parts;
use crate::domain::sip::header::{self, Uri};
use crate::domain::sip::message::Message;
use crate::domain::sip::request::{OrRefuse, Refusal, Request, require};
use crate::domain::sip::transport::Flow;

const NOT_AUTHORISED: &str = "179 service not authorized with the interconnected system";

pub struct Registration {
    pub flow: Flow,
    pub contact: String,
    pub call_id: String,
    pub expires: Instant,
    pub cseq: u32,
}

impl Server {
    pub(super) fn register(&mut self, name: &str, request: &Request) -> Result<(), Refusal> {
        let addressed = request.uri == Uri::new("", &self.spec.sip_domain);
        require(addressed, 404, "the Request-URI is not this domain")?;
        require(request.to == request.from, 403, "To differs from From")?;
        self.check_digest(name, request)?;

        let current = self.account(name)?.registration.as_ref();
        let current = current.filter(|current| current.call_id == request.call_id);
        let rises = current.is_none_or(|current| request.cseq > current.cseq);
        require(rises, 500, "CSeq does not rise within the Call-ID")?;
        let follows = current.is_some();
        let migrates = !request.message.body.is_empty() && !self.is_voice(name);
        require(!migrates || follows, 403, "migration precedes registration")?;

        let old_flow = self.registration(name).ok().map(|current| current.flow);
        if request.header("Contact") == Some("*") {
            let removes = request.expires()? == Some(0);
            require(removes, 400, "Contact * needs Expires 0")?;
            self.unregister(name);
        } else if request.header("Contact").is_some() {
            self.bind(name, request)?;
        }
        let result = if migrates {
            self.migrate(name, request)
        } else {
            let ok = self.registered(name, request);
            ok.map(|ok| self.sip.respond(request, ok))
        };
        let flow = self.registration(name).ok().map(|current| current.flow);
        if flow == Some(request.flow) && flow != old_flow {
            self.move_dialogs(name, request.flow);
        }
        self.repeat_missed_notifications(name);
        result
    }

    pub(super) fn migrate(&mut self, name: &str, request: &Request) -> Result<(), Refusal> {
        if self.settings.hold_migration {
            self.account(name)?.held = Some(request.clone());
            return Ok(());
        }
        self.admit(name, &request.message)?;
        let result = Info::default().with(info::MIGRATION_RESULT, "true");
        let ok = self.registered(name, request)?;
        let ok = ok.with_body(info::CONTENT_TYPE, result.to_xml());
        self.sip.respond(request, ok);
        Ok(())
    }

    /// TS 24.282 7A. The encoding is unconfirmed.
    pub(super) fn admit(&mut self, name: &str, register: &Message) -> Result<(), Refusal> {
        require(!self.settings.refuse_migration, 403, NOT_AUTHORISED)?;
        let info = Info::of(&Parts::of(register)?)?;
        let account = self.account(name)?;
        let UserKind::Visitor { home } = &account.user.kind else {
            return Err(Refusal::new(403, "the user is at home and cannot migrate"));
        };
        let (primary, partner) = (Uri::new(name, home), account.mcdata_id.clone());
        for (element, id) in [(info::PRIMARY_ID, &primary), (info::PARTNER_ID, &partner)] {
            let right = info.uri(element).as_ref() == Some(id);
            require(
                right,
                403,
                &format!("{NOT_AUTHORISED}: {element} is not {id}"),
            )?;
        }
        info.required(info::CLIENT_ID)?;
        info.required(info::PROFILE_INDEX)?;
        self.check_token(info.required(info::ACCESS_TOKEN)?, &partner)
            .or_refuse(403, NOT_AUTHORISED)?;

        self.account(name)?.migrated = true;
        Ok(())
    }

    /// Drops the registration and all that rests on it, except established calls.
    pub(super) fn lapse(&mut self, name: &str) {
        if let Some(account) = self.accounts.get_mut(name) {
            account.registration = None;
            account.migrated = false;
            account.held = None;
        }
        self.drop_authorisation(name);
    }

    pub(super) fn expire_accounts(&mut self) {
        let now = self.sip.now;
        let (mut unregistered, mut unauthorised) = (Vec::new(), Vec::new());
        for (name, account) in &self.accounts {
            if account
                .registration
                .as_ref()
                .is_some_and(|r| r.expires <= now)
            {
                unregistered.push(name.clone());
            } else if account
                .authorisation
                .as_ref()
                .is_some_and(|a| a.expires <= now)
            {
                unauthorised.push(name.clone());
            }
        }
        for name in unregistered {
            tracing::info!("the registration of {name} has expired");
            self.lapse(&name);
        }
        for name in unauthorised {
            tracing::info!("the access token of {name} has expired");
            self.drop_authorisation(&name);
        }
    }

    fn bind(&mut self, name: &str, request: &Request) -> Result<(), Refusal> {
        let contact = request.contact()?;
        let asked = match header::parameter(contact, "expires") {
            Some(text) => Some(text.parse().ok().or_refuse(400, "expires is malformed")?),
            None => request.expires()?,
        };
        let granted = asked.unwrap_or(3600);
        let granted = granted.min(self.settings.registration_seconds);
        if granted == 0 {
            let current = self.account(name)?.registration.as_ref();
            if current.is_some_and(|current| same_binding(&current.contact, contact)) {
                self.unregister(name);
            }
            return Ok(());
        }
        self.check_capable(name, contact)?;
        let pieces = header::split(contact, ';').filter(|piece| !piece.starts_with("expires="));
        let registration = Registration {
            flow: request.flow,
            contact: pieces.collect::<Vec<_>>().join(";"),
            call_id: request.call_id.clone(),
            expires: self.sip.now + seconds(granted),
            cseq: request.cseq,
        };
        self.account(name)?.registration = Some(registration);
        Ok(())
    }

    /// TS 24.282 7.2.1AA.
    pub(super) fn check_capable(&self, name: &str, contact: &str) -> Result<(), Refusal> {
        let capable = header::parameter(contact, IPCON_TAG).is_some()
            && has_icsi(contact, MCDATA_ICSI)
            && has_icsi(contact, IPCON_ICSI);
        let why = "Contact lacks the IPcon feature tag, or the MCData or IPcon ICSI";
        require(capable || self.is_voice(name), 403, why)
    }

    pub(super) fn unregister(&mut self, name: &str) {
        self.end_calls_of(name, true);
        self.voice_calls
            .retain(|_, call| call.dialog.user.as_deref() != Some(name));
        self.lapse(name);
    }

    /// Every request towards the user goes by the flow of the latest REGISTER.
    pub(super) fn move_dialogs(&mut self, name: &str, flow: Flow) {
        let subscriptions = self.subscriptions.values_mut().map(|s| &mut s.dialog);
        let voice_calls = self.voice_calls.values_mut().map(|call| &mut call.dialog);
        for dialog in subscriptions.chain(voice_calls).chain(self.calls.dialogs()) {
            if dialog.user.as_deref() == Some(name) {
                dialog.flow = flow;
            }
        }
        self.sip.move_user(name, flow);
    }

    fn registered(&mut self, name: &str, request: &Request) -> Result<Message, Refusal> {
        let (now, route) = (self.sip.now, self.service_route());
        let ok = request.response(200);
        let Some(registration) = &self.account(name)?.registration else {
            return Ok(ok);
        };
        let left = registration.expires.duration_since(now).as_secs();
        Ok(ok
            .with(
                "Contact",
                format!("{};expires={left}", registration.contact),
            )
            .with("Service-Route", format!("<{route};lr>"))
            .with("P-Associated-URI", format!("<{}>", request.to)))
    }
}

fn same_binding(bound: &str, offered: &str) -> bool {
    let instance = |contact| header::parameter(contact, "+sip.instance");
    header::uri_of(bound) == header::uri_of(offered)
        || instance(bound).is_some() && instance(bound) == instance(offered)
}
