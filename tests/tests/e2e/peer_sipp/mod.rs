//! SIPp as a server that behaves in other legal ways than the lab's. Its scenarios check what the
//! gateway sends, and these tests check what the application sees.

mod server;

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use frmcs_tests::plan::{ABROAD, Domain, ECHO_PORTS, HOME};
use frmcs_tests::{Family, Lab, Player, wait};
use obapp_api::{
    Alias, AliasRequest, AliasState, ClientError, Event, FinalAnswer, SessionCause, SessionId,
    SessionOpened,
};
use server::Sipp;

#[test]
fn registration_outlasts_503_423_and_stale_nonces() -> Result<()> {
    let sipp = Sipp::start("registration.xml", "tcp")?;
    let tcms = sipp.tcms()?;
    sipp.await_line("registration passed")?;
    let events = tcms.events();
    let only_service = matches!(&events[..], [Event::ServiceAvailability(it)] if it.available);
    assert!(only_service, "{events:?}");
    Ok(())
}

#[test]
fn authorisation_outlasts_503_and_412() -> Result<()> {
    let sipp = Sipp::start("authorisation.xml", "tcp")?;
    sipp.await_line("publication lost")?;
    sipp.await_line("authorisation passed")?;
    sipp.tcms()?;
    sipp.check()
}

#[test]
fn aliases_outlast_503_412_and_other_prefixes() -> Result<()> {
    let sipp = Sipp::start("aliases.xml", "tcp")?;
    let tcms = sipp.tcms()?;
    sipp.await_line("subscription passed")?;
    let aliases: [Alias; 2] = ["test.one".parse()?, "test.two".parse()?];
    for alias in &aliases {
        let request = AliasRequest::new(alias.clone());
        let outcome = tcms.call(tcms.binding.activate_alias(&request))?;
        assert_eq!(outcome.state, AliasState::Active, "{outcome:?}");
    }
    sipp.await_line("publication lost")?;
    sipp.await_line("aliases passed")?;
    assert_eq!(tcms.call(tcms.binding.aliases())?.active, aliases);

    let answer = tcms.call(async { anyhow::Ok(tcms.binding.users_of(&aliases[0]).await) })?;
    let Err(ClientError::Refused(refusal)) = answer else {
        bail!("{answer:?}");
    };
    assert_eq!(refusal.status, 403);
    assert!(refusal.detail.contains("not for this user"), "{refusal:?}");
    sipp.check()
}

#[test]
fn calls_outlast_forks_crossings_and_other_spellings() -> Result<()> {
    let stage = Stage::new("calls.xml", "tcp")?;
    let Stage { sipp, tcms, media } = &stage;
    // It takes seconds, in which the other calls must not disturb it.
    let glare = stage.open("glare")?;

    a_bye_comes_before_the_ack(&stage)?;
    the_application_closes_before_the_ack(&stage)?;
    a_cancel_crosses_the_gateways_200(&stage)?;
    two_forks_ring_and_answer(&stage)?;
    fields_and_bodies_are_spelt_in_other_ways(&stage)?;
    the_server_asks_for_a_pause(&stage)?;
    a_200_crosses_the_gateways_cancel(&stage)?;
    the_media_move(&stage)?;

    sipp.await_line("glare is over")?;
    media.echoes(tcms, glare.destination)?;
    stage.close("glare", glare.session_id)?;
    stage.finish(3, 2)
}

#[test]
fn over_udp_the_gateway_retransmits_and_absorbs_retransmissions() -> Result<()> {
    let stage = Stage::new("retransmissions.xml", "udp")?;
    let Stage { sipp, tcms, media } = &stage;

    stage.ask_for_call("repeating")?;
    sipp.await_line("repeating rings")?;
    let (session, caller) = stage.accept("repeating")?;
    sipp.await_line("repeating is confirmed")?;
    media.echoes(tcms, caller)?;
    stage.close("repeating", session)?;

    let session = stage.open("deaf")?;
    media.echoes(tcms, session.destination)?;
    sipp.cue("deaf")?;
    stage.await_release("deaf", session.session_id)?;
    stage.finish(1, 1)
}

