//! The subscription to the user's own aliases (TS 24.282 22.2.1.3, RFC 6665).

use std::time::Duration;

use crate::agent::backoff::{Backoff, retry_after};
use crate::agent::context::{Context, Doubt, FOR_EVER, Purpose, Timer};
use crate::agent::queries::{notify_patience, subscribe, termination};
use crate::agent::task::Problem;
use crate::body::presence::Presence;
use crate::sip::{Dialog, Message, NoResponse, Outcome, RequestKey, header};
use crate::{McdataId, Query};

#[derive(Default)]
pub struct Watch {
    subscription: Option<Subscription>,
    backoff: Backoff,
}

struct Subscription {
    dialog: Dialog,
    user: McdataId,
    /// A NOTIFY has come since it was made, or since it was moved to the present flow.
    live: bool,
    /// A NOTIFY has shown the state, so that the next shows what has changed.
    informed: bool,
}

pub enum News {
    Nothing,
    /// `first` if this subscription has not shown the state before.
    State {
        presence: Presence,
        first: bool,
    },
    Failed(String),
}

impl Watch {
    pub fn is_live(&self) -> bool {
        self.subscription
            .as_ref()
            .is_some_and(|subscription| subscription.live)
    }

    /// Subscribes or renews, unless the timer says that it is too early.
    pub fn advance(&mut self, cx: &mut Context, user: &McdataId) {
        if cx.is_set(&Timer::Watch) {
            return;
        }
        let subscription = self.subscription.get_or_insert_with(|| Subscription {
            dialog: cx.server_dialog(),
            user: user.clone(),
            live: false,
            informed: false,
        });
        subscription.send(cx, FOR_EVER, Purpose::Watch);
        cx.set_renewal(Timer::Watch, FOR_EVER);
        if !subscription.live {
            cx.set_timer(Timer::AliasNotify, notify_patience(cx));
        }
    }

    pub fn on_outcome(&mut self, cx: &mut Context, outcome: &Outcome<Purpose>) -> News {
        let tag = outcome.request.message.tag("From");
        let ours = |subscription: &&mut Subscription| Some(subscription.dialog.local_tag()) == tag;
        let Some(subscription) = self.subscription.as_mut().filter(ours) else {
            return News::Nothing;
        };
        match &outcome.result {
            Ok(response) if response.is_success() => {
                if !subscription.dialog.is_established() {
                    subscription.dialog = Dialog::answered(&outcome.request, response);
                }
                if let Some(granted) = response.headers.seconds("Expires") {
                    cx.set_renewal(Timer::Watch, granted);
                }
                News::Nothing
            }
            Err(NoResponse::FlowLost) => News::Nothing,
            result if subscription.informed => {
                // Only the renewal failed: a new subscription may well succeed.
                cx.doubt = cx.doubt.max(Some(Doubt::Suspected));
                match result.as_ref().ok().and_then(retry_after) {
                    None => self.reset(cx),
                    asked => self.pause(cx, asked),
                }
                News::Nothing
            }
            result => {
                cx.note_failure(result.as_ref().ok());
                self.pause(cx, result.as_ref().ok().and_then(retry_after));
                News::Failed(format!(
                    "cannot subscribe to aliases: {}",
                    Problem::of(result).why
                ))
            }
        }
    }

    pub fn on_silence(&mut self, cx: &mut Context) -> News {
        self.pause(cx, None);
        News::Failed("the server sent no NOTIFY".into())
    }

    /// `None` if the NOTIFY belongs to another subscription.
    pub fn on_notify(
        &mut self,
        cx: &mut Context,
        key: &RequestKey,
        notify: &Message,
    ) -> Option<News> {
        let subscription = self
            .subscription
            .as_mut()
            .filter(|own| own.dialog.contains(notify))?;
        if !subscription.dialog.in_order(notify) {
            cx.reply(key, notify, 500);
            return Some(News::Nothing);
        }
        subscription.dialog.notified(notify);
        cx.reply(key, notify, 200);
        let state = notify.headers.get("Subscription-State").unwrap_or_default();
        let seconds = |name| header::seconds(header::parameter(state, name)?);

        // Its body is not read: aliases that go with the user's binding have not been taken over.
        if termination(notify).is_some() {
            cx.doubt = cx.doubt.max(Some(Doubt::Suspected));
            let informed = subscription.informed;
            self.pause(
                cx,
                seconds("retry-after").map(|after| Duration::from_secs(after.into())),
            );
            let failed = News::Failed("the server ended the subscription to aliases".into());
            return Some(if informed { News::Nothing } else { failed });
        }
        if let Some(left) = seconds("expires") {
            cx.set_renewal(Timer::Watch, left);
        }
        let presence = match Presence::read(notify, cx.config.client_id) {
            Ok(Some(presence)) => Some(presence),
            Ok(None) if header::bare(state).eq_ignore_ascii_case("pending") => {
                return Some(News::Nothing);
            }
            // No body means no aliases at first, and no news later.
            Ok(None) => (!subscription.informed).then(Presence::default),
            Err(error) => {
                tracing::warn!(%error, "ignoring a NOTIFY");
                return Some(News::Nothing);
            }
        };
        if !std::mem::replace(&mut subscription.live, true) {
            cx.schedule.clear(&Timer::AliasNotify);
        }
        let first = !std::mem::replace(&mut subscription.informed, true);
        if !first {
            self.backoff.reset();
        }
        Some(presence.map_or(News::Nothing, |presence| News::State { presence, first }))
    }

    /// The server must be told the new Contact before its NOTIFYs can arrive.
    pub fn on_flow_closed(&mut self, cx: &mut Context) {
        self.subscription
            .take_if(|subscription| !subscription.informed);
        if let Some(subscription) = &mut self.subscription {
            subscription.live = false;
        }
        cx.schedule.clear(&Timer::Watch);
        cx.schedule.clear(&Timer::AliasNotify);
    }

    pub fn reset(&mut self, cx: &mut Context) {
        self.subscription = None;
        cx.schedule.clear(&Timer::Watch);
        cx.schedule.clear(&Timer::AliasNotify);
    }

    pub fn unsubscribe(&self, cx: &mut Context) {
        if let Some(subscription) = self
            .subscription
            .as_ref()
            .filter(|own| own.dialog.is_established())
        {
            subscription.send(cx, 0, Purpose::Courtesy);
        }
    }

    fn pause(&mut self, cx: &mut Context, retry_after: Option<Duration>) {
        self.reset(cx);
        let timers = cx.timers();
        let pause = self
            .backoff
            .next(timers.retry_min, timers.retry_refused, retry_after);
        cx.set_timer(Timer::Watch, pause);
    }
}

impl Subscription {
    fn send(&self, cx: &mut Context, expires: u32, purpose: Purpose) {
        let query = Query::AliasesOf(self.user.clone());
        cx.send(subscribe(cx, &self.dialog, &query, expires), purpose);
    }
}
