<gettimeofday assign_to="refused_at,fraction"/>
<divide assign_to="fraction" value="1000000"/>
<add assign_to="refused_at" variable="fraction"/>