fn a_bye_comes_before_the_ack(stage: &Stage) -> Result<()> {
    stage.ask_for_call("hasty")?;
    let (session, _) = stage.accept("hasty")?;
    stage.await_release("hasty", session)
}

fn the_application_closes_before_the_ack(stage: &Stage) -> Result<()> {
    stage.ask_for_call("slow")?;
    let (session, _) = stage.accept("slow")?;
    stage.tcms.close(session)?;
    stage.sipp.cue("slow")?;
    stage.sipp.await_line("slow passed").map(drop)
}

fn a_cancel_crosses_the_gateways_200(stage: &Stage) -> Result<()> {
    stage.ask_for_call("withdrawn")?;
    let (session, caller) = stage.accept("withdrawn")?;
    stage.sipp.await_line("withdrawn waits")?;
    stage.media.echoes(&stage.tcms, caller)?;
    stage.sipp.cue("withdrawn")?;
    stage.await_release("withdrawn", session)
}

fn two_forks_ring_and_answer(stage: &Stage) -> Result<()> {
    let session = stage.open("forked")?;
    stage.sipp.await_line("forked has one dialog")?;
    stage.media.echoes(&stage.tcms, session.destination)?;
    stage.close("forked", session.session_id)
}

fn fields_and_bodies_are_spelt_in_other_ways(stage: &Stage) -> Result<()> {
    let session = stage.tcms.open("test.terse", Family::V6)?;
    assert_eq!(session.destination.to_string(), "fd00:a::78");
    let far_end = session.remote_identity.unwrap_or_default();
    assert_eq!(far_end.user_id, Some(user("terse").parse()?));
    assert_eq!(far_end.subscriber, Some(user("subscriber")));
    stage.media.echoes(&stage.tcms, session.destination)?;
    stage.close("terse", session.session_id)
}

fn the_server_asks_for_a_pause(stage: &Stage) -> Result<()> {
    let session = stage.open("unavailable")?;
    stage.close("unavailable", session.session_id)?;

    let answer = stage.tcms.await_answer(stage.request("closed")?)?;
    let FinalAnswer::Failed(end) = answer else {
        bail!("{answer:?}");
    };
    assert_eq!(end.cause, SessionCause::McxNotReachable);
    assert_eq!(end.detail, "503 Closed For The Night");
    stage.sipp.await_line("closed passed").map(drop)
}

fn a_200_crosses_the_gateways_cancel(stage: &Stage) -> Result<()> {
    let session = stage.request("crossing")?;
    stage.sipp.await_line("crossing rings")?;
    stage.close("crossing", session)?;
    let opened = |event: &Event| matches!(event, Event::FinalAnswer(FinalAnswer::Success(it)) if it.session_id == session);
    assert!(!stage.tcms.events().iter().any(opened));
    Ok(())
}

fn the_media_move(stage: &Stage) -> Result<()> {
    let Stage { sipp, tcms, media } = stage;
    let elsewhere = Media::at(&sipp.lab, ABROAD, 7002)?;
    let session = stage.open("moving")?;
    media.echoes(tcms, session.destination)?;
    sipp.cue("moving")?;
    sipp.await_line("moved waits")?;
    elsewhere.echoes(tcms, session.destination)?;
    sipp.cue("moved")?;
    sipp.await_line("moving is back")?;
    media.echoes(tcms, session.destination)?;
    stage.close("moving", session.session_id)
}

/// The application and the far end of its tunnels. A callee's name selects a part of the scenario.
struct Stage {
    tcms: Player,
    media: Media,
    sipp: Sipp,
}

impl Stage {
    fn new(scenario: &str, transport: &str) -> Result<Self> {
        let sipp = Sipp::start(scenario, transport)?;
        Ok(Self {
            tcms: sipp.tcms()?,
            media: Media::at(&sipp.lab, HOME, 7001)?,
            sipp,
        })
    }

