//! Functional aliases on the wire: PUBLISH, SUBSCRIBE and NOTIFY (TS 24.282 22.2, RFC 6665).

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::aliases::{Changes, Denied, Wish};
use super::authorisation::{check_etag, publication_stays, published};
use super::info::{self, Info};
use super::{MCDATA_ICSI, Server, require_service, seconds, xml};
use crate::domain::sip::body::Parts;
use crate::domain::sip::dialog::Dialog;
use crate::domain::sip::header::{self, Uri};
use crate::domain::sip::message::Message;
use crate::domain::sip::request::{OrRefuse, Refusal, Request, require};
use crate::domain::sip::transactions::Outcome;
use crate::domain::unique;

const CONTENT_TYPE: &str = "application/pidf+xml";
const PIDF: &str = "urn:ietf:params:xml:ns:pidf";
const ALIASES: &str = "urn:3gpp:ns:mcdataPresInfoFA:1.0";
const REFUSALS: &str = "urn:frmcs-gateway:alias-refusal:1.0";
const MAX_SUBSCRIPTIONS_PER_USER: usize = 64;

pub struct Subscription {
    pub dialog: Dialog,
    pub topic: Topic,
    event: String,
    expires: Instant,
    /// A NOTIFY went unanswered, so the next REGISTER is followed by another.
    missed: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Topic {
    /// By SIP user name.
    AliasesOf(String),
    UsersOf(Uri),
}

/// What only the publisher's own NOTIFY says.
pub struct Cause<'a> {
    user: &'a str,
    p_id_fa: Option<String>,
    denials: Vec<(Uri, Denied)>,
}

impl Server {
    /// 22.2.2.2.3.
    pub(super) fn publish_aliases(&mut self, name: &str, request: &Request) -> Result<(), Refusal> {
        require_service(request, MCDATA_ICSI)?;
        let stays = publication_stays(request)?;
        let mcdata_id = self.account(name)?.mcdata_id.clone();
        let authorisation = self.authorisation(name)?;
        check_etag(request, authorisation.alias_etag.as_deref())?;
        let (mut wish, p_id_fa) = if request.message.body.is_empty() {
            let (aliases, take_over) = (self.aliases.held_by(name), false);
            (Wish { aliases, take_over }, None)
        } else {
            let parts = Parts::of(&request.message)?;
            let own = Info::of(&parts)?.uri(info::REQUEST_URI).as_ref() == Some(&mcdata_id);
            require(own, 403, "mcdata-request-uri is not the user's MCData ID")?;
            let text = xml::part(&parts, CONTENT_TYPE)?;
            let (wish, p_id_fa) = read_wish(text, &mcdata_id, &authorisation.client_id)?;
            (wish, Some(p_id_fa))
        };
        if !stays {
            wish.aliases.clear();
        }

        let etag = unique();
        let ok = published(request, &etag);
        self.authorisation(name)?.alias_etag = stays.then_some(etag);
        let limit = self.settings.aliases_per_user;
        let (mut changes, denials) = self.aliases.apply(name, &wish, limit);
        changes.users.insert(name.into());
        let cause = Cause {
            user: name,
            p_id_fa,
            denials,
        };
        self.respond_and_notify(request, ok, |server| {
            server.announce(&changes, Some(&cause));
        });
        Ok(())
    }

    /// 22.2.1.3.
    pub(super) fn subscribe(&mut self, name: &str, request: &Request) -> Result<(), Refusal> {
        require_service(request, MCDATA_ICSI)?;
        self.authorisation(name)?;
        let mut accepted = request.message.list("Accept").map(header::bare);
        let readable = accepted.any(|content_type| content_type == CONTENT_TYPE);
        require(readable, 406, "Accept lacks application/pidf+xml")?;
        publication_stays(request)?;
        let topic = self.topic(&Info::of(&Parts::of(&request.message)?)?)?;
        let own = |subscription: &&Subscription| subscription.dialog.user.as_deref() == Some(name);
        let room = self.subscriptions.values().filter(own).count() < MAX_SUBSCRIPTIONS_PER_USER;
        require(room, 403, "the user has 64 subscriptions already")?;
        let subscription = Subscription {
            dialog: self.accept_dialog(name, request)?,
            topic,
            event: request.header("Event").unwrap_or_default().into(),
            expires: self.sip.now,
            missed: false,
        };
        self.subscriptions
            .insert(request.to_tag.clone(), subscription);
        self.resubscribe(request)
    }

