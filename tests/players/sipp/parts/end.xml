<!-- The gateway asks whether a quiet radio still works. -->
<label id="probe"/>
#include ok.xml
<nop next="end"/>

<!-- The test reads this as a failure. -->
<label id="unforeseen"/>
<nop><action><warning message="the scenario has no answer to [$cseq] of [$id]"/></action></nop>
<label id="rest"/>
<pause milliseconds="3600000"/>
<!-- A further request with this Call-ID starts the scenario again. -->
<label id="end"/>
<nop/>
