<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A server that is unavailable, and then loses a publication">
  <Global variables="authorised"/>
  #include start.xml

  <label id="register"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    #include reply.txt
    To: [$to];tag=sipp
    [last_Contact:];expires=600
    Service-Route: <sip:first.home.example;lr>,
    \x20<sip:second.home.example;lr>
    Service-Route: <sip:third.home.example;lr>
    Content-Length: 0
  ]]></send>
  <recv request="REGISTER" next="register"><action>
    #include note.xml
  </action></recv>

  <label id="publish"/>
  <nop test="entity_tag" next="refresh"><action>
    <ereg search_in="var" variable="message" regexp="Route: .sip:.fd00:10::2.:5070.*sip:first.*sip:second.*sip:third" check_it="true" assign_to="_"/>
  </action></nop>
  <nop test="authorised" next="afresh"><action>
    <ereg search_in="var" variable="message" regexp="mcdata-access-token.*eyJ.*poc-settings" check_it="true" assign_to="_"/>
  </action></nop>
  <nop test="refused_at" next="briefly"/>
  #include unavailable.xml
  <nop next="end"/>

  <label id="briefly"/>
  <nop><action>
    #include two-seconds-passed.xml
    <assign assign_to="authorised" value="1"/>
  </action></nop>
  <send next="end"><![CDATA[
    SIP/2.0 200 OK
    #include reply.txt
    To: [$to];tag=sipp
    SIP-ETag: brief
    Expires: 2
    Content-Length: 0
  ]]></send>

  <label id="refresh"/>
  <send next="end"><![CDATA[
    SIP/2.0 412 Conditional Request Failed
    #include reply.txt
    To: [$to];tag=sipp
    Content-Length: 0
  ]]><action>
    <strcmp variable="entity_tag" value="brief" check_it="true"/>
    <ereg search_in="var" variable="message" regexp="Content-Length: 0" check_it="true" assign_to="_"/>
    <log message="publication lost"/>
  </action></send>

  <label id="afresh"/>
  <nop><action><log message="authorisation passed"/></action></nop>
  #include authoriser.xml

  <label id="subscribe"/>
  #include notifier.xml
  <nop next="rest"/>

  <label id="invite"/>
  <nop next="unforeseen"/>
  #include end.xml
</scenario>
