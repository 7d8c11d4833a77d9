<gettimeofday assign_to="waited,fraction"/>
<divide assign_to="fraction" value="1000000"/>
<add assign_to="waited" variable="fraction"/>
<subtract assign_to="waited" variable="refused_at"/>
<test variable="waited" compare="greater_than_equal" value="2" check_it="true"/>
