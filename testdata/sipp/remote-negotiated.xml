<?xml version="1.0" encoding="UTF-8"?>
<!-- Asks another user to affiliate to a group, in negotiated mode (TS 24.379 9.2.1.4). Start remote-accept.xml for
     the target first. The sender's profile needs allow-recommend-to-affiliate-other-users.
     Keys: domain, psi, client, group, target. See README.md. -->
<scenario name="remote-negotiated">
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

  <!-- The server changes nothing. It passes the command on, and relays the target's answer. -->
  <send retrans="500"><![CDATA[
    MESSAGE [psi] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <[psi]>
    Call-ID: command///[call_id]
    CSeq: 1 MESSAGE
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>[target]</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/vnd.3gpp.mcptt-affiliation-command+xml

    <command-list xmlns="urn:3gpp:ns:affiliationCommand:1.0">
      <affiliate><group>[group]</group></affiliate>
    </command-list>
    --part--
  ]]></send>
  <recv response="200"/>
</scenario>
