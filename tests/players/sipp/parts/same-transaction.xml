<!-- The message has the Via, and so the branch, of the request that was noted last. -->
<ereg search_in="hdr" header="Via: " regexp=".+" check_it="true" assign_to="other_via"/>
<strcmp variable="via" variable2="other_via" check_it="true"/>
