<!-- SIPp plays the scenario anew for each Call-ID. Only global variables pass between them. -->
<Global variables="refused_at,watch_id,watch_own,watch_gateway,watch_target"/>
<recv request="REGISTER" optional="true" next="register"><action>
  #include note.xml
  <ereg search_in="hdr" header="Contact: " regexp="sip:tcms-1@[^;]+" check_it="true" assign_to="binding"/>
</action></recv>
<recv request="PUBLISH" optional="true" next="publish"><action>
  #include note.xml
  <ereg search_in="hdr" header="Event: " regexp="^presence$" assign_to="is_presence"/>
  <ereg search_in="hdr" header="SIP-If-Match: " regexp=".+" assign_to="entity_tag"/>
  <ereg search_in="msg" regexp=".+" assign_to="message"/>
</action></recv>
<recv request="SUBSCRIBE" optional="true" next="subscribe"><action>
  #include note.xml
  <ereg search_in="hdr" header="Event: " regexp="^presence$" check_it="true" assign_to="_"/>
  <ereg search_in="hdr" header="Contact: " regexp="sip:[^;]+:[0-9]+(;transport=tcp)?" check_it="true" assign_to="watch_target"/>
  <assignstr assign_to="watch_id" value="[$id]"/>
  <assignstr assign_to="watch_own" value="[$to];tag=sipp"/>
  <assignstr assign_to="watch_gateway" value="[$from]"/>
</action></recv>
<recv request="OPTIONS" optional="true" next="probe"><action>
  #include note.xml
</action></recv>
<recv request="INVITE" next="invite"><action>
  #include note.xml
  <ereg search_in="msg" regexp="^INVITE sip:mcdata@home.example SIP/2.0" check_it="true" assign_to="_"/>
  <ereg search_in="hdr" header="Contact: " regexp="sip:[^;]+:[0-9]+(;transport=tcp)?" check_it="true" assign_to="target"/>
  <ereg search_in="body" regexp="entry uri=.sip:([^@]+)@" check_it="true" assign_to="_,callee"/>
  <ereg search_in="body" regexp="o=- [0-9]+ [0-9]+ .*m=application [0-9]+ udp MCDATA" check_it="true" assign_to="description"/>
  <ereg search_in="msg" regexp=".+" assign_to="message"/>
  <assignstr assign_to="own" value="[$to];tag=sipp"/>
  <assignstr assign_to="gateway" value="[$from]"/>
</action></recv>
<Reference variables="_,binding,is_presence,entity_tag,message,target,callee,description,own,gateway,refused_at"/>
