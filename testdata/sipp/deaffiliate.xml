<?xml version="1.0" encoding="UTF-8"?>
<!-- De-affiliates a client from all its groups (TS 24.379 9.2.1.2), and checks the NOTIFY.
     Keys: domain, psi, mcid, client. See README.md. -->
<scenario name="deaffiliate">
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

  <!-- Subscribe to this client's affiliations (TS 24.379 9.2.1.3). SIPp would take a square bracket in the filter
       for a keyword, hence the escapes. -->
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
      <mcptt-request-uri type="Normal"><mcpttURI>[mcid]</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/simple-filter+xml

    <filter-set xmlns="urn:ietf:params:xml:ns:simple-filter">
      <ns-bindings><ns-binding prefix="pidf" urn="urn:ietf:params:xml:ns:pidf"/></ns-bindings>
      <filter id="f1"><what><include>//pidf:presence/pidf:tuple\x5B@id="[client]"\x5D</include></what></filter>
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
    <assignstr assign_to="want" value="[mcid]"/>
    <strcmp assign_to="order" variable="got" variable2="want"/>
    <test assign_to="wrong" variable="order" compare="not_equal" value="0"/>
  </action></nop>

  <!-- An empty set is published with a lifetime of 0. -->
  <send retrans="500"><![CDATA[
    PUBLISH [psi] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <[psi]>
    Call-ID: publish///[call_id]
    CSeq: 1 PUBLISH
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Event: presence
    Expires: 0
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>[mcid]</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/pidf+xml

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mcpttPI10="urn:3gpp:ns:mcpttPresInfo:1.0" entity="[mcid]">
      <tuple id="[client]"><status></status></tuple>
      <mcpttPI10:p-id>[call_id]</mcpttPI10:p-id>
    </presence>
    --part--
  ]]></send>
  <recv request="NOTIFY" optional="true"/>
  <recv response="200"/>

  <!-- The NOTIFY echoes the p-id and lists no group. One that says "deaffiliating" is followed by another. -->
  <label id="leaving"/>
  <recv request="NOTIFY"><action>
    <ereg search_in="body" regexp="p-id&gt;([^&lt;]+)&lt;" assign_to="_,echoed"/>
    <assignstr assign_to="status" value="none"/>
    <ereg search_in="body" regexp="affiliation [^&gt;]*status=&quot;([^&quot;]*)&quot;" assign_to="_,status"/>
    <strcmp assign_to="order" variable="status" value="deaffiliating"/>
    <test assign_to="pending" variable="order" compare="equal" value="0"/>
  </action></recv>
  <send test="pending" next="leaving"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <nop test="wrong" next="mismatch"><action>
    <assignstr assign_to="got" value="status [$status], p-id [$echoed]"/>
    <assignstr assign_to="want" value="status none, p-id [call_id]"/>
    <strcmp assign_to="order" variable="got" variable2="want"/>
    <test assign_to="wrong" variable="order" compare="not_equal" value="0"/>
  </action></nop>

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
