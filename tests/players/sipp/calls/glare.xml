<!-- Two re-INVITEs cross, and each end answers 491 (RFC 3261 14.1, 14.2). The session interval is
     below RFC 4028's 90 s only so that the gateway's refresh comes soon. -->
<label id="glare"/>
<send><![CDATA[
  SIP/2.0 200 OK
  #include reply.txt
  To: [$own]
  Contact: <sip:session@sipp.home.example>
  Require: timer
  Session-Expires: 20;refresher=uac
  #include answer.txt
]]></send>
<recv request="ACK"/>

<recv request="INVITE"><action>
  #include note.xml
  #include same-description.xml
  <ereg search_in="hdr" header="CSeq: " regexp="^2 INVITE$" check_it="true" assign_to="_"/>
</action></recv>
<send><![CDATA[
  INVITE [$target] SIP/2.0
  Via: SIP/2.0/[transport] sipp.home.example;branch=z9hG4bK-glare
  #include request.txt
  CSeq: 1 INVITE
  Contact: <sip:session@sipp.home.example>
  Content-Type: application/sdp
  Content-Length: [len]

  v=0
  o=- 1 2 IN IP6 fd00:10::2
  s=-
  c=IN IP6 fd00:10::2
  t=0 0
  m=application 7009 udp MCDATA
]]></send>
<recv response="491"/>
<send><![CDATA[
  ACK [$target] SIP/2.0
  Via: SIP/2.0/[transport] sipp.home.example;branch=z9hG4bK-glare
  #include request.txt
  CSeq: 1 ACK
  Content-Length: 0
]]><action><gettimeofday assign_to="crossed_at,fraction"/></action></send>
<send><![CDATA[
  SIP/2.0 491 Request Pending
  #include reply.txt
  To: [$to]
  Content-Length: 0
]]></send>
<recv request="ACK"><action>
  #include same-transaction.xml
</action></recv>

<!-- The end that chose the Call-ID waits for more than two seconds. -->
<recv request="INVITE"><action>
  #include note.xml
  #include same-description.xml
  <ereg search_in="hdr" header="CSeq: " regexp="^3 INVITE$" check_it="true" assign_to="_"/>
  <gettimeofday assign_to="waited,fraction"/>
  <subtract assign_to="waited" variable="crossed_at"/>
  <test variable="waited" compare="greater_than_equal" value="2" check_it="true"/>
</action></recv>
<send><![CDATA[
  SIP/2.0 200 OK
  #include reply.txt
  To: [$to]
  Contact: <sip:session@sipp.home.example>
  Require: timer
  Session-Expires: 1800;refresher=uac
  #include answer.txt
]]></send>
<recv request="ACK"><action>
  <ereg search_in="hdr" header="CSeq: " regexp="^3 ACK$" check_it="true" assign_to="_"/>
  <log message="glare is over"/>
</action></recv>
<recv request="BYE"><action>
  #include note.xml
</action></recv>
#include ok.xml
#include passed.xml
