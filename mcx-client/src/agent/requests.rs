//! Sorts the requests that reach a client (RFC 3261 8.2).

use super::Agent;
use super::calls::refusal;
use super::context::ALLOW;
use crate::sip::{Channel, Malformed, Message, RequestKey, header, random_token};

impl Agent {
    pub(super) fn on_request(&mut self, key: RequestKey, request: Message) {
        let cx = &mut self.cx;
        let response = |status| Message::response(&request, status, &random_token());
        let required = request.headers.list("Require");
        let unsupported: Vec<_> = required
            .filter(|option| !option.eq_ignore_ascii_case("timer"))
            .collect();
        match request.method() {
            "ACK" => self.calls.on_ack(cx, &key, &request),
            "CANCEL" => self.calls.on_cancel(cx, &key, &request),
            method if !header::split(ALLOW, b',').any(|allowed| allowed == method) => {
                cx.respond(&key, response(405).with("Allow", ALLOW));
            }
            _ if !unsupported.is_empty() => {
                cx.respond(
                    &key,
                    response(420).with("Unsupported", unsupported.join(", ")),
                );
            }
            "OPTIONS" => cx.respond(
                &key,
                response(200)
                    .with("Allow", ALLOW)
                    .with("Supported", "timer"),
            ),
            "NOTIFY" => self.on_notify(&key, &request),
            "INVITE" if request.tag("To").is_none() => match self.stopping {
                None => self.calls.on_invite(cx, key, request),
                Some(_) => cx.reply(&key, &request, 480),
            },
            _ => self.calls.on_request(cx, &key, &request),
        }
    }

    /// The head of a message whose body is being discarded.
    pub(super) fn on_too_large(&mut self, head: Message) {
        let (method, status) = (header::printable(head.method()), head.status());
        let why = Malformed::TooLarge.to_string();
        tracing::warn!(method, status, why, "the body of a SIP message is ignored");
        if status.is_some() {
            // The transaction is better ended by a response without its body than by a time-out.
            self.on_message(Channel::Stream, head);
        } else if method != "ACK" && head.headers.get("Via").is_some() {
            let response = refusal(&self.cx, &head, 513, &why);
            self.cx.wire.send(Channel::Stream, &response);
        }
    }

    fn on_notify(&mut self, key: &RequestKey, notify: &Message) {
        match self.aliases.watch.on_notify(&mut self.cx, key, notify) {
            // The aliases that go now are those that stopping gave up.
            Some(_) if self.stopping.is_some() => {}
            Some(news) => self.aliases.on_news(&mut self.cx, news),
            None => {
                let answered = self.queries.on_notify(&mut self.cx, key, notify);
                self.deliver(answered);
            }
        }
    }
}
