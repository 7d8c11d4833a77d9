use proptest::prelude::*;

use super::info::Info;
use super::presence::Presence;
use super::*;
use crate::sip::Message;
use crate::tests::script::{self, INFO, SDP, alias, offer, request, seeded};
use crate::{Addresses, FunctionalAlias, Offer, SessionMark, Target};

fn carrying(body: Body) -> Message {
    Message::request("INVITE", "sip:a").with_body(body)
}

fn read_info(text: &str) -> Result<Info, BadBody> {
    Info::read(&request("INVITE", "c", &format!("c: {INFO}"), text))
}

fn read_sdp(text: &str) -> Result<sdp::Remote, BadBody> {
    sdp::Remote::read(&request("INVITE", "c", SDP, text)).map(Option::unwrap)
}

#[test]
fn xml_is_matched_by_namespace_and_not_by_prefix() {
    let text = "\u{feff}<m:mcdatainfo xmlns:m='urn:3gpp:ns:mcdataInfo:1.0' xmlns='urn:other'>\
        <user-requested-priority>1</user-requested-priority>\
        <m:user-requested-priority> 2 </m:user-requested-priority>\
        <m:applicationdata><![CDATA[<a>]]></m:applicationdata></m:mcdatainfo>";
    let info = read_info(text).unwrap();
    assert_eq!(
        (info.priority, info.application_data.as_deref()),
        (Some(2), Some("<a>"))
    );
    assert!(read_info("<mcdatainfo/>").is_err());
}

#[test]
fn a_dtd_is_refused() {
    let text = format!(
        "<!DOCTYPE mcdatainfo [<!ENTITY e 'x'>]>{}",
        script::info("&e;")
    );
    assert!(read_info(&text).unwrap_err().to_string().contains("DTD"));
}

#[test]
fn xml_nests_no_deeper_than_32_however_it_is_disguised() {
    for open in [
        "<a>",
        "<a b='/>'>",
        "<a><!--></a>-->",
        "<a><![CDATA[</a>]]>",
        "<a><?p </a>?>",
    ] {
        let nested =
            |depth| read_info(&script::info(&(open.repeat(depth) + &"</a>".repeat(depth))));
        assert_eq!(nested(30), Ok(Info::default()), "{open}");
        assert!(
            nested(31)
                .unwrap_err()
                .to_string()
                .contains("deeper than 32"),
            "{open}"
        );
    }
    assert!(read_info(&"<a>".repeat(20_000)).is_err());
}

#[test]
fn json_nests_no_deeper_than_32() {
    let nested = |depth| {
        let filler = "[".repeat(depth) + &"]".repeat(depth);
        application_data::read_mark(&format!(
            r#"{{"x":{filler},"FRMCS":{{"GatewaySession":{{"id":"","leg":1,"instance":""}}}}}}"#
        ))
    };
    assert_eq!(
        [31, 32, 20_000].map(|depth| nested(depth).is_some()),
        [true, false, false]
    );
}

#[test]
fn addresses_are_written_with_every_key_and_read_in_every_spelling() {
    let addresses = Addresses {
        data_host_v4: "10.1.0.10".parse().ok(),
        dns_v6: "fd00:99::53".parse().ok(),
        ..Addresses::default()
    };
    let written: serde_json::Value =
        serde_json::from_str(&application_data::write_answer(&addresses, Some(1500))).unwrap();
    let list = serde_json::json!({ "DataHostV4": "10.1.0.10", "DataHostV6": "", "DNSserverV4": "", "DNSserverV6": "fd00:99::53" });
    assert_eq!(
        written,
        serde_json::json!({ "FRMCS": { "IPconResponseIPaddr": list } })
    );
    let as_printed = r#"{"FRMCS":{"IPconResponselPaddr":{"DataHostV4":"10.1.0.10","DataHostV6":"","DNSserverV4":7,"DNSServerV6":"fd00:99::53"}}}"#;
    assert_eq!(application_data::read_addresses(as_printed), addresses);
    assert_eq!(
        application_data::read_addresses("not JSON"),
        Addresses::default()
    );
}

#[test]
fn the_source_port_is_read_in_every_spelling() {
    for (parameter, port) in [
        ("mcdata-ipconn-s-port=7", 7),
        ("x=1;mcdata-ipconn-sport=8", 8),
        ("mcdata-ipconn", 5000),
    ] {
        let text = format!("{}a=fmtp:MCDATA {parameter}\n", script::sdp(5000));
        assert_eq!(read_sdp(&text).unwrap().peer.source_port, port);
    }
}

