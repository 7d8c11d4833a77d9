//! Interrogations: subscriptions that fetch the state once (TS 24.282 22.2.1.3).

use std::collections::HashMap;

use super::context::{Context, MCDATA_SERVICE, Purpose, Timer};
use super::task::Problem;
use crate::body::info;
use crate::body::presence::{self, Presence};
use crate::sip::{Dialog, Message, Outcome, Request, RequestKey, header};
use crate::{FunctionalAlias, Query, QueryAnswer, QueryId};

const MAX_QUERIES: usize = 256;

/// Those in progress, by local tag.
#[derive(Default)]
pub struct Queries(HashMap<String, Open>);

pub enum Asker {
    User(QueryId),
    /// The client wants to know why this alias was refused.
    Diagnosis(FunctionalAlias),
}

pub type Answered = (Asker, Result<QueryAnswer, String>);

struct Open {
    asker: Asker,
    query: Query,
    dialog: Dialog,
}

impl Queries {
    pub fn start(&mut self, cx: &mut Context, asker: Asker, query: Query) -> Option<Answered> {
        if self.0.len() == MAX_QUERIES {
            return Some((
                asker,
                Err(format!(
                    "the limit of {MAX_QUERIES} open queries is reached"
                )),
            ));
        }
        let dialog = cx.server_dialog();
        let tag = dialog.local_tag().to_owned();
        cx.send(subscribe(cx, &dialog, &query, 0), Purpose::Query);
        cx.set_timer(Timer::Query(tag.clone()), notify_patience(cx));
        self.0.insert(
            tag,
            Open {
                asker,
                query,
                dialog,
            },
        );
        None
    }

    pub fn on_outcome(&mut self, cx: &mut Context, outcome: &Outcome<Purpose>) -> Option<Answered> {
        match &outcome.result {
            Ok(response) if response.is_success() => return None,
            Ok(response) => cx.note_failure(Some(response)),
            Err(_) => {}
        }
        let why = Problem::of(&outcome.result).why;
        let response = outcome.result.as_ref().ok();
        let result = match response.map(|response| (response.status(), response.warning_code())) {
            // These are about this client and the server itself (TS 24.282 4.9).
            Some((_, Some(141 | 142))) => Err(why),
            Some((Some(404 | 604), _)) => Ok(QueryAnswer::Unknown(why)),
            Some((Some(400 | 403 | 603), _)) => Ok(QueryAnswer::Refused(why)),
            _ => Err(why),
        };
        self.close(cx, outcome.request.message.tag("From")?, result)
    }

    pub fn on_timeout(&mut self, cx: &mut Context, tag: &str) -> Option<Answered> {
        self.close(cx, tag, Err("the server sent no NOTIFY".into()))
    }

    pub fn on_notify(
        &mut self,
        cx: &mut Context,
        key: &RequestKey,
        notify: &Message,
    ) -> Option<Answered> {
        let tag = notify.tag("To").unwrap_or_default();
        let Some(open) = self.0.get(tag).filter(|open| open.dialog.contains(notify)) else {
            cx.reply(key, notify, 481);
            return None;
        };
        cx.reply(key, notify, 200);
        let presence = match (
            Presence::read(notify, cx.config.client_id),
            termination(notify),
        ) {
            (Err(error), _) => Err(error.to_string()),
            (Ok(Some(presence)), _) => Ok(presence),
            (Ok(None), None) => return None,
            (Ok(None), Some("" | "timeout" | "noresource")) => Ok(Presence::default()),
            (Ok(None), Some(reason)) => Err(format!(
                "the server ended the query: {}",
                header::printable(reason)
            )),
        };
        let answer = presence.map(|presence| match open.query {
            Query::AliasesOf(_) => QueryAnswer::Aliases(presence.aliases.into_iter().collect()),
            Query::UsersOf(_) => QueryAnswer::Users(presence.users.into_iter().collect()),
        });
        self.close(cx, tag, answer)
    }

    fn close(
        &mut self,
        cx: &mut Context,
        tag: &str,
        result: Result<QueryAnswer, String>,
    ) -> Option<Answered> {
        cx.schedule.clear(&Timer::Query(tag.into()));
        Some((self.0.remove(tag)?.asker, result))
    }
}

pub fn subscribe(cx: &Context, dialog: &Dialog, query: &Query, expires: u32) -> Request {
    dialog
        .request("SUBSCRIBE")
        .with("Contact", format_args!("<{}>", cx.contact_uri()))
        .with("P-Preferred-Service", MCDATA_SERVICE)
        .with("Event", "presence")
        .with("Accept", presence::MEDIA_TYPE)
        .with("Expires", expires)
        .with_body(info::alias_query(query))
}

/// The reason, which may be empty, if this NOTIFY ends its subscription.
pub fn termination(notify: &Message) -> Option<&str> {
    let state = notify.headers.get("Subscription-State")?;
    let ends = header::bare(state).eq_ignore_ascii_case("terminated");
    ends.then(|| header::parameter(state, "reason").unwrap_or_default())
}

/// How long a NOTIFY may take. Somebody is waiting, so this is less than a transaction's time.
pub fn notify_patience(cx: &Context) -> std::time::Duration {
    cx.timers().t1 * 16
}
