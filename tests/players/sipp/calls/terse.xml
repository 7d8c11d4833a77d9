<!-- An alias is resolved and its holder answers: compact and folded fields, nested parts in
     another order, and other prefixes. -->
<label id="test.terse"/>
<send><![CDATA[
  SIP/2.0 300 Multiple Choices
  v:[$via]
  f:[$from]
  t:[$own]
  i:[$id]
  CSeq:[$cseq]
  m:sip:not-a-target@sipp.home.example
  c:application/vnd.3gpp.mcdata-info+xml
  l:[len]

  <m:mcdatainfo xmlns:m="urn:3gpp:ns:mcdataInfo:1.0"><m:mcdata-Params>
  <m:mcdata-request-uri type="Normal"><m:mcdataURI>sip:terse@home.example</m:mcdataURI></m:mcdata-request-uri>
  </m:mcdata-Params></m:mcdatainfo>
]]></send>
<recv request="ACK" next="end"><action>
  #include same-transaction.xml
</action></recv>

<label id="terse"/>
<send><![CDATA[
  SIP/2.0 200\x20
  l  :  [len]
  c: multipart / mixed ;
  \x09BOUNDARY = "outer's, too"
  CSEQ: [$cseq]
  i:
  \x20[$id]
  T: [$to]
  \x20; tag = sipp
  F: [$from]
  V: [$via]
  \x20;received=fd00:10:100::1
  m: sip:session@sipp.home.example;isfocus
  P-Asserted-Identity: "Terse, <T>"
  \x20<sip:subscriber@home.example>, <tel:+15550100>
  X-Empty:

  --outer's, too\x20\x09
  Content-Type: multipart/alternative; boundary=outer

  --outer

  Content-Type: application/sdp

  This part has no fields, so the line above is text.
  --outer
  Content-ID: <info@home.example>
  Content-Type:
  \x20application/vnd.3gpp.mcdata-info+xml

  \xEF\xBB\xBF<?xml version="1.0" encoding="utf-8" standalone="yes"?>
  <i:mcdatainfo xmlns:i="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params xmlns="urn:3gpp:ns:mcdataInfo:1.0"><i:anyExt>
  <j:application-data xmlns:j="urn:3gpp:ns:mcdataInfo:1.0">{&quot;FRMCS&quot;:
  <!\x5BCDATA\x5B{"IPconResponseIPaddr": {"DataHostV4": "", "DataHostV6": "FD00:A:0:0::78"}}}\x5D\x5D></j:application-data>
  </i:anyExt></mcdata-Params></i:mcdatainfo>
  --outer--
  --outer's, too
  Content-Disposition: session
  CONTENT-TYPE: Application/SDP

  v=0
  o=- 1 1 IN IP6 fd00:10::2
  s=-
  c=IN IP6 fd00:10::99
  t=0 0
  m=application 7001 udp MCDATA
  c=IN IP6 FD00:10:0:0:0:0:0:2
  a=fmtp:MCDATA mcdata-ipconn-sport=7001

  --outer's, too--
  An epilogue, which means nothing.
]]><action>
  <ereg search_in="var" variable="message" regexp="called-functional-alias-URI[^/]+sip:test.terse@home.example" check_it="true" assign_to="_"/>
</action></send>
<recv request="ACK"><action>
  <ereg search_in="msg" regexp="^ACK sip:session@sipp.home.example SIP.*tag ?= ?sipp" check_it="true" assign_to="_"/>
</action></recv>
<recv request="BYE"><action>
  #include note.xml
  <ereg search_in="msg" regexp="^BYE sip:session@sipp.home.example SIP.*tag ?= ?sipp" check_it="true" assign_to="_"/>
</action></recv>
#include ok.xml
#include passed.xml
