<?xml version="1.0" encoding="UTF-8"?>
<!-- Moves a user from one shift group to the other, and keeps four more. One call is one PUBLISH, for the next row
     of users.csv: number; end of the client ID; station; shift; other shift; the SIP-If-Match header, or any other
     the first time. -->
<scenario name="mcxd-publish">
  <nop><action><log message="sent [field3]-[pid]-[call_number] [timestamp]"/></action></nop>
  <send retrans="500"><![CDATA[
    PUBLISH sip:mcptt@mcx.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:u[field0]@mcx.example>;tag=[pid]-[call_number]
    To: <sip:mcptt@mcx.example>
    Call-ID: [call_id]
    CSeq: 1 PUBLISH
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Event: presence
    Expires: 4294967295
    [field5]
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:u[field0]@mcx.example</mcpttURI></mcptt-request-uri>
      <mcptt-client-id type="Normal"><mcpttString>urn:uuid:00000000-0000-4000-8000-[field1]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/pidf+xml

    <?xml version="1.0" encoding="UTF-8"?>
    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mcpttPI10="urn:3gpp:ns:mcpttPresInfo:1.0" entity="sip:u[field0]@mcx.example">
      <tuple id="urn:uuid:00000000-0000-4000-8000-[field1]"><status>
        <mcpttPI10:affiliation group="sip:fire-[field2]@mcx.example"/>
        <mcpttPI10:affiliation group="sip:ems-[field2]@mcx.example"/>
        <mcpttPI10:affiliation group="sip:hazmat-[field2]@mcx.example"/>
        <mcpttPI10:affiliation group="sip:command-[field2]@mcx.example"/>
        <mcpttPI10:affiliation group="sip:shift-[field3]-[field2]@mcx.example"/>
      </status></tuple>
      <mcpttPI10:p-id>[field3]-[pid]-[call_number]</mcpttPI10:p-id>
    </presence>
    --part--
  ]]></send>

  <!-- The user's next PUBLISH has the new entity-tag and the other shift. The log has the next run's users.csv. -->
  <recv response="200"><action>
    <ereg search_in="hdr" header="SIP-ETag:" regexp="[^ ]+" check_it="true" assign_to="etag"/>
    <log message="[field0];[field1];[field2];[field4];[field3];SIP-If-Match: [$etag]"/>
    <replace file="users.csv" line="[field0]" value="[field0];[field1];[field2];[field4];[field3];SIP-If-Match: [$etag]"/>
  </action></recv>
</scenario>
