<label id="register"/>
<send><![CDATA[
  SIP/2.0 200 OK
  #include reply.txt
  To: [$to];tag=sipp
  [last_Contact:];expires=600
  Content-Length: 0
]]></send>
<recv request="REGISTER" next="register"><action>
  #include note.xml
</action></recv>
