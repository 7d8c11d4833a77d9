//! A 403 without an MCData warning: either the callee forbids the call, or the SIP core has
//! forgotten this client. The check that such a refusal causes tells which.

use super::Calls;
use crate::agent::context::{Context, Timer};
use crate::sip::{Message, NoResponse};
use crate::{CallFailure, CallId, Event, FailureKind};

impl Calls {
    /// Reports that a server has refused a call: at once, unless it is in doubt why.
    pub(super) fn on_refused(
        &mut self,
        cx: &mut Context,
        call: CallId,
        response: &Message,
        failure: CallFailure,
    ) {
        if (response.status(), response.warning_code()) == (Some(403), None) {
            cx.set_timer(Timer::CallSetup(call), cx.timers().t1 * 4);
            self.doubtful.insert(call, failure);
        } else {
            cx.emit(Event::Failed { call, failure });
        }
    }

    /// Reports the refusals that waited for this. Returns whether they were for being forgotten.
    pub fn on_check(&mut self, cx: &mut Context, result: &Result<Message, NoResponse>) -> bool {
        let is_forgotten = result.as_ref().is_ok_and(|response| {
            matches!(
                (response.status(), response.warning_code()),
                (Some(412), _) | (_, Some(141)) | (Some(401 | 403 | 407), None)
            )
        });
        let is_inconclusive = !result.as_ref().is_ok_and(|it| it.status() < Some(500));
        let were_forgotten = is_forgotten && !self.doubtful.is_empty();
        for (call, mut failure) in self.doubtful.drain() {
            if is_forgotten || is_inconclusive {
                failure.kind = FailureKind::Network;
            }
            cx.schedule.clear(&Timer::CallSetup(call));
            cx.emit(Event::Failed { call, failure });
        }
        were_forgotten
    }
}
