<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A server that drops a subscription, and then loses the publication of aliases">
  <Global variables="published"/>
  #include start.xml
  #include registrar.xml

  <label id="subscribe"/>
  <nop test="published" next="query"/>
  <nop test="refused_at" next="watch"/>
  <send><![CDATA[
    SIP/2.0 202 Accepted
    #include reply.txt
    To: [$to];tag=sipp
    Contact: <sip:watch@sipp.home.example>
    Expires: 3600
    Content-Length: 0
  ]]></send>
  <send><![CDATA[
    #include notify.txt
    CSeq: 1 NOTIFY
    Subscription-State: ACTIVE ; expires = 2
    l: 0
  ]]></send>
  <recv response="200"/>
  <recv request="SUBSCRIBE"><action>
    #include note.xml
    <ereg search_in="msg" regexp="^SUBSCRIBE sip:watch@sipp.home.example .*To: [^;]+;tag=sipp" check_it="true" assign_to="_"/>
    #include start-clock.xml
  </action></recv>
  <send next="end"><![CDATA[
    SIP/2.0 503 Service Unavailable
    #include reply.txt
    To: [$to]
    Retry-After: 2
    Content-Length: 0
  ]]></send>

  <label id="watch"/>
  <nop><action>
    #include two-seconds-passed.xml
  </action></nop>
  #include notifier.xml
  <nop><action><log message="subscription passed"/></action></nop>
  <!-- The responses to the NOTIFYs that are sent below. -->
  <recv response="200"/>
  <recv response="200"/>
  <recv response="200" next="rest"><action><log message="aliases passed"/></action></recv>

  <label id="query"/>
  <send next="end"><![CDATA[
    SIP/2.0 403 Forbidden
    #include reply.txt
    To: [$to];tag=sipp
    Warning: 399 sipp.home.example "not for this user"
    Content-Length: 0
  ]]></send>

  <label id="publish"/>
  <nop test="is_presence" next="aliases"/>
  #include authoriser.xml

  <label id="aliases"/>
  <nop test="entity_tag" next="lost"><action>
    <ereg search_in="var" variable="message" regexp="p-id-fa.([0-9a-z]+)" check_it="true" assign_to="_,change"/>
    <ereg search_in="var" variable="message" regexp="tuple id=.(urn:uuid:[-0-9a-f]+)" check_it="true" assign_to="_,client"/>
  </action></nop>
  <nop test="published" next="both"/>
  <send><![CDATA[
    #include notify.txt
    CSeq: 2 NOTIFY
    Subscription-State: active
    c: application/pidf+xml
    l: [len]

    <p:presence xmlns:p="urn:ietf:params:xml:ns:pidf" xmlns="urn:3gpp:ns:mcdataPresInfoFA:1.0" entity="sip:tcms-1@home.example">
    <p-id-fa>[$change]</p-id-fa>
    <p:tuple id="[$client]"><p:status>
    <functionalAlias functionalAliasID="sip:test.one@home.example" status="activating"/>
    </p:status></p:tuple>
    </p:presence>
  ]]><action><assign assign_to="published" value="1"/></action></send>
  <send><![CDATA[
    SIP/2.0 200 OK
    #include reply.txt
    To: [$to];tag=sipp
    SIP-ETag: one
    Expires: 4294967295
    Content-Length: 0
  ]]></send>
  <!-- The usual prefix stands for another namespace here. -->
  <send next="end"><![CDATA[
    #include notify.txt
    CSeq: 3 NOTIFY
    Subscription-State: active
    c: application/pidf+xml;charset=UTF-8
    l: [len]

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:fa="urn:example:other" entity="sip:tcms-1@home.example">
    <tuple id="[$client]"><status>
    <fa:functionalAlias functionalAliasID="sip:test.decoy@home.example" status="activated"/>
    <x:functionalAlias xmlns:x="urn:3gpp:ns:mcdataPresInfoFA:1.0" status='activated' functionalAliasID='sip:test.one@home.example'></x:functionalAlias>
    </status></tuple>
    </presence>
  ]]></send>

  <label id="lost"/>
  <send next="end"><![CDATA[
    SIP/2.0 412 Conditional Request Failed
    #include reply.txt
    To: [$to];tag=sipp
    Content-Length: 0
  ]]><action>
    <strcmp variable="entity_tag" value="one" check_it="true"/>
    <log message="publication lost"/>
  </action></send>

  <label id="both"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    #include reply.txt
    To: [$to];tag=sipp
    SIP-ETag: two
    Expires: 4294967295
    Content-Length: 0
  ]]><action>
    <ereg search_in="var" variable="message" regexp="sip:test.one@.*sip:test.two@" check_it="true" assign_to="_"/>
  </action></send>
  <!-- RFC 3261 25.1 allows white space around the slash of a media type. -->
  <send next="end"><![CDATA[
    #include notify.txt
    CSeq: 4 NOTIFY
    Subscription-State: active
    c: application / pidf+xml
    l: [len]

    <a:presence xmlns:a="urn:ietf:params:xml:ns:pidf" xmlns:b="urn:3gpp:ns:mcdataPresInfoFA:1.0" entity="sip:tcms-1@home.example">
    <a:tuple id="[$client]"><a:status>
    <b:functionalAlias functionalAliasID="sip:test.two@home.example" status="activated"/>
    <b:functionalAlias functionalAliasID="sip:test.one@home.example" status="activated"/>
    </a:status></a:tuple>
    <b:p-id-fa>[$change]</b:p-id-fa>
    </a:presence>
  ]]></send>

  <label id="invite"/>
  <nop next="unforeseen"/>
  #include end.xml
</scenario>
