<!-- A BYE in place of the ACK. The gateway must then stop repeating its 200. -->
<label id="hasty"/>
#include call-back.xml
#include accepted.xml
#include hang-up.xml
<label id="hasty-bye"/>
<recv response="200" test="is_repeat" next="hasty-bye"><action>
  #include is-repeat.xml
</action></recv>
<nop><action><log message="hasty passed"/></action></nop>
<recv response="200" next="unforeseen"/>

<!-- The application hangs up before the ACK. The gateway's BYE must wait (RFC 3261 clause 15). -->
<label id="slow"/>
#include call-back.xml
#include accepted.xml
<nop><action><log message="slow waits in [call_id]"/></action></nop>
<recv request="INFO"/>
<recv response="200"/>
<nop/>
<send><![CDATA[
  #include ack.txt
  CSeq: 7 ACK
  Content-Length: 0
]]></send>
<recv request="BYE"><action>
  #include note.xml
  <ereg search_in="msg" regexp="^BYE sip:session@sipp.home.example .*Route: .sip:near.*sip:far" check_it="true" assign_to="_"/>
</action></recv>
#include ok.xml
#include passed.xml

<!-- A CANCEL that crosses the gateway's 200 has no effect (RFC 3261 9.2). -->
<label id="withdrawn"/>
#include call-back.xml
#include accepted.xml
<send><![CDATA[
  CANCEL [$target] SIP/2.0
  Via: SIP/2.0/[transport] sipp.home.example;branch=z9hG4bK-[call_number]
  Max-Forwards: 70
  From: [$own]
  To: <sip:tcms-1@home.example>
  Call-ID: [$id]
  CSeq: 7 CANCEL
  Content-Length: 0
]]></send>
<label id="withdrawn-cancel"/>
<recv response="200" test="is_repeat" next="withdrawn-cancel"><action>
  #include is-repeat.xml
</action></recv>
<nop/>
<send><![CDATA[
  #include ack.txt
  CSeq: 7 ACK
  Content-Length: 0
]]><action><log message="withdrawn waits in [call_id]"/></action></send>
<recv request="INFO"/>
#include hang-up.xml
<recv response="200"/>
#include passed.xml
