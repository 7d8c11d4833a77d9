<?xml version="1.0" encoding="UTF-8"?>
<!-- For SIPp. The key "report" is the location report, and speech.alaw is what the driver says. -->
<scenario name="A cab radio registers, reports its location and makes an emergency call">
  <send retrans="500"><![CDATA[
    REGISTER sip:home.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:cab-radio@home.example>;tag=[pid]
    To: <sip:cab-radio@home.example>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:cab-radio@[local_ip]:[local_port]>
    Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>

  <send retrans="500"><![CDATA[
    REGISTER sip:home.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:cab-radio@home.example>;tag=[pid]
    To: <sip:cab-radio@home.example>
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    Contact: <sip:cab-radio@[local_ip]:[local_port]>
    [authentication]
    Content-Length: 0

  ]]></send>
  <recv response="200"/>

  <!-- FIS 3.2.2.1.1 -->
  <send retrans="500"><![CDATA[
    MESSAGE sip:mcptt@home.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:cab-radio@home.example>;tag=[pid]
    To: <sip:mcptt@home.example>
    Call-ID: location///[call_id]
    CSeq: 3 MESSAGE
    Content-Type: application/vnd.3gpp.mcptt-location-info+xml
    Content-Length: [len]

    [report]
  ]]></send>
  <recv response="200"/>

  <!-- FIS 4.3.6.10.2 and .3 -->
  <send retrans="500"><![CDATA[
    INVITE sip:mcptt@home.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:cab-radio@home.example>;tag=[pid]
    To: <sip:mcptt@home.example>
    Call-ID: emergency///[call_id]
    CSeq: 4 INVITE
    Contact: <sip:cab-radio@[local_ip]:[local_port]>
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=- 1 1 IN IP[media_ip_type] [media_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [rtpstream_audio_port] RTP/AVP 8
    a=rtpmap:8 PCMA/8000

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
    <session-type>adhoc</session-type>
    <anyExt><callparticipants-criterias>FRMCS_CallType="FRMCS_CT_REC"</callparticipants-criterias></anyExt>
    </mcptt-Params></mcpttinfo>
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"/>

  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    CSeq: 4 ACK
    Content-Length: 0

  ]]></send>
  <nop><action><exec rtp_stream="speech.alaw,-1,8"/></action></nop>

  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
</scenario>