    pub(super) fn resubscribe(&mut self, request: &Request) -> Result<(), Refusal> {
        let subscription = self.subscriptions.get_mut(&request.to_tag);
        let subscription = subscription.or_refuse(481, "the dialog has no subscription")?;
        let same = request.header("Event") == Some(&subscription.event);
        require(same, 489, "Event is not the subscription's")?;
        let asked = request.expires()?.or_refuse(400, "Expires is missing")?;
        let granted = asked.min(self.settings.subscription_seconds);
        subscription.expires = self.sip.now + seconds(granted);
        let ok = (request.response(200))
            .with_each("Record-Route", subscription.dialog.recorded_route())
            .with("Contact", subscription.dialog.contact())
            .with("Expires", granted);
        self.respond_and_notify(request, ok, |server| server.notify(&request.to_tag, None));
        Ok(())
    }

    pub(super) fn announce(&mut self, changes: &Changes, cause: Option<&Cause>) {
        let concerned = |subscription: &Subscription| match &subscription.topic {
            Topic::AliasesOf(user) => changes.users.contains(user),
            Topic::UsersOf(alias) => changes.aliases.contains(alias),
        };
        self.notify_each(concerned, cause);
    }

    pub(super) fn repeat_missed_notifications(&mut self, name: &str) {
        self.notify_each(|s| s.missed && s.dialog.user.as_deref() == Some(name), None);
    }

    pub(super) fn expire_subscriptions(&mut self) {
        let now = self.sip.now;
        self.notify_each(|subscription| subscription.expires <= now, None);
    }

    pub(super) fn notify_concluded(&mut self, outcome: Outcome) {
        if matches!(&outcome.result, Ok(response) if response.status() == Some(481)) {
            self.subscriptions.remove(&outcome.dialog);
        } else if let Some(subscription) = self.subscriptions.get_mut(&outcome.dialog) {
            subscription.missed |= outcome.result.is_err();
        }
    }

    fn topic(&self, info: &Info) -> Result<Topic, Refusal> {
        let subject: Uri = info.required(info::REQUEST_URI)?.parse()?;
        if info.get(info::EXTENDED_REQUEST_TYPE) == Some("fa-user-status-determination") {
            return Ok(Topic::UsersOf(subject));
        }
        let known = info.get(info::REQUEST_TYPE) == Some("functional-alias-status-determination");
        require(known, 400, "request-type is missing, unknown or misplaced")?;
        let user = self.names.get(&subject).cloned();
        let user = user.or_refuse(404, "the MCData ID is not served here")?;
        Ok(Topic::AliasesOf(user))
    }

    fn respond_and_notify(&mut self, request: &Request, ok: Message, notify: impl Fn(&mut Self)) {
        if self.settings.notify_first {
            notify(self);
            self.sip.respond(request, ok);
        } else {
            self.sip.respond(request, ok);
            notify(self);
        }
    }

    fn notify_each(&mut self, wanted: impl Fn(&Subscription) -> bool, cause: Option<&Cause>) {
        let subscriptions = self.subscriptions.values().filter(|s| wanted(s));
        let tags: Vec<_> = subscriptions.map(|s| s.dialog.tag.clone()).collect();
        for tag in tags {
            self.notify(&tag, cause);
        }
    }

    /// Ends the subscription if its time is up.
    fn notify(&mut self, tag: &str, cause: Option<&Cause>) {
        let Some(mut subscription) = self.subscriptions.remove(tag) else {
            return;
        };
        let body = match &subscription.topic {
            Topic::AliasesOf(user) => {
                let own = subscription.dialog.user.as_ref() == Some(user);
                self.aliases_document(user, cause.filter(|cause| own && cause.user == user))
            }
            Topic::UsersOf(alias) => self.users_document(alias),
        };
        let left = subscription.expires.duration_since(self.sip.now);
        let state = match left.is_zero() {
            true => "terminated;reason=timeout".into(),
            false => format!("active;expires={}", left.as_secs().max(1)),
        };
        let dialog = &mut subscription.dialog;
        let notify = (dialog.request("NOTIFY"))
            .with_each("Record-Route", dialog.own_route())
            .with("Contact", dialog.contact())
            .with("Event", &subscription.event)
            .with("Subscription-State", state)
            .with_body(CONTENT_TYPE, body);
        self.sip.request(dialog, notify);
        if !left.is_zero() {
            subscription.missed = false;
            self.subscriptions.insert(tag.into(), subscription);
        }
    }

