<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A registrar that refuses in four ways before it accepts">
  #include start.xml
  #include service.xml

  <label id="register"/>
  <nop test="refused_at" next="challenge"/>
  #include unavailable.xml
  <nop next="end"/>

  <label id="challenge"/>
  <nop><action>
    #include two-seconds-passed.xml
  </action></nop>
  <send><![CDATA[
    SIP/2.0 100 Trying
    #include reply.txt
    To: [$to]
    Content-Length: 0
  ]]></send>
  <send><![CDATA[
    SIP/2.0 401 Unauthorized
    #include reply.txt
    To: [$to];tag=sipp
    WWW-Authenticate: Digest realm="home.example", nonce="unusable", algorithm=AKAv1-MD5
    www-authenticate: DIGEST
    \x20realm = "home.example" ,
    \x09nonce="first,nonce", opaque="kept",
    \x20qop="auth-int,auth"
    Content-Length: 0
  ]]></send>

  <recv request="REGISTER"><action>
    #include note.xml
    #include password.xml
    <ereg search_in="hdr" header="Authorization: " regexp="nonce=.first,nonce.*nc=00000001.*opaque=.kept" check_it="true" assign_to="_"/>
    <ereg search_in="hdr" header="Expires: " regexp="^600$" check_it="true" assign_to="_"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 423 Interval Too Brief
    #include reply.txt
    To: [$to];tag=sipp
    Min-Expires: 1800
    Content-Length: 0
  ]]></send>

  <recv request="REGISTER"><action>
    #include note.xml
    #include password.xml
    <ereg search_in="hdr" header="Authorization: " regexp="nonce=.first,nonce.*nc=00000002" check_it="true" assign_to="_"/>
    <ereg search_in="hdr" header="Expires: " regexp="^1800$" check_it="true" assign_to="_"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 401 Unauthorized
    #include reply.txt
    To: [$to];tag=sipp
    WWW-Authenticate: Digest realm="home.example", nonce="second", qop="auth", stale=true
    Content-Length: 0
  ]]></send>

  <!-- A second challenge to one request means a wrong password, unless it says stale. -->
  <recv request="REGISTER"><action>
    #include note.xml
    #include password.xml
    <ereg search_in="hdr" header="Authorization: " regexp="nonce=.second.*nc=00000001" check_it="true" assign_to="_"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 401 Unauthorized
    #include reply.txt
    To: [$to];tag=sipp
    WWW-Authenticate: Digest realm="home.example", nonce="third", qop="auth", stale=TRUE
    Content-Length: 0
  ]]></send>

  <!-- The client's own binding is the second, and is spelt in another way (RFC 3261 19.1.4,
       RFC 5954 4.2). Only a client that finds it renews within the test's patience. -->
  <recv request="REGISTER"><action>
    #include note.xml
    #include password.xml
    <ereg search_in="hdr" header="Authorization: " regexp="nonce=.third.*nc=00000001" check_it="true" assign_to="_"/>
    <ereg search_in="hdr" header="CSeq: " regexp="^6 REGISTER$" check_it="true" assign_to="_"/>
    <ereg search_in="var" variable="binding" regexp="@.fd00:10:(.+)" check_it="true" assign_to="_,rest_of_binding"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    v: [$via]
    f: [$from]
    t: [$to];tag=sipp
    i: [$id]
    CSeq: [$cseq]
    m: "Another, device" <sip:tcms-1@192.0.2.1>;expires=3600,
    \x20<sip:tcms%2D1@\x5BFD00:0010:[$rest_of_binding];transport=TCP> ; EXPIRES = 8
    l: 0
  ]]></send>

  <recv request="REGISTER"><action>
    #include note.xml
    #include password.xml
    <ereg search_in="hdr" header="Authorization: " regexp="nonce=.third.*nc=00000002" check_it="true" assign_to="_"/>
    <ereg search_in="hdr" header="Expires: " regexp="^1800$" check_it="true" assign_to="_"/>
  </action></recv>
  <send next="rest"><![CDATA[
    SIP/2.0 200 OK
    #include reply.txt
    To: [$to];tag=sipp
    [last_Contact:];expires=1800
    Content-Length: 0
  ]]><action><log message="registration passed"/></action></send>

  <label id="invite"/>
  <nop next="unforeseen"/>
  #include end.xml
</scenario>
