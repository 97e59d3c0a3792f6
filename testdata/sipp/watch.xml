<?xml version="1.0" encoding="UTF-8"?>
<!-- Watches who is affiliated to a group (TS 24.379 9.2.1.6), until nothing has changed for the time of
     -recv_timeout. The group must give the user on-network-allow-getting-affiliation-list.
     Keys: domain, psi, client, group. See README.md. -->
<scenario name="watch">
  <!-- Register, as in register.xml. -->
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <sip:[service]@[domain]>
    Call-ID: register///[call_id]
    CSeq: 1 REGISTER
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+sip.instance="<[client]>";+g.3gpp.mcptt
    Expires: 3600
    Content-Length: 0

  ]]></send>
  <recv response="200" optional="true" next="registered"/>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <sip:[service]@[domain]>
    Call-ID: register///[call_id]
    CSeq: 2 REGISTER
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+sip.instance="<[client]>";+g.3gpp.mcptt
    Expires: 3600
    [authentication]
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <label id="registered"/>

  <!-- The document is about the group, with a tuple for each affiliated user. -->
  <send retrans="500"><![CDATA[
    SUBSCRIBE [psi] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <[psi]>
    Call-ID: subscribe///[call_id]
    CSeq: 1 SUBSCRIBE
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Event: presence
    Accept: application/pidf+xml
    Expires: 4294967295
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>[group]</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/simple-filter+xml

    <filter-set xmlns="urn:ietf:params:xml:ns:simple-filter">
      <ns-bindings><ns-binding prefix="pidf" urn="urn:ietf:params:xml:ns:pidf"/></ns-bindings>
      <filter id="f1"><what><include>//pidf:presence/pidf:tuple/pidf:status/pidf:affiliation/@pidf:client \x5B@pidf:status="affiliated"\x5D</include></what></filter>
    </filter-set>
    --part--
  ]]></send>
  <!-- A NOTIFY that overtakes its 200 is left unanswered, so that it comes again. -->
  <recv request="NOTIFY" optional="true"/>
  <recv response="200" rrs="true"><action>
    <ereg search_in="hdr" header="To:" regexp="[^ ].*" check_it="true" assign_to="notifier"/>
  </action></recv>
  <recv request="NOTIFY"><action>
    <ereg search_in="hdr" header="Subscription-State:" regexp="^ *active" check_it="true" assign_to="_"/>
    <ereg search_in="body" regexp="entity=&quot;([^&quot;]*)&quot;" check_it="true" assign_to="_,entity"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <nop test="wrong" next="mismatch"><action>
    <assignstr assign_to="got" value="[$entity]"/>
    <assignstr assign_to="want" value="[group]"/>
    <strcmp assign_to="order" variable="got" variable2="want"/>
    <test assign_to="wrong" variable="order" compare="not_equal" value="0"/>
  </action></nop>

  <!-- Each change brings the whole document again. -->
  <label id="change"/>
  <recv request="NOTIFY" ontimeout="quiet"><action>
    <ereg search_in="hdr" header="Subscription-State:" regexp="^ *active" check_it="true" assign_to="_"/>
    <ereg search_in="body" regexp="entity=&quot;([^&quot;]*)&quot;" check_it="true" assign_to="_,entity"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <nop test="wrong" next="mismatch"><action>
    <assignstr assign_to="got" value="[$entity]"/>
    <assignstr assign_to="want" value="[group]"/>
    <strcmp assign_to="order" variable="got" variable2="want"/>
    <test assign_to="wrong" variable="order" compare="not_equal" value="0"/>
  </action></nop>
  <nop next="change"/>
  <label id="quiet"/>

  <!-- End the subscription. -->
  <send retrans="500"><![CDATA[
    SUBSCRIBE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: [$notifier]
    Call-ID: subscribe///[call_id]
    CSeq: 2 SUBSCRIBE
    [routes]
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>
    Event: presence
    Expires: 0
    Content-Length: 0

  ]]></send>
  <recv request="NOTIFY" optional="true"/>
  <recv response="200"/>
  <recv request="NOTIFY"><action>
    <ereg search_in="hdr" header="Subscription-State:" regexp="^ *terminated" check_it="true" assign_to="_"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>

  <nop next="end"/>
  <label id="mismatch"/>
  <nop next="failed"><action>
    <warning message="Check failed: expected '[$want]', but got '[$got]'"/>
  </action></nop>
  <!-- SIPp lets no action of a nop fail a call, so wait for what cannot come. -->
  <label id="failed"/>
  <recv request="NOTHING" timeout="1"/>
  <label id="end"/>
</scenario>