    /// 22.2.2.2.5.
    fn aliases_document(&self, user: &str, cause: Option<&Cause>) -> String {
        let held = self.aliases.held_by(user);
        let activated = |alias| entry("functionalAliasID", alias, "activated");
        let mut entries: String = held.iter().map(activated).collect();
        let mut trailer = String::new();
        if let Some(id) = cause.and_then(|cause| cause.p_id_fa.as_ref()) {
            trailer = format!("<fa:p-id-fa>{}</fa:p-id-fa>", xml::escape(id));
        }
        for (alias, denied) in cause.iter().flat_map(|cause| &cause.denials) {
            let reason = match denied {
                Denied::TakeOverPossible => {
                    entries += &entry("functionalAliasID", alias, "take-over-possible");
                    continue;
                }
                Denied::InUse => "in-use",
                Denied::LimitReached => "limit-reached",
                Denied::NotAllowed => "not-allowed",
            };
            if self.settings.refusal_hint {
                trailer += &format!(
                    r#"<refused xmlns="{REFUSALS}" functionalAliasID="{alias}" reason="{reason}"/>"#
                );
            }
        }
        let account = self.accounts.get(user);
        let content = self.tuple(user, &entries) + &trailer;
        account.map_or_else(String::new, |a| document(&a.mcdata_id, &content))
    }

    fn users_document(&self, alias: &Uri) -> String {
        let tuple = |name: &String| {
            let holder = &self.accounts.get(name)?.mcdata_id;
            Some(self.tuple(name, &entry("user", holder, "activated")))
        };
        let tuples = self.aliases.holders(alias).iter().filter_map(tuple);
        document(alias, &tuples.collect::<String>())
    }

    /// Empty for a user who has no client.
    fn tuple(&self, user: &str, entries: &str) -> String {
        let account = self.accounts.get(user);
        match account.and_then(|account| account.authorisation.as_ref()) {
            Some(authorisation) => {
                let id = &authorisation.client_id;
                format!(r#"<tuple id="{id}"><status>{entries}</status></tuple>"#)
            }
            None => String::new(),
        }
    }
}

/// Returns the `p-id-fa` too.
fn read_wish(text: &str, mcdata_id: &Uri, client_id: &str) -> Result<(Wish, String)> {
    let document = xml::parse(text, PIDF, "presence")?;
    let presence = document.root_element();
    let entity = presence.attribute("entity").unwrap_or_default();
    let own = entity.parse::<Uri>().is_ok_and(|id| id == *mcdata_id);
    ensure!(own, "the presence entity is not the user's MCData ID");
    let tuple = xml::only_child(presence, PIDF, "tuple")?;
    let own = tuple.attribute("id") == Some(client_id);
    ensure!(own, "the id of the tuple is not the client ID");
    let p_id_fa = xml::only_child(presence, ALIASES, "p-id-fa")?;
    let ordered = tuple.range().start < p_id_fa.range().start;
    ensure!(ordered, "p-id-fa must follow the tuple (RFC 3863 4.4)");

    let mut aliases = Vec::new();
    let status = xml::only_child(tuple, PIDF, "status")?;
    for node in xml::children(status, ALIASES, "functionalAlias") {
        let bare = !node.has_attribute("status") && !node.has_attribute("expires");
        ensure!(bare, "a published alias has neither status nor expires");
        let alias = node.attribute("functionalAliasID");
        aliases.push(alias.context("functionalAliasID is missing")?.parse()?);
    }
    // Which parent the specification wants is unconfirmed.
    let take_over = presence.descendants().any(|node| {
        node.has_tag_name((ALIASES, "take-over")) && matches!(xml::text(node), "true" | "1")
    });
    Ok((Wish { aliases, take_over }, xml::text(p_id_fa).into()))
}

/// A [`Uri`] is written with every character escaped that XML cares about.
fn entry(attribute: &str, uri: &Uri, status: &str) -> String {
    format!(r#"<fa:functionalAlias {attribute}="{uri}" status="{status}"/>"#)
}

fn document(entity: &Uri, content: &str) -> String {
    format!(
        r#"{}<presence xmlns="{PIDF}" xmlns:fa="{ALIASES}" entity="{entity}">{content}</presence>"#,
        xml::DECLARATION
    )
}
