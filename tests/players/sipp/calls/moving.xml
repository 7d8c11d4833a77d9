<!-- The media move to another host by re-INVITE, and back by the ACK of a re-INVITE without an offer. -->
<label id="moving"/>
#include accept.xml
<recv request="ACK"><action><log message="moving waits in [call_id]"/></action></recv>

<recv request="INFO"/>
<send><![CDATA[
  INVITE [$target] SIP/2.0
  Via: SIP/2.0/[transport] sipp.home.example;branch=[branch]
  #include request.txt
  CSeq: 1 INVITE
  Contact: <sip:moved@sipp.home.example>
  Content-Type: application/sdp
  Content-Length: [len]

  v=0
  o=- 1 2 IN IP6 fd00:10::2
  s=-
  c=IN IP6 fd00:20::2
  t=0 0
  m=application 7002 udp MCDATA
]]></send>
<recv response="200"><action>
  #include same-description.xml
</action></recv>
<send><![CDATA[
  #include ack.txt
  CSeq: 1 ACK
  Content-Length: 0
]]></send>
<send><![CDATA[
  UPDATE [$target] SIP/2.0
  Via: SIP/2.0/[transport] sipp.home.example;branch=[branch]
  #include request.txt
  CSeq: 2 UPDATE
  Contact: <sip:moved@sipp.home.example>
  Content-Length: 0
]]></send>
<label id="moving-update"/>
<recv response="200" test="is_repeat" next="moving-update"><action>
  #include is-repeat.xml
</action></recv>
<nop><action><log message="moved waits in [call_id]"/></action></nop>

<recv request="INFO"/>
<send><![CDATA[
  INVITE [$target] SIP/2.0
  Via: SIP/2.0/[transport] sipp.home.example;branch=[branch]
  #include request.txt
  CSeq: 3 INVITE
  Contact: <sip:moved@sipp.home.example>
  Content-Length: 0
]]></send>
<recv response="200"><action>
  #include same-description.xml
</action></recv>
<!-- The next request overtakes the ACK, as it may where the two take different paths. -->
<send><![CDATA[
  UPDATE [$target] SIP/2.0
  Via: SIP/2.0/[transport] sipp.home.example;branch=[branch]
  #include request.txt
  CSeq: 4 UPDATE
  Contact: <sip:moved@sipp.home.example>
  Content-Length: 0
]]></send>
<label id="moving-overtaken"/>
<recv response="200" test="is_repeat" next="moving-overtaken"><action>
  #include is-repeat.xml
</action></recv>
<send><![CDATA[
  #include ack.txt
  CSeq: 3 ACK
  Content-Type: application/sdp
  Content-Length: [len]

  v=0
  o=- 1 3 IN IP6 fd00:10::2
  s=-
  c=IN IP6 fd00:10::2
  t=0 0
  m=application 7001 udp MCDATA
]]><action><log message="moving is back"/></action></send>

<recv request="BYE"><action>
  #include note.xml
  <ereg search_in="msg" regexp="^BYE sip:moved@sipp.home.example " check_it="true" assign_to="_"/>
</action></recv>
#include ok.xml
#include passed.xml
