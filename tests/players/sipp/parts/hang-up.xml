<send><![CDATA[
  BYE [$target] SIP/2.0
  Via: SIP/2.0/[transport] sipp.home.example;branch=z9hG4bK-bye-[call_number]
  #include request.txt
  CSeq: 20 BYE
  Content-Length: 0
]]></send>
