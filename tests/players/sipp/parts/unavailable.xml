<nop><action>
  #include start-clock.xml
</action></nop>
<send><![CDATA[
  SIP/2.0 503 Service Unavailable
  #include reply.txt
  To: [$to];tag=sipp
  Retry-After: 2 (back in 1 moment) ;duration=600
  Content-Length: 0
]]></send>
