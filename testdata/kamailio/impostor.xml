<?xml version="1.0" encoding="UTF-8"?>
<!-- A user behind the plain proxy of proxy.cfg tries to speak for the target, who is registered through the same
     proxy. The call passes if the server refuses. Run it with scripts/sipp.sh. -->
<scenario name="impostor">
  <!-- Register as oneself. -->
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

  <!-- The proxy's address, From and P-Asserted-Identity prove nothing. -->
  <send retrans="500"><![CDATA[
    PUBLISH [psi] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <[target]>;tag=[pid]-[call_number]
    To: <[psi]>
    Call-ID: publish///[call_id]
    CSeq: 1 PUBLISH
    P-Asserted-Identity: <[target]>
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Event: presence
    Expires: 4294967295
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>[target]</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/pidf+xml

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mcpttPI10="urn:3gpp:ns:mcpttPresInfo:1.0" entity="[target]">
      <tuple id="[client]"><status><mcpttPI10:affiliation group="[group]"/></status></tuple>
      <mcpttPI10:p-id>[call_id]</mcpttPI10:p-id>
    </presence>
    --part--
  ]]></send>
  <recv response="401" auth="true"/>

  <!-- Nor does one's own password. -->
  <send retrans="500"><![CDATA[
    PUBLISH [psi] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <[target]>;tag=[pid]-[call_number]
    To: <[psi]>
    Call-ID: publish///[call_id]
    CSeq: 2 PUBLISH
    P-Asserted-Identity: <[target]>
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Event: presence
    Expires: 4294967295
    [authentication]
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>[target]</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/pidf+xml

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mcpttPI10="urn:3gpp:ns:mcpttPresInfo:1.0" entity="[target]">
      <tuple id="[client]"><status><mcpttPI10:affiliation group="[group]"/></status></tuple>
      <mcpttPI10:p-id>[call_id]</mcpttPI10:p-id>
    </presence>
    --part--
  ]]></send>
  <recv response="403"/>
</scenario>
