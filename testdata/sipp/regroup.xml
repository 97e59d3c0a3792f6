<?xml version="1.0" encoding="UTF-8"?>
<!-- A group regroup with a preconfigured group (TS 24.379 16.2): affiliates to the first group, creates the regroup,
     removes it, and checks the notice of each.
     Keys: domain, psi, mcid, client, group, other_group, template, regroup. See README.md. -->
<scenario name="regroup">
  <Global variables="message"/>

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

  <!-- Only affiliated members get the notices. affiliate.xml checks this step in full. -->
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
    Expires: 4294967295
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
      <tuple id="[client]"><status><mcpttPI10:affiliation group="[group]"/></status></tuple>
      <mcpttPI10:p-id>[call_id]</mcpttPI10:p-id>
    </presence>
    --part--
  ]]></send>
  <recv response="200"/>

  <send retrans="500"><![CDATA[
    MESSAGE [psi] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <[psi]>
    Call-ID: create///[call_id]
    CSeq: 1 MESSAGE
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-client-id type="Normal"><mcpttString>[client]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/vnd.3gpp.mcptt-regroup+xml

    <mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>
      <preconfig-group-id><preconfigured-group>[template]</preconfigured-group></preconfig-group-id>
      <mcptt-regroup-uri><mcptt-regroup-uri>[regroup]</mcptt-regroup-uri></mcptt-regroup-uri>
      <groups-for-regroup><group>[group]</group><group>[other_group]</group></groups-for-regroup>
      <regroup-action>create</regroup-action>
    </mcpttregroup-Params></mcpttregroup>
    --part--
  ]]></send>
  <recv response="200"/>

  <!-- out-of-call.xml answers the notice, and leaves its body in the variable. If none comes in two seconds, the
       regroup is removed all the same. -->
  <label id="await-create"/>
  <pause milliseconds="50"/>
  <nop test="late" next="create-over"><action>
    <ereg search_in="var" variable="message" regexp="regroup-uri&gt;([^&lt;]*:[^&lt;]*)&lt;.*regroup-action&gt;create&lt;" assign_to="_,created"/>
    <add assign_to="create_waits" value="1"/>
    <test assign_to="late" variable="create_waits" compare="greater_than" value="40"/>
  </action></nop>
  <nop test="created" next="create-over"/>
  <nop next="await-create"/>
  <label id="create-over"/>

  <send retrans="500"><![CDATA[
    MESSAGE [psi] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <[psi]>
    Call-ID: remove///[call_id]
    CSeq: 1 MESSAGE
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-client-id type="Normal"><mcpttString>[client]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/vnd.3gpp.mcptt-regroup+xml

    <mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>
      <preconfig-group-id><preconfigured-group>[template]</preconfigured-group></preconfig-group-id>
      <mcptt-regroup-uri><mcptt-regroup-uri>[regroup]</mcptt-regroup-uri></mcptt-regroup-uri>
      <regroup-action>remove</regroup-action>
    </mcpttregroup-Params></mcpttregroup>
    --part--
  ]]></send>
  <recv response="200"/>
  <label id="await-remove"/>
  <pause milliseconds="50"/>
  <nop test="late" next="remove-over"><action>
    <ereg search_in="var" variable="message" regexp="regroup-uri&gt;([^&lt;]*:[^&lt;]*)&lt;.*regroup-action&gt;remove&lt;" assign_to="_,removed"/>
    <add assign_to="remove_waits" value="1"/>
    <test assign_to="late" variable="remove_waits" compare="greater_than" value="40"/>
  </action></nop>
  <nop test="removed" next="remove-over"/>
  <nop next="await-remove"/>
  <label id="remove-over"/>

  <nop test="wrong" next="mismatch"><action>
    <assignstr assign_to="got" value="create [$created], remove [$removed]"/>
    <assignstr assign_to="want" value="create [regroup], remove [regroup]"/>
    <strcmp assign_to="order" variable="got" variable2="want"/>
    <test assign_to="wrong" variable="order" compare="not_equal" value="0"/>
  </action></nop>

  <nop next="end"/>
  <label id="mismatch"/>
  <nop><action>
    <warning message="Check failed: expected the notices '[$want]', but got '[$got]'"/>
  </action></nop>
  <!-- SIPp lets no action of a nop fail a call, so wait for what cannot come. -->
  <recv request="NOTHING" timeout="1"/>
  <label id="end"/>
</scenario>
