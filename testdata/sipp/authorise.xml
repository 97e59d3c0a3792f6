<?xml version="1.0" encoding="UTF-8"?>
<!-- Service authorisation by PUBLISH (TS 24.379 7.3.3): binds the MC ID in the access token, and the client ID, to
     the SIP identity. The binding stays for the scenarios that follow.
     Keys: domain, psi, client, token. See README.md. -->
<scenario name="authorise">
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

  <!-- A bad token gets 403 with warning 101. -->
  <send retrans="500"><![CDATA[
    PUBLISH [psi] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <[psi]>
    Call-ID: settings///[call_id]
    CSeq: 1 PUBLISH
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Event: poc-settings
    Expires: 4294967295
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-access-token type="Normal"><mcpttString>[token]</mcpttString></mcptt-access-token>
      <mcptt-client-id type="Normal"><mcpttString>[client]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/poc-settings+xml

    <poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings">
      <entity id="[client]"><am-settings><answer-mode>automatic</answer-mode></am-settings></entity>
    </poc-settings>
    --part--
  ]]></send>
  <recv response="200"><action>
    <ereg search_in="hdr" header="SIP-ETag:" regexp="[^ ]" check_it="true" assign_to="_"/>
    <ereg search_in="hdr" header="Expires:" regexp="^ *[1-9]" check_it="true" assign_to="_"/>
  </action></recv>

  <!-- Stay for the location configuration, a MESSAGE that out-of-call.xml answers. -->
  <pause milliseconds="500"/>
</scenario>