    fn request(&self, callee: &str) -> Result<SessionId> {
        self.tcms.request(&user(callee), Family::V6)
    }

    fn open(&self, callee: &str) -> Result<SessionOpened> {
        self.tcms.open(&user(callee), Family::V6)
    }

    /// SIPp declines this call, and calls back.
    fn ask_for_call(&self, caller: &str) -> Result<()> {
        let answer = self.tcms.await_answer(self.request(caller)?)?;
        ensure!(matches!(answer, FinalAnswer::Declined(_)), "{answer:?}");
        Ok(())
    }

    /// Returns the session and the caller's address.
    fn accept(&self, caller: &str) -> Result<(SessionId, IpAddr)> {
        let tcms = &self.tcms;
        let incoming = tcms.await_incoming()?;
        assert_eq!(incoming.remote_id.as_str(), user(caller));
        let (id, own) = (incoming.session_id, tcms.addresses.of(Family::V6));
        match tcms.call(tcms.binding.accept_session(id, own))?.destination {
            Some(destination) => Ok((id, destination)),
            None => bail!("the accepted session has no address"),
        }
    }

    fn close(&self, name: &str, session: SessionId) -> Result<()> {
        self.tcms.close(session)?;
        self.sipp.await_line(&format!("{name} passed")).map(drop)
    }

    fn await_release(&self, name: &str, session: SessionId) -> Result<()> {
        self.sipp.await_line(&format!("{name} passed"))?;
        let end = self.tcms.await_closure(session)?;
        assert_eq!(end.cause, SessionCause::RemoteReleased);
        Ok(())
    }

    /// No session is left, and the application has heard of each call and each release once.
    fn finish(&self, calls: usize, releases: usize) -> Result<()> {
        assert_eq!(self.tcms.call(self.tcms.binding.sessions())?, []);
        let events = self.tcms.events();
        let count = |name| events.iter().filter(|event| event.name() == name).count();
        let counts = ["fsdAvlNotif", "incomingSessionNotif", "sessionClosureNotif"].map(count);
        assert_eq!(counts, [1, calls, releases], "{events:?}");
        self.sipp.check()
    }
}

/// A tunnel's far end, at an address that a scenario puts in its SDP.
struct Media(UdpSocket);

impl Media {
    fn at(lab: &Lab, domain: Domain, port: u16) -> Result<Self> {
        let address = SocketAddr::new(domain.server().v6.into(), port);
        let socket = (lab.host(domain.name)?).enter(|| Ok(UdpSocket::bind(address)?))?;
        socket.set_nonblocking(true)?;
        Ok(Self(socket))
    }

    /// A datagram of the application arrives here, and returns when its packet is sent back. The
    /// gateway rewrites the addresses, and the two ports are the same.
    fn echoes(&self, application: &Player, destination: IpAddr) -> Result<()> {
        let own = SocketAddr::new(application.addresses.of(Family::V6), ECHO_PORTS[0]);
        let socket = application.host.enter(|| Ok(UdpSocket::bind(own)?))?;
        socket.connect((destination, own.port()))?;
        socket.set_read_timeout(Some(Duration::from_millis(20)))?;
        let word = SessionId::random().to_string().into_bytes();
        let mut buffer = [0; 1500];
        wait::until_true(&format!("an echo by {}", self.0.local_addr()?), || {
            // Until the ACK has come, the gateway may refuse it.
            let _ = socket.send(&word);
            while let Ok((length, gateway)) = self.0.recv_from(&mut buffer) {
                self.0.send_to(&buffer[..length], gateway)?;
            }
            Ok((socket.recv(&mut buffer)).is_ok_and(|length| buffer[..length] == word))
        })
    }
}

fn user(name: &str) -> String {
    format!("sip:{name}@{}", HOME.sip_domain)
}
