//! Service authorisation and log-off by PUBLISH (TS 24.282 7.3, RFC 3903).

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::info::{self, Info};
use super::{MCDATA_ICSI, Server, require_service, xml};
use crate::domain::idms::{DATA_SCOPE, has_word};
use crate::domain::jwt::unix_time;
use crate::domain::sip::body::Parts;
use crate::domain::sip::header::Uri;
use crate::domain::sip::message::Message;
use crate::domain::sip::request::{OrRefuse, Refusal, Request, require};
use crate::domain::{UserKind, unique};

const FAILED: &str = "101 service authorisation failed";
const UNBOUND: &str = "141 user unknown to the participating function";
const POC_SETTINGS: &str = "application/poc-settings+xml";
const POC: &str = "urn:oma:params:xml:ns:poc:poc-settings";
const MCS_SETTINGS: &str = "urn:3gpp:mcsSettings:1.0";

pub struct Authorisation {
    pub client_id: String,
    /// When the token does.
    pub expires: Instant,
    etag: String,
    pub alias_etag: Option<String>,
}

/// One run of a client. A restart shows in the Call-ID of its REGISTERs (RFC 3261 10.2).
#[derive(PartialEq)]
pub struct Instance {
    client_id: String,
    call_id: String,
}

impl Server {
    pub(super) fn publish_settings(
        &mut self,
        name: &str,
        request: &Request,
    ) -> Result<(), Refusal> {
        require_service(request, MCDATA_ICSI)?;
        let stays = publication_stays(request)?;
        if stays && self.settings.hold_authorisation {
            self.account(name)?.held = Some(request.clone());
            return Ok(());
        }
        let current = self.account(name)?.authorisation.as_ref();
        let continues = check_etag(request, current.map(|current| current.etag.as_str()))?;
        let etag = unique();
        if stays {
            if !request.message.body.is_empty() {
                self.authorise(name, request, continues)?;
            }
            self.authorisation(name)?.etag.clone_from(&etag);
        } else {
            require(continues, 400, "log-off needs SIP-If-Match")?;
            self.end_calls_of(name, true);
            self.drop_authorisation(name);
        }
        self.sip.respond(request, published(request, &etag));
        Ok(())
    }

    pub(super) fn authorisation(&mut self, name: &str) -> Result<&mut Authorisation, Refusal> {
        let authorisation = self.account(name)?.authorisation.as_mut();
        authorisation.or_refuse(404, UNBOUND)
    }

    /// Tells the user nothing. Those who watch their aliases are told.
    pub(super) fn drop_authorisation(&mut self, name: &str) {
        self.subscriptions
            .retain(|_, subscription| subscription.dialog.user.as_deref() != Some(name));
        if let Some(account) = self.accounts.get_mut(name) {
            account.authorisation = None;
        }
        let changes = self.aliases.forget(name);
        self.announce(&changes, None);
    }

    /// Returns how long the access token still lasts.
    pub(super) fn check_token(&self, token: &str, mcdata_id: &Uri) -> Result<Duration> {
        let claims = self.spec.signing_key.public_key().verify(token, "access")?;
        let scoped = has_word(claims["scope"].as_str().unwrap_or_default(), DATA_SCOPE);
        ensure!(scoped, "the token's scope lacks {DATA_SCOPE}");
        let own = claims["mcdata_id"] == mcdata_id.to_string();
        ensure!(own, "the token is another user's");
        let expiry = claims["exp"].as_u64().unwrap_or_default();
        Ok(Duration::from_secs(expiry.saturating_sub(unix_time())))
    }

    fn authorise(&mut self, name: &str, request: &Request, continues: bool) -> Result<(), Refusal> {
        let parts = Parts::of(&request.message)?;
        let info = Info::of(&parts)?;
        let client_id = info.required(info::CLIENT_ID)?;
        let uuid = client_id
            .strip_prefix("urn:uuid:")
            .map(uuid::Uuid::try_parse);
        let valid = matches!(uuid, Some(Ok(_)));
        require(valid, 400, "mcdata-client-id is not a UUID URN")?;
        check_settings(xml::part(&parts, POC_SETTINGS)?, client_id)?;
        let Some(token) = info.get(info::ACCESS_TOKEN) else {
            // 7.3.4: only the settings change.
            info.required(info::REQUEST_URI)?;
            return Ok(());
        };

        let account = self.account(name)?;
        let admitted = account.user.kind == UserKind::Data || account.migrated;
        let why = format!("{FAILED}: the visitor has not migrated");
        require(admitted, 403, &why)?;
        let mcdata_id = account.mcdata_id.clone();
        let left = self.check_token(token, &mcdata_id).or_refuse(403, FAILED)?;

        let instance = Instance {
            client_id: client_id.into(),
            call_id: self.registration(name)?.call_id.clone(),
        };
        let previous = self.account(name)?.instance.take();
        if !continues && previous.is_some_and(|previous| previous != instance) {
            self.end_calls_of(name, false);
            self.drop_authorisation(name);
        }
        let expires = self.sip.now + left;
        let account = self.account(name)?;
        account.instance = Some(instance);
        account.authorisation = Some(Authorisation {
            client_id: client_id.into(),
            expires,
            etag: String::new(),
            alias_etag: account.authorisation.take().and_then(|old| old.alias_etag),
        });
        Ok(())
    }
}

/// Whether a PUBLISH asks for the one lifetime there is, rather than for removal.
pub fn publication_stays(request: &Request) -> Result<bool, Refusal> {
    match request.expires()? {
        Some(0) => Ok(false),
        Some(u32::MAX) => Ok(true),
        _ => {
            let refusal = Refusal::new(423, "Expires must be 4294967295 or 0");
            Err(refusal.with("Min-Expires", u32::MAX))
        }
    }
}

/// Whether a PUBLISH continues the current publication (RFC 3903 6).
pub fn check_etag(request: &Request, current: Option<&str>) -> Result<bool, Refusal> {
    let Some(etag) = request.header("SIP-If-Match") else {
        let why = "199 expected MIME bodies not in the request";
        require(!request.message.body.is_empty(), 403, why)?;
        return Ok(false);
    };
    require(current == Some(etag), 412, "SIP-If-Match is stale")?;
    Ok(true)
}

pub fn published(request: &Request, etag: &str) -> Message {
    let ok = request.response(200).with("SIP-ETag", etag);
    ok.copying(&request.message, "Expires")
}

fn check_settings(text: &str, client_id: &str) -> Result<()> {
    let document = xml::parse(text, POC, "poc-settings")?;
    let entity = xml::only_child(document.root_element(), POC, "entity")?;
    let own = entity.attribute("id") == Some(client_id);
    ensure!(own, "the id of the settings' entity is not the client ID");
    let selected = xml::only_child(entity, MCS_SETTINGS, "selected-user-profile-index")?;
    let index = xml::only_child(selected, MCS_SETTINGS, "user-profile-index")?;
    let index = xml::text(index).parse::<u8>();
    index.map(drop).context("user-profile-index is no number")
}
