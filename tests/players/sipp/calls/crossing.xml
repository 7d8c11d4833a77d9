<!-- The 200 crosses the gateway's CANCEL, which leaves a dialog to acknowledge and end. -->
<label id="crossing"/>
<send><![CDATA[
  SIP/2.0 180 Ringing
  #include reply.txt
  To: [$own]
  Content-Length: 0
]]><action><log message="crossing rings"/></action></send>
<recv request="CANCEL"><action>
  #include same-transaction.xml
  <ereg search_in="msg" regexp="^CANCEL sip:mcdata@home.example .*CSeq: 1 CANCEL" check_it="true" assign_to="_"/>
  <ereg search_in="hdr" header="To: " regexp="tag=" check_it_inverse="true" assign_to="_"/>
</action></recv>
#include accept.xml
<recv request="ACK"><action>
  <ereg search_in="msg" regexp="^ACK sip:session@sipp.*;tag=sipp.*CSeq: 1 ACK" check_it="true" assign_to="_"/>
</action></recv>
<recv request="BYE"><action>
  <ereg search_in="msg" regexp="^BYE sip:session@sipp.*;tag=sipp.*CSeq: 2 BYE" check_it="true" assign_to="_"/>
  <assignstr assign_to="cancel_via" value="[$via]"/>
  #include note.xml
</action></recv>
<send><![CDATA[
  SIP/2.0 481 Call/Transaction Does Not Exist
  Via: [$cancel_via]
  From: [$from]
  To: [$own]
  Call-ID: [$id]
  CSeq: 1 CANCEL
  Content-Length: 0
]]></send>
#include ok.xml
#include passed.xml
