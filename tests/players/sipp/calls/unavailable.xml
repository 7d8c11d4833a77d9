<!-- A pause that a new session can wait for. -->
<label id="unavailable"/>
<nop test="refused_at" next="available"/>
#include unavailable.xml
<recv request="ACK" next="end"><action>
  #include same-transaction.xml
</action></recv>

<label id="available"/>
<nop><action>
  #include two-seconds-passed.xml
</action></nop>
#include accept.xml
<recv request="ACK"/>
<recv request="BYE"><action>
  #include note.xml
</action></recv>
#include ok.xml
#include passed.xml

<!-- One that it cannot. -->
<label id="closed"/>
<Global variables="was_closed"/>
<nop test="was_closed" next="unforeseen"/>
<send><![CDATA[
  SIP/2.0 503 Closed For The Night
  #include reply.txt
  To: [$own]
  Retry-After: 28800
  Content-Length: 0
]]><action><assign assign_to="was_closed" value="1"/></action></send>
<recv request="ACK"><action>
  #include same-transaction.xml
</action></recv>
#include passed.xml
