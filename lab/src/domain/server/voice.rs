//! Just enough of an MCPTT server to show that a cab radio's traffic gets through the gateway:
//! location reports, and a controller who answers railway emergency calls and makes calls.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::calls::cseq_of;
use super::{Server, xml};
use crate::domain::media::Echo;
use crate::domain::sip::body::Parts;
use crate::domain::sip::dialog::Dialog;
use crate::domain::sip::header::{self, Uri};
use crate::domain::sip::message::Message;
use crate::domain::sip::request::{OrRefuse, Refusal, Request, require};
use crate::domain::sip::sdp::{self, Origin, Sdp};
use crate::domain::sip::transactions::{Failure, Outcome};

const INFO_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
const INFO: &str = "urn:3gpp:ns:mcpttInfo:1.0";
const LOCATION_TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";
const LOCATION: &str = "urn:3gpp:ns:mcpttLocationInfo:1.0";
const MAX_VOICE_CALLS: usize = 256;
/// There is no session timer, so a call whose radio has vanished ends after this.
const LONGEST_CALL: Duration = Duration::from_secs(3600);

pub struct VoiceCall {
    pub dialog: Dialog,
    pub echo: Echo,
    /// Made by the cab radio. The controller's own calls are private calls.
    pub emergency: bool,
    pub answered: bool,
    origin: Origin,
    started: Instant,
}

impl Server {
    pub(super) fn voice_request(&mut self, name: &str, request: &Request) -> Result<(), Refusal> {
        let parts = Parts::of(&request.message)?;
        match request.method.as_str() {
            "MESSAGE" => {
                let text = xml::part(&parts, LOCATION_TYPE)?;
                let document = xml::parse(text, LOCATION, "location-info")?;
                xml::only_child(document.root_element(), LOCATION, "Report")?;
                self.account(name)?.location = Some(text.into());
                self.sip.respond(request, request.response(200));
            }
            "INVITE" => {
                check_emergency(xml::part(&parts, INFO_TYPE)?).or_refuse(403, "not served")?;
                let dialog = self.accept_dialog(name, request)?;
                let mut call = self.voice_call(dialog).or_refuse(503, "no call")?;
                (call.emergency, call.answered) = (true, true);
                self.sip.respond(request, call.answer(request)?);
                self.voice_calls.insert(request.to_tag.clone(), call);
            }
            _ => return Err(Refusal::new(403, "not served for a voice user")),
        }
        Ok(())
    }

    pub(super) fn voice_in_dialog(&mut self, request: &Request) -> Result<(), Refusal> {
        let response = match self.voice_calls.get_mut(&request.to_tag) {
            Some(call) if request.method == "INVITE" => call.answer(request)?,
            _ => request.response(200),
        };
        if request.method == "BYE" {
            self.voice_calls.remove(&request.to_tag);
        }
        self.sip.respond(request, response);
        Ok(())
    }

    /// The controller calls a cab radio.
    pub(super) fn call_cab_radio(&mut self, name: &str) -> Result<()> {
        ensure!(self.is_voice(name), "{name} is not a voice user");
        let controller = Uri::new("controller", &self.spec.sip_domain);
        let dialog = self.start_dialog(&controller, name).ok();
        let mut call = self.voice_call(dialog.context("the cab radio is not registered")?)?;
        let sdp = format!(
            "{}m=audio {} RTP/AVP 8\r\na=rtpmap:8 PCMA/8000\r\n",
            call.origin.session(call.echo.address.ip()),
            call.echo.address.port()
        );
        let info = format!(
            "<mcpttinfo xmlns=\"{INFO}\"><mcptt-Params><session-type>private</session-type>\
             <mcptt-calling-user-id type=\"Normal\"><mcpttURI>{controller}</mcpttURI>\
             </mcptt-calling-user-id></mcptt-Params></mcpttinfo>"
        );
        let invite = (call.dialog.request("INVITE"))
            .with("Contact", call.dialog.contact())
            .with_parts(&[(sdp::CONTENT_TYPE, &sdp), (INFO_TYPE, &info)]);
        self.sip.request(&call.dialog, invite);
        self.voice_calls.insert(call.dialog.tag.clone(), call);
        Ok(())
    }

