<send><![CDATA[
  SIP/2.0 200 OK
  #include reply.txt
  To: [$to]
  Content-Length: 0
]]></send>
