<nop next="rest"><action><log message="[$callee] passed"/></action></nop>
