<?xml version="1.0" encoding="UTF-8"?>
<!-- An MCPTT chat group with two members. -->
<group xmlns="urn:oma:xml:poc:list-service"
       xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:oxe="urn:oma:xml:xdm:extensions"
       xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <!-- The group ID is this uri, whatever the document is called. -->
  <list-service uri="sip:patrol@mcx.example">
    <display-name>Patrol</display-name>

    <!-- Members may affiliate. -->
    <list>
      <entry uri="sip:alice@mcx.example"/>
      <entry uri="sip:bob@mcx.example"/>
    </list>

    <!-- They may also call, and see who is affiliated. -->
    <cp:ruleset>
      <cp:rule id="members">
        <cp:conditions><is-list-member/></cp:conditions>
        <cp:actions>
          <allow-initiate-conference>true</allow-initiate-conference>
          <join-handling>true</join-handling>
          <mcpttgi:on-network-allow-getting-affiliation-list>true</mcpttgi:on-network-allow-getting-affiliation-list>
        </cp:actions>
      </cp:rule>
    </cp:ruleset>

    <oxe:supported-services>
      <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt">
        <oxe:group-media><mcpttgi:mcptt-speech/></oxe:group-media>
      </oxe:service>
    </oxe:supported-services>

    <!-- Absent, these would mean true, and clients would need group keys. -->
    <mcpttgi:protect-media>false</mcpttgi:protect-media>
    <mcpttgi:protect-floor-control-signalling>false</mcpttgi:protect-floor-control-signalling>
  </list-service>
</group>
