<?xml version="1.0" encoding="UTF-8"?>
<!-- Makes an emergency call on a chat group (TS 24.379 10.1.2.2.1.1), asks to cancel the emergency, and hangs up.
     The call affiliates the client. If the user may not cancel, the group stays in the emergency state.
     Keys: domain, psi, client, group. See README.md. -->
<scenario name="emergency-call">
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

  <send retrans="500"><![CDATA[
    INVITE [psi] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <[psi]>
    Call-ID: invite///[call_id]
    CSeq: 1 INVITE
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
    Accept-Contact: *;+g.3gpp.mcptt;require;explicit
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Supported: timer
    Session-Expires: 1800
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=- 1 1 IN IP[local_ip_type] [local_ip]
    s=-
    c=IN IP[local_ip_type] [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 97
    i=speech
    a=rtpmap:97 AMR-WB/16000
    m=application 9 udp MCPTT
    a=fmtp:MCPTT mc_queueing;mc_priority=5

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>chat</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>[group]</mcpttURI></mcptt-request-uri>
      <emergency-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></emergency-ind>
      <alert-ind type="Normal"><mcpttBoolean>false</mcpttBoolean></alert-ind>
      <mcptt-client-id type="Normal"><mcpttString>[client]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"><action>
    <ereg search_in="hdr" header="To:" regexp="[^ ].*" check_it="true" assign_to="focus"/>
    <ereg search_in="hdr" header="Contact:" regexp=";isfocus" check_it="true" assign_to="_"/>
    <ereg search_in="body" regexp="m=audio [1-9][0-9]* RTP/AVP 97" check_it="true" assign_to="_"/>
  </action></recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: [$focus]
    Call-ID: invite///[call_id]
    CSeq: 1 ACK
    [routes]
    Content-Length: 0

  ]]></send>

  <!-- The state would outlive the call. -->
  <send retrans="500"><![CDATA[
    INVITE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-cancel-[pid]-[call_number];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: [$focus]
    Call-ID: invite///[call_id]
    CSeq: 2 INVITE
    [routes]
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=- 1 1 IN IP[local_ip_type] [local_ip]
    s=-
    c=IN IP[local_ip_type] [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 97
    i=speech
    a=rtpmap:97 AMR-WB/16000
    m=application 9 udp MCPTT
    a=fmtp:MCPTT mc_queueing;mc_priority=5

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>chat</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>[group]</mcpttURI></mcptt-request-uri>
      <emergency-ind type="Normal"><mcpttBoolean>false</mcpttBoolean></emergency-ind>
      <mcptt-client-id type="Normal"><mcpttString>[client]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" optional="true" next="cancelled"/>
  <recv response="403"><action>
    <ereg search_in="body" regexp="emergency-ind[^/]*true" check_it="true" assign_to="_"/>
  </action></recv>
  <send next="leave"><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-cancel-[pid]-[call_number];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: [$focus]
    Call-ID: invite///[call_id]
    CSeq: 2 ACK
    [routes]
    Content-Length: 0

  ]]></send>
  <label id="cancelled"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: [$focus]
    Call-ID: invite///[call_id]
    CSeq: 2 ACK
    [routes]
    Content-Length: 0

  ]]></send>

  <label id="leave"/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: [$focus]
    Call-ID: invite///[call_id]
    CSeq: 3 BYE
    [routes]
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
