<?xml version="1.0" encoding="UTF-8"?>
<!-- For -oocsf. Answers what the server sends outside a scenario's call: the location configuration, area and
     regroup notices, and affiliation commands. (SIPp's -aa does not answer MESSAGE.) -->
<scenario name="out-of-call">
  <Global variables="message"/>
  <Reference variables="message"/>
  <recv request="NOTIFY" optional="true" next="stale"/>

  <!-- The main scenario may be waiting for this body. -->
  <recv request="MESSAGE"><action>
    <ereg search_in="body" regexp=".*" assign_to="message"/>
  </action></recv>
  <send next="end"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>

  <!-- A subscription that an earlier run has left behind. -->
  <label id="stale"/>
  <send><![CDATA[
    SIP/2.0 481 Call/Transaction Does Not Exist
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <label id="end"/>
</scenario>
