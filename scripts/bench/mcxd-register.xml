<?xml version="1.0" encoding="UTF-8"?>
<!-- Registers and authorises each user of tokens.csv: number; end of the client ID; access token. -->
<scenario name="mcxd-register">
  <send retrans="500"><![CDATA[
    REGISTER sip:mcx.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:u[field0]@mcx.example>;tag=[pid]-[call_number]
    To: <sip:u[field0]@mcx.example>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:u[field0]@127.0.0.1:[sink]>;+g.3gpp.mcptt
    Expires: 7200
    Content-Type: application/vnd.3gpp.mcptt-info+xml
    Content-Length: [len]

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-access-token type="Normal"><mcpttString>[field2]</mcpttString></mcptt-access-token>
      <mcptt-client-id type="Normal"><mcpttString>urn:uuid:00000000-0000-4000-8000-[field1]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
  ]]></send>
  <recv response="200"/>
</scenario>
