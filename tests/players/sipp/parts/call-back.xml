<!-- A server scenario starts no call, so it turns this one down and calls back. To SIPp, what
     follows three slashes is the Call-ID. -->
<send><![CDATA[
  SIP/2.0 486 Busy Here
  #include reply.txt
  To: [$own]
  Content-Length: 0
]]></send>
<recv request="ACK"><action>
  #include same-transaction.xml
  <assignstr assign_to="id" value="back///[call_id]"/>
</action></recv>
#include invite.xml
<recv response="100"/>
