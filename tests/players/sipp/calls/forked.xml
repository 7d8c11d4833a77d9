<!-- Provisional responses of two forks, a 200 that comes twice, and then the other fork's 200. -->
<label id="forked"/>
<send><![CDATA[
  SIP/2.0 100 Trying
  #include reply.txt
  To: [$to]
  Content-Length: 0
]]></send>
<send><![CDATA[
  SIP/2.0 181 Call Is Being Forwarded
  #include reply.txt
  To: [$to];tag=sipp
  Content-Length: 0
]]></send>
<send><![CDATA[
  SIP/2.0 180 Ringing
  #include reply.txt
  To: [$to];tag=sipp
  Content-Length: 0
]]></send>
<send><![CDATA[
  SIP/2.0 155 Unheard Of
  #include reply.txt
  To: [$to];tag=sipp
  Content-Length: 0
]]></send>
<send><![CDATA[
  SIP/2.0 183 Session Progress
  #include reply.txt
  To: [$to];tag=loser
  Contact: <sip:loser@sipp.home.example>
  Content-Type: application/sdp
  Content-Length: [len]

  v=0
  o=- 2 1 IN IP6 fd00:10::2
  s=-
  c=IN IP6 fd00:10::2
  t=0 0
  m=application 7009 udp MCDATA
]]></send>

<label id="forked-answer"/>
<send><![CDATA[
  SIP/2.0 200 OK
  #include reply.txt
  To: [$own]
  Record-Route: <sip:far.home.example;lr>, <sip:middle.home.example;lr>
  Record-Route: <sip:near.home.example;lr>
  Contact: <sip:session@sipp.home.example>
  #include answer.txt
]]></send>
<recv request="ACK" test="is_first" next="forked-answer"><action>
  <ereg search_in="msg" regexp="^ACK sip:session@sipp.*sip:near.*sip:middle.*sip:far.*;tag=sipp.*CSeq: 1 ACK" check_it="true" assign_to="_"/>
  <add assign_to="acks" value="1"/>
  <test variable="acks" compare="equal" value="1" assign_to="is_first"/>
</action></recv>

<send><![CDATA[
  SIP/2.0 200 OK
  #include reply.txt
  To: [$to];tag=loser
  Contact: <sip:loser@sipp.home.example>
  Content-Type: application/sdp
  Content-Length: [len]

  v=0
  o=- 2 1 IN IP6 fd00:10::2
  s=-
  c=IN IP6 fd00:10::2
  t=0 0
  m=application 7009 udp MCDATA
]]></send>
<recv request="ACK"><action>
  <ereg search_in="msg" regexp="^ACK sip:loser@sipp.*;tag=loser" check_it="true" assign_to="_"/>
</action></recv>
<recv request="BYE"><action>
  #include note.xml
  <ereg search_in="msg" regexp="^BYE sip:loser@sipp.*;tag=loser" check_it="true" assign_to="_"/>
</action></recv>
<send><![CDATA[
  SIP/2.0 200 OK
  #include reply.txt
  To: [$to]
  Content-Length: 0
]]><action><log message="forked has one dialog"/></action></send>

<recv request="BYE"><action>
  #include note.xml
  <ereg search_in="msg" regexp="^BYE sip:session@sipp.*sip:near.*sip:middle.*sip:far.*;tag=sipp" check_it="true" assign_to="_"/>
</action></recv>
#include ok.xml
#include passed.xml
