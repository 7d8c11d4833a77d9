//! Just enough of a cab radio's own MCX client for an emergency call: SIP over UDP, and RTP.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use obapp_api::LocationReport;

use super::traffic::udp_to;
use crate::domain::Algorithm;
use crate::domain::sip::message::Message;
use crate::domain::sip::{digest, header};
use crate::handle::{Host, Lab};
use crate::plan::{CAB_RADIO, Domain};
use crate::wait;

/// FIS 4.3.6.10.2 and .3
const EMERGENCY: &str = "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>\
    <session-type>adhoc</session-type><anyExt><callparticipants-criterias>\
    FRMCS_CallType=\"FRMCS_CT_REC\"</callparticipants-criterias></anyExt></mcptt-Params></mcpttinfo>";
const REPEAT_AFTER: Duration = Duration::from_millis(500);

/// Registered in one domain. It gets there only while the application `cab-radio` is bound.
pub struct CabRadio {
    host: Host,
    socket: UdpSocket,
    domain: Domain,
    cseq: u32,
}

pub struct VoiceCall {
    answer: Message,
    media: UdpSocket,
}

impl CabRadio {
    pub fn register(lab: &Lab, domain: Domain) -> Result<Self> {
        let host = lab.host(CAB_RADIO)?;
        let server = super::look_up(&host, domain.server().v6.into(), &domain.sip_host())?;
        let socket = udp_to(&host, SocketAddr::new(server, 5060))?;
        socket.set_read_timeout(Some(REPEAT_AFTER))?;
        let mut radio = Self {
            host,
            socket,
            domain,
            cseq: 0,
        };
        let uri = format!("sip:{}", domain.sip_domain);
        let request = radio.request("REGISTER", &uri, None)?;
        let challenge = radio.ask(&request, 401)?;
        let password = std::fs::read_to_string(lab.directory().password_file(CAB_RADIO))?;
        let credentials = answer_challenge(&challenge, &uri, &password)?;
        let request = radio.request("REGISTER", &uri, Some(&request))?;
        radio.ask(&request.with("Authorization", credentials), 200)?;
        Ok(radio)
    }

    /// FIS 3.2.2.1.1
    pub fn report(&mut self, location: &LocationReport) -> Result<()> {
        let request = self.request("MESSAGE", &self.service(), None)?.with_body(
            "application/vnd.3gpp.mcptt-location-info+xml",
            location_info(location)?,
        );
        self.ask(&request, 200).map(drop)
    }

    /// FIS 4.3.6.2
    pub fn call_emergency(&mut self) -> Result<VoiceCall> {
        let address = self.socket.local_addr()?.ip();
        let media = self.host.enter(|| Ok(UdpSocket::bind((address, 0))?))?;
        media.set_read_timeout(Some(REPEAT_AFTER))?;
        let offer = format!(
            "v=0\r\no=- 1 1 IN IP6 {address}\r\ns=-\r\nc=IN IP6 {address}\r\nt=0 0\r\n\
             m=audio {} RTP/AVP 8\r\n",
            media.local_addr()?.port()
        );
        let invite = self.request("INVITE", &self.service(), None)?.with_parts(&[
            ("application/sdp", &offer),
            ("application/vnd.3gpp.mcptt-info+xml", EMERGENCY),
        ]);
        let answer = self.ask(&invite, 200)?;
        let ack = self.within("ACK", &answer)?;
        self.socket.send(&ack.to_bytes())?;

        let word_after = |prefix| {
            let mut lines = answer.body.lines();
            let word = lines.find_map(|line| line.strip_prefix(prefix)?.split(' ').next());
            word.with_context(|| format!("the answer has no {prefix}"))
        };
        let (ip, port) = (word_after("c=IN IP6 ")?, word_after("m=audio ")?);
        media.connect(SocketAddr::new(ip.parse()?, port.parse()?))?;
        Ok(VoiceCall { answer, media })
    }

    pub fn hang_up(&mut self, call: VoiceCall) -> Result<()> {
        let bye = self.within("BYE", &call.answer)?;
        self.ask(&bye, 200).map(drop)
    }

    fn service(&self) -> String {
        format!("sip:mcptt@{}", self.domain.sip_domain)
    }

    fn within(&mut self, method: &str, answer: &Message) -> Result<Message> {
        let contact = answer.header("Contact").context("no Contact")?;
        self.request(method, header::uri_of(contact), Some(answer))
    }

