<verifyauth username="tcms-1" password="[password]" assign_to="is_right"/>
<assignstr assign_to="verdict" value="[$is_right]"/>
<strcmp variable="verdict" value="true" check_it="true"/>
