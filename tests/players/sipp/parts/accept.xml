<send><![CDATA[
  SIP/2.0 200 OK
  #include reply.txt
  To: [$own]
  Contact: <sip:session@sipp.home.example>
  #include answer.txt
]]></send>
