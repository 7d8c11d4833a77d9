<recv response="200"><action>
  <ereg search_in="hdr" header="To: " regexp=".+;tag=.+" check_it="true" assign_to="gateway"/>
  <ereg search_in="msg" regexp="Via: [^,]*sipp.home.example.*z9hG4bK-first-hop" check_it="true" assign_to="_"/>
  <ereg search_in="msg" regexp="Record-Route: .sip:near.*sip:far" check_it="true" assign_to="_"/>
  <ereg search_in="hdr" header="Session-Expires: " regexp="^1800;refresher=uac$" check_it="true" assign_to="_"/>
  <ereg search_in="body" regexp="m=audio 0 RTP/AVP 8..m=application [1-9]" check_it="true" assign_to="_"/>
  <ereg search_in="body" regexp="DataHostV6[^f]+fd00:1::30" check_it="true" assign_to="_"/>
</action></recv>
