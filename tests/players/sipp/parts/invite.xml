<send><![CDATA[
  INVITE [$target] SIP/2.0
  v: SIP/2.0/[transport] sipp.home.example;branch=z9hG4bK-[call_number] ,
  \x20 SIP / 2.0 / UDP mcdata.home.example : 5060 ; branch = z9hG4bK-first-hop
  MAX-FORWARDS: 0069
  Record-Route: <sip:near.home.example;lr>,
  \x09<sip:far.home.example;lr>
  f: [$own]
  t: <sip:tcms-1@home.example>
  i: [$id]
  cseq: 0007
  \x20INVITE
  m: "Control, \x5C"Room\x5C" <1>" <sip:session@sipp.home.example>;isfocus
  k: 100rel,
  \x20timer
  x: 1800 ; refresher = uac
  c: Multipart/Mixed; boundary="=_(a:b) c?"
  l: [len]

  A preamble, which means nothing.
  --=_(a:b) c?
  content-type: APPLICATION/vnd.3gpp.mcdata-info+XML;
  \x20charset="UTF-8"

  <?xml version='1.0'?>
  <ns7:mcdatainfo xmlns:ns7='urn:3gpp:ns:mcdataInfo:1.0' xmlns='urn:example:other'>
  <ns7:mcdata-Params>
  <mcdata-calling-user-id>sip:decoy@home.example</mcdata-calling-user-id>
  <ns7:mcdata-calling-user-id type='Normal'>
  <ns7:mcdataURI>sip:[$callee]&#64;home.example</ns7:mcdataURI>
  </ns7:mcdata-calling-user-id>
  </ns7:mcdata-Params>
  </ns7:mcdatainfo>
  --=_(a:b) c?
  Content-Type: application/sdp

  v=0
  o=- 1 1 IN IP6 fd00:10::2
  s=-
  t=0 0
  m=audio 7009 RTP/AVP 8
  c=IN IP6 fd00:10::99
  m=application 7001 udp MCDATA
  c=IN IP6 fd00:10::2

  --=_(a:b) c?--
]]></send>
