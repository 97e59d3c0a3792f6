<?xml version="1.0" encoding="UTF-8"?>
<!-- Registers with SIP digest (RFC 3261 10 and 22), and stays registered for an hour. The instance ID makes each
     run replace the binding of the one before.
     Keys: domain, client. See README.md. -->
<scenario name="register">
  <!-- A server that lets this pass without a challenge fails the call. -->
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
  <recv response="401" auth="true"><action>
    <ereg search_in="hdr" header="WWW-Authenticate:" regexp="Digest .*nonce=" check_it="true" assign_to="_"/>
  </action></recv>

  <!-- SIPp answers with -au and -ap. The 200 must list a binding with a lifetime. -->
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
  <recv response="200"><action>
    <ereg search_in="hdr" header="Contact:" regexp="expires=[1-9]" check_it="true" assign_to="_"/>
  </action></recv>
</scenario>
