<?xml version="1.0" encoding="UTF-8"?>
<!-- Subscribes a user to the presence of a user, for each row: number; number. The NOTIFYs go to sink.xml. -->
<scenario name="kamailio-subscribe">
  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:u[field1]@mcx.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:u[field0]@mcx.example>;tag=[pid]-[call_number]
    To: <sip:u[field1]@mcx.example>
    Call-ID: [call_id]
    CSeq: 1 SUBSCRIBE
    Contact: <sip:u[field0]@127.0.0.1:[sink]>
    Event: presence
    Accept: application/pidf+xml
    Expires: 7200
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
