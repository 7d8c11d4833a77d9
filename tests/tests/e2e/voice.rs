//! SIPp as the cab radio's own MCX client (FIS 4.3, 4.4).

use std::fs::{self, File};
use std::net::SocketAddr;

use anyhow::{Result, ensure};
use frmcs_lab::play::location_info;
use frmcs_tests::plan::{CAB_RADIO, HOME};
use frmcs_tests::{Background, Counters, FAMILIES, Family, Lab, Player, player, wait};
use obapp_api::LocationRequest;
use serde_json::json;

const PACKETS: u64 = 20;
const RTP: &str = "rtp";

#[test]
fn sipp_registers_reports_its_location_calls_in_an_emergency_and_is_called() -> Result<()> {
    let lab = Lab::up()?;
    let cab = Player::ready(&lab, CAB_RADIO)?;
    let subscription = cab.subscribe(&LocationRequest::default().with_period(1))?;
    // Version 2, and payload type 8.
    let rtp = "meta l4proto udp @th,64,16 & 0xff7f == 0x8008";
    let arrivals = Counters::install(&lab, CAB_RADIO, &[(RTP.into(), rtp.into())])?;
    fs::write(lab.path().join("speech.alaw"), [0xd5; 8000])?;

    for family in FAMILIES {
        let location = cab.await_location(subscription, |it| it.gnss_information.is_some())?;
        let report = location_info(&location)?;
        let options = ["-key", "report", &report];
        let sipp = Sipp::start(&lab, &cab, family, "emergency.xml", &options)?;
        sipp.converse(&arrivals, true)?;

        let state = lab.tell(HOME.name, "state")?;
        let known = state["locations"][CAB_RADIO].as_str().unwrap_or_default();
        assert_eq!(known.trim(), report);
        // 8 degrees east and 47.002 north, as TS 23.032 codes them.
        for part in [">372827<", ">4380903<", ">001-01-00000C3D4<"] {
            assert!(known.contains(part), "{known}");
        }

        let sipp = Sipp::start(&lab, &cab, family, "answer.xml", &[])?;
        order_controller(&lab, "call-cab-radio")?;
        sipp.converse(&arrivals, false)?;
    }
    Ok(())
}

/// One run of one scenario.
struct Sipp<'a> {
    lab: &'a Lab,
    family: Family,
    process: Background,
}

impl<'a> Sipp<'a> {
    fn start(
        lab: &'a Lab,
        cab: &Player,
        family: Family,
        scenario: &str,
        options: &[&str],
    ) -> Result<Self> {
        let password = fs::read_to_string(lab.directory().password_file(CAB_RADIO))?;
        let own = cab.addresses.of(family).to_string();
        let server = SocketAddr::new(HOME.server().of(family), 5060).to_string();
        let mut sipp = lab.on(CAB_RADIO, &["sipp", &server, "-sf", &player(scenario)])?;
        sipp.args(["-i", &own, "-mi", &own, "-p", "5060", "-m", "1", "-nostdin"])
            .args(["-au", CAB_RADIO, "-ap", &password])
            .args(options);
        let log = File::create(lab.directory().log_file("sipp"))?;
        sipp.current_dir(lab.path()).stdout(log.try_clone()?);
        let process = Background::start(sipp.stderr(log))?;
        Ok(Self {
            lab,
            family,
            process,
        })
    }

    /// Waits for RTP in both directions, and has the controller hang up.
    fn converse(mut self, arrivals: &Counters, emergency: bool) -> Result<()> {
        let before = arrivals.packets(RTP)?;
        let call = wait::until("RTP in both directions", || {
            let ended = self.process.status()?;
            ensure!(ended.is_none(), "SIPp ended early: {ended:?}");
            let call = self.lab.tell(HOME.name, "state")?["voiceCalls"][0].clone();
            let flows = call["rtpPackets"].as_u64() >= Some(PACKETS)
                && arrivals.packets(RTP)? >= before + PACKETS;
            Ok(flows.then_some(call))
        })?;
        assert_eq!(call["emergency"], emergency);
        assert_eq!(call["answered"], true);
        let source: SocketAddr = serde_json::from_value(call["rtpSource"].clone())?;
        assert_eq!(source.is_ipv6(), self.family == Family::V6);

        order_controller(self.lab, "hang-up-cab-radio")?;
        let status = self.process.finish()?;
        ensure!(status.success(), "SIPp ended with {status}");
        Ok(())
    }
}

fn order_controller(lab: &Lab, command: &str) -> Result<()> {
    let request = json!({ "command": command, "user": CAB_RADIO });
    lab.admin(HOME.name, &request).map(drop)
}
