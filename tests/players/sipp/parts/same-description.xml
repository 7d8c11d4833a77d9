<!-- The gateway's media have not moved, so its description keeps its version (RFC 3264 clause 8). -->
<ereg search_in="body" regexp="o=- [0-9]+ [0-9]+ .*m=application [0-9]+ udp MCDATA" check_it="true" assign_to="other_description"/>
<strcmp variable="description" variable2="other_description" check_it="true"/>
