<!-- Gives the client service without any ado. -->
<label id="publish"/>
#include authoriser.xml
<label id="subscribe"/>
#include notifier.xml
<nop next="rest"/>