    pub(super) fn voice_invite_concluded(&mut self, outcome: Outcome) {
        match (outcome.result, self.voice_calls.get_mut(&outcome.dialog)) {
            (Ok(answer), Some(call)) if answer.status() < Some(300) => {
                call.answered = true;
                call.dialog.confirm(&answer);
                let ack = call.dialog.ack(cseq_of(&answer));
                self.sip.ack(call.dialog.flow, ack);
            }
            (Err(Failure::NoAck), _) => {
                self.end_voice_calls(|call| call.dialog.tag == outcome.dialog);
            }
            _ => drop(self.voice_calls.remove(&outcome.dialog)),
        }
    }

    pub(super) fn expire_voice_calls(&mut self) {
        let now = self.sip.now;
        self.end_voice_calls(|call| now >= call.started + LONGEST_CALL);
    }

    /// Returns how many answered calls it ended.
    pub(super) fn end_voice_calls(&mut self, wanted: impl Fn(&VoiceCall) -> bool) -> usize {
        let ended = self.voice_calls.extract_if(|_, c| c.answered && wanted(c));
        let mut ended: Vec<_> = ended.collect();
        for (_, call) in &mut ended {
            self.send_bye(&mut call.dialog, None);
        }
        ended.len()
    }

    fn voice_call(&self, dialog: Dialog) -> Result<VoiceCall> {
        let room = self.voice_calls.len() < MAX_VOICE_CALLS;
        ensure!(room, "the controller has {MAX_VOICE_CALLS} calls already");
        Ok(VoiceCall {
            echo: Echo::open(dialog.flow.local.ip())?,
            origin: Origin::new(dialog.flow.local.ip()),
            dialog,
            emergency: false,
            answered: false,
            started: self.sip.now,
        })
    }
}

impl VoiceCall {
    /// Accepts the first format of the first audio stream, and declines the other streams.
    fn answer(&mut self, invite: &Request) -> Result<Message, Refusal> {
        let offer = xml::part(&Parts::of(&invite.message)?, sdp::CONTENT_TYPE)?;
        let offer = Sdp::parse(offer).or_refuse(488, "bad offer")?;
        self.origin.version += 1;
        let mut answer = self.origin.session(self.echo.address.ip());
        let mut accepted = false;
        for media in offer.values("m=") {
            match media.split(' ').collect::<Vec<_>>()[..] {
                ["audio", _, "RTP/AVP", format, ..] if !accepted => {
                    accepted = true;
                    answer += &format!("m=audio {} RTP/AVP {format}\r\n", self.echo.address.port());
                    for prefix in ["rtpmap", "fmtp"].map(|name| format!("a={name}:{format} ")) {
                        answer.extend(offer.values(&prefix).map(|v| format!("{prefix}{v}\r\n")));
                    }
                }
                [kind, _, protocol, format, ..] => {
                    answer += &format!("m={kind} 0 {protocol} {format}\r\n");
                }
                _ => return Err(Refusal::new(488, "an m= line is malformed")),
            }
        }
        require(accepted, 488, "the offer has no RTP/AVP audio")?;
        self.echo.unlatch();
        let ok = invite.response(200).with("Contact", self.dialog.contact());
        Ok(ok.with_body(sdp::CONTENT_TYPE, answer))
    }
}

/// FIS 4.3.6.10.2 and .3. The text there may have lost a hyphen, so both spellings are read.
fn check_emergency(text: &str) -> Result<()> {
    let document = xml::parse(text, INFO, "mcpttinfo")?;
    let params = xml::only_child(document.root_element(), INFO, "mcptt-Params")?;
    let extensions = xml::only_child(params, INFO, "anyExt")?;
    let criteria = xml::only_child(extensions, INFO, "callparticipants-criterias")
        .or_else(|_| xml::only_child(extensions, INFO, "call-participants-criterias"))?;
    let call_type = header::find_pair(header::split(xml::text(criteria), ','), "FRMCS_CallType");
    let emergency = call_type == Some("FRMCS_CT_REC");
    ensure!(emergency, "FRMCS_CallType is not FRMCS_CT_REC");
    Ok(())
}
