<?xml version="1.0" encoding="UTF-8"?>
<!-- Subscribes a user to the affiliations of a user, for each row: number; number. The NOTIFYs go to sink.xml. -->
<scenario name="mcxd-subscribe">
  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:mcptt@mcx.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:u[field0]@mcx.example>;tag=[pid]-[call_number]
    To: <sip:mcptt@mcx.example>
    Call-ID: [call_id]
    CSeq: 1 SUBSCRIBE
    Contact: <sip:u[field0]@127.0.0.1:[sink]>
    Event: presence
    Accept: application/pidf+xml
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Expires: 4294967295
    Content-Type: application/vnd.3gpp.mcptt-info+xml
    Content-Length: [len]

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:u[field1]@mcx.example</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
  ]]></send>
  <recv response="200"/>
</scenario>
