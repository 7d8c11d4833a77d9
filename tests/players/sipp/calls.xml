<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A server that treats each callee in another way">
  #include start.xml
  #include registrar.xml
  #include service.xml

  <label id="invite"/>
  <nop test="is_hasty" next="hasty"><action><ereg search_in="var" variable="callee" regexp="^hasty$" assign_to="is_hasty"/></action></nop>
  <nop test="is_slow" next="slow"><action><ereg search_in="var" variable="callee" regexp="^slow$" assign_to="is_slow"/></action></nop>
  <nop test="is_withdrawn" next="withdrawn"><action><ereg search_in="var" variable="callee" regexp="^withdrawn$" assign_to="is_withdrawn"/></action></nop>
  <nop test="is_forked" next="forked"><action><ereg search_in="var" variable="callee" regexp="^forked$" assign_to="is_forked"/></action></nop>
  <nop test="is_alias" next="test.terse"><action><ereg search_in="var" variable="callee" regexp="^test.terse$" assign_to="is_alias"/></action></nop>
  <nop test="is_terse" next="terse"><action><ereg search_in="var" variable="callee" regexp="^terse$" assign_to="is_terse"/></action></nop>
  <nop test="is_unavailable" next="unavailable"><action><ereg search_in="var" variable="callee" regexp="^unavailable$" assign_to="is_unavailable"/></action></nop>
  <nop test="is_closed" next="closed"><action><ereg search_in="var" variable="callee" regexp="^closed$" assign_to="is_closed"/></action></nop>
  <nop test="is_crossing" next="crossing"><action><ereg search_in="var" variable="callee" regexp="^crossing$" assign_to="is_crossing"/></action></nop>
  <nop test="is_moving" next="moving"><action><ereg search_in="var" variable="callee" regexp="^moving$" assign_to="is_moving"/></action></nop>
  <nop test="is_glare" next="glare"><action><ereg search_in="var" variable="callee" regexp="^glare$" assign_to="is_glare"/></action></nop>
  <nop next="unforeseen"/>

  #include ../calls/incoming.xml
  #include ../calls/forked.xml
  #include ../calls/terse.xml
  #include ../calls/unavailable.xml
  #include ../calls/crossing.xml
  #include ../calls/moving.xml
  #include ../calls/glare.xml
  #include end.xml
</scenario>
