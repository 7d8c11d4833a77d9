<!-- The gateway repeats its 200 to an INVITE until it has the ACK. -->
<ereg search_in="hdr" header="CSeq: " regexp="[A-Z]+" check_it="true" assign_to="method"/>
<strcmp variable="method" value="INVITE" assign_to="difference"/>
<test variable="difference" compare="equal" value="0" assign_to="is_repeat"/>
