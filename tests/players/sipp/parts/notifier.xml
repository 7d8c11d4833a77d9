<!-- The NOTIFY overtakes the response (RFC 6665 4.1.2.4), and has no body. -->
<send><![CDATA[
  #include notify.txt
  CSeq: 1 NOTIFY
  Subscription-State: active;expires=3600
  l: 0
]]></send>
<recv response="200"/>
<send><![CDATA[
  SIP/2.0 200 OK
  #include reply.txt
  To: [$to];tag=sipp
  Contact: <sip:watch@sipp.home.example>
  Expires: 3600
  Content-Length: 0
]]></send>
