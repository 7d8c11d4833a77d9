<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A server on UDP that misses requests, and sends its own messages twice">
  #include start.xml
  #include service.xml

  <label id="register"/>
  <recv request="REGISTER"><action>
    #include same-transaction.xml
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    #include reply.txt
    To: [$to];tag=sipp
    [last_Contact:];expires=600
    Content-Length: 0
  ]]></send>
  <nop next="rest"/>

  <label id="invite"/>
  <nop test="is_repeating" next="repeating"><action><ereg search_in="var" variable="callee" regexp="^repeating$" assign_to="is_repeating"/></action></nop>
  <nop test="is_deaf" next="deaf"><action><ereg search_in="var" variable="callee" regexp="^deaf$" assign_to="is_deaf"/></action></nop>
  <nop next="unforeseen"/>

  <!-- Calls back twice in one transaction, withholds the ACK, and misses the first BYE. -->
  <label id="repeating"/>
  #include call-back.xml
  #include invite.xml
  <recv response="100"><action><log message="repeating rings"/></action></recv>
  #include accepted.xml
  #include accepted.xml
  <nop/>
  <send><![CDATA[
    #include ack.txt
    CSeq: 7 ACK
    Content-Length: 0
  ]]><action><log message="repeating is confirmed"/></action></send>
  <recv request="BYE"><action>
    #include note.xml
  </action></recv>
  <recv request="BYE"><action>
    #include same-transaction.xml
  </action></recv>
  #include ok.xml
  #include passed.xml

  <!-- Misses the first INVITE and the first ACK, and the response to its own first BYE. -->
  <label id="deaf"/>
  <recv request="INVITE"><action>
    #include same-transaction.xml
  </action></recv>
  #include accept.xml
  <recv request="ACK"/>
  #include accept.xml
  <recv request="ACK"><action><log message="deaf waits in [call_id]"/></action></recv>
  <recv request="INFO"/>
  #include hang-up.xml
  <recv response="200"/>
  #include hang-up.xml
  <recv response="200"/>
  #include passed.xml

  #include end.xml
</scenario>
