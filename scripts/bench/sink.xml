<?xml version="1.0" encoding="UTF-8"?>
<!-- Answers every NOTIFY, and logs its shift group, its p-id and the time. It needs "-deadcall_wait 0". -->
<scenario name="sink">
  <recv request="NOTIFY"><action>
    <ereg search_in="body" regexp="shift-[ab]" assign_to="shift"/>
    <ereg search_in="body" regexp="p-id&gt;[^&lt;]+" assign_to="id"/>
    <log message="[$shift] [$id] [timestamp]"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
</scenario>