#[test]
fn a_narrow_link_is_mentioned_and_a_bad_mtu_is_passed_over() {
    assert_eq!(application_data::write_offer(None, Some(1500)), None);
    let offer = application_data::write_offer(None, Some(1400)).unwrap();
    assert_eq!(offer, r#"{"FRMCS":{"GatewayLink":{"mtu":1400}}}"#);
    let answer = application_data::write_answer(&Addresses::default(), Some(1400));
    assert_eq!(application_data::read_link_mtu(&answer), Some(1400));
    let bad = answer.replace("1400", "70000");
    assert_eq!(application_data::read_link_mtu(&bad), None);
}

#[test]
fn an_answer_declines_the_other_media_of_an_offer_in_their_places() {
    let text = "v=0\nc=IN IP4 10.0.0.1\nm=audio 9 RTP/AVP 8 0\nm=application 5000 UDP mcdata\nc=IN IP4 10.0.0.2\nm=video 9 RTP/AVP 96\n";
    let remote = read_sdp(text).unwrap();
    assert_eq!(remote.peer.address.to_string(), "10.0.0.2:5000");
    let answer = sdp::Local::new("10.0.0.3:6000".parse().unwrap(), remote.layout)
        .body()
        .content;
    let media: Vec<_> = answer
        .lines()
        .filter(|line| line.starts_with("m="))
        .collect();
    assert_eq!(
        media,
        [
            "m=audio 0 RTP/AVP 8",
            "m=application 6000 udp MCDATA",
            "m=video 0 RTP/AVP 96"
        ]
    );
}

#[test]
fn media_needs_a_unicast_address() {
    for address in ["::", "ff02::1", "rbc.example", ""] {
        assert!(
            read_sdp(&script::sdp(5000).replace("fd00::2", address)).is_err(),
            "{address}"
        );
    }
}

#[test]
fn the_aliases_of_another_client_of_the_user_are_not_ours() {
    let (ours, theirs) = (ClientId::random(), ClientId::random());
    let body = presence::publication(
        &script::USER.parse().unwrap(),
        theirs,
        &[alias("a")].into(),
        false,
        "p",
    );
    let read = Presence::read(&carrying(body), ours).unwrap().unwrap();
    assert_eq!((read.own.len(), read.aliases.len()), (0, 1));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn aliases_arrive_unchanged(name in "[a<>&\"'%;@/ \\]é列-]{1,20}") {
        let alias = FunctionalAlias::from_parts(&name, "home.example").unwrap();
        let client = ClientId::random();
        let offer = Offer { target: Target::Alias(alias.clone()), own_alias: Some(alias.clone()), ..offer() };
        let info = Info::read(&carrying(info::invitation(&offer, true, client))).unwrap();
        prop_assert_eq!([info.alias, info.called_alias], [Some(alias.clone()), Some(alias.clone())]);

        let body = presence::publication(&script::USER.parse().unwrap(), client, &[alias.clone()].into(), true, &name);
        let read = Presence::read(&carrying(body), client).unwrap().unwrap();
        prop_assert_eq!(read.own.keys().map(FunctionalAlias::user).collect::<Vec<_>>(), [&name]);

        let list = resource_list(alias.as_str()).content;
        let list = roxmltree::Document::parse(&list).unwrap();
        prop_assert_eq!(list.descendants().filter_map(|node| node.attribute("uri")).collect::<Vec<_>>(), [alias.as_str()]);
    }

    #[test]
    fn a_session_mark_arrives_unchanged(id in "[a<>&\"'\\\\\\]\r\n\0é列 ]{0,30}", leg: u32) {
        let mark = SessionMark { instance: id.clone(), id, leg };
        let offer = Offer { mark: Some(mark.clone()), ..offer() };
        let info = Info::read(&carrying(info::invitation(&offer, false, ClientId::random()))).unwrap();
        prop_assert_eq!(application_data::read_mark(&info.application_data.unwrap()), Some(mark));
    }

    #[test]
    fn any_text_stays_text(text in proptest::collection::vec(any::<char>(), 0..30)) {
        let escaped = xml::escape(&text.iter().collect::<String>());
        let document = format!("<a b=\"{escaped}\">{escaped}</a>");
        let document = roxmltree::Document::parse(&document).unwrap();
        let root = document.root_element();
        prop_assert_eq!((root.attributes().len(), root.first_element_child()), (1, None));
        prop_assert_eq!(root.attribute("b").unwrap().chars().count(), text.len());
    }
}
