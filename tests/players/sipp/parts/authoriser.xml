<send next="rest"><![CDATA[
  SIP/2.0 200 OK
  #include reply.txt
  To: [$to];tag=sipp
  SIP-ETag: settings
  Expires: 3600
  Content-Length: 0
]]></send>