    /// With the From, To and Call-ID of `earlier`, if it follows one.
    fn request(&mut self, method: &str, uri: &str, earlier: Option<&Message>) -> Result<Message> {
        self.cseq += u32::from(method != "ACK");
        let (local, unique) = (self.socket.local_addr()?, rand::random::<u64>());
        let via = format!("SIP/2.0/UDP {local};branch=z9hG4bK{unique};rport");
        let request = Message::request(method, uri)
            .with("Via", via)
            .with("Max-Forwards", 70)
            .with("CSeq", format!("{} {method}", self.cseq))
            .with("Contact", format!("<sip:{CAB_RADIO}@{local}>"));
        if let Some(earlier) = earlier {
            let names = ["From", "To", "Call-ID"].into_iter();
            return Ok(names.fold(request, |request, name| request.copying(earlier, name)));
        }
        let own = format!("sip:{CAB_RADIO}@{}", self.domain.sip_domain);
        let to = if method == "REGISTER" { &own } else { uri };
        Ok(request
            .with("From", format!("<{own}>;tag={unique}"))
            .with("To", format!("<{to}>"))
            .with("Call-ID", unique))
    }

    /// Repeats `request` until it has its final answer, which must have `status`.
    fn ask(&self, request: &Message, status: u16) -> Result<Message> {
        let mut buffer = [0; 4096];
        let answer = wait::until(&format!("an answer to {request}"), || {
            self.socket.send(&request.to_bytes())?;
            while let Ok(length) = self.socket.recv(&mut buffer) {
                if let Some((answer, _)) = Message::parse(&buffer[..length], true)?
                    && answer.branch() == request.branch()
                    && answer.status() >= Some(200)
                {
                    return Ok(Some(answer));
                }
            }
            Ok(None)
        })?;
        ensure!(answer.status() == Some(status), "{answer}");
        Ok(answer)
    }
}

impl VoiceCall {
    /// Sends frames of 20 ms of A-law silence, each once the controller has returned the last.
    pub fn talk(&self, frames: u16) -> Result<()> {
        for number in 0..frames {
            let mut packet = vec![0x80, 8];
            packet.extend(number.to_be_bytes());
            packet.extend((u32::from(number) * 160).to_be_bytes());
            packet.extend(*b"cab1");
            packet.extend([0xd5; 160]);
            let mut echo = [0; 256];
            wait::until_true("RTP from the controller", || {
                self.media.send(&packet)?;
                while let Ok(length) = self.media.recv(&mut echo) {
                    if echo[..length] == packet {
                        return Ok(true);
                    }
                }
                Ok(false)
            })?;
        }
        Ok(())
    }
}

/// A report in the manner of TS 24.379 annex F.3, whose schema it was not checked against. The
/// coordinates are the 24-bit numbers of TS 23.032.
pub fn location_info(report: &LocationReport) -> Result<String> {
    let fix = report.gnss_information.as_ref().context("no fix")?;
    let cell = report.serving_cell_id.as_ref();
    let cell = cell.map(|ncgi| format!("<CurrentServingNcgi>{ncgi}</CurrentServingNcgi>"));
    let cell = cell.unwrap_or_default();
    let time = jiff::Timestamp::try_from(report.time_stamp)?;
    let longitude = (fix.longitude / 360.0 * f64::from(1 << 24)).floor() as i32 & 0xff_ffff;
    let south = i32::from(fix.latitude < 0.0) << 23;
    let latitude = (fix.latitude.abs() / 90.0 * f64::from(1 << 23)) as i32 | south;
    Ok(format!(
        "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\">\
         <Report ReportType=\"NonEmergency\"><CurrentLocation><CurrentCoordinate>\
         <longitude><threebytes>{longitude}</threebytes></longitude>\
         <latitude><threebytes>{latitude}</threebytes></latitude></CurrentCoordinate>\
         <anyExt>{cell}<locTimestamp>{time}</locTimestamp>\
         </anyExt></CurrentLocation></Report></location-info>"
    ))
}

/// RFC 7616, with MD5.
fn answer_challenge(challenge: &Message, uri: &str, password: &str) -> Result<String> {
    let offer = challenge.header("WWW-Authenticate").unwrap_or_default();
    let offer = offer.strip_prefix("Digest ").context("no challenge")?;
    let field = |name| header::find_pair(header::split(offer, ','), name);
    let (realm, nonce) = field("realm").zip(field("nonce")).context("no nonce")?;
    let hash = |parts: &[&str]| digest::hash(Algorithm::Md5, parts);
    let (secret, target) = (
        hash(&[CAB_RADIO, realm, password]),
        hash(&["REGISTER", uri]),
    );
    let cnonce = rand::random::<u64>().to_string();
    let (response, qop) = match field("qop") {
        Some(_) => (
            hash(&[&secret, nonce, "00000001", &cnonce, "auth", &target]),
            format!(", qop=auth, nc=00000001, cnonce=\"{cnonce}\""),
        ),
        None => (hash(&[&secret, nonce, &target]), String::new()),
    };
    Ok(format!(
        "Digest username=\"{CAB_RADIO}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", \
         response=\"{response}\"{qop}"
    ))
}
