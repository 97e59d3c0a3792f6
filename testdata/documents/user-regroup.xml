<?xml version="1.0" encoding="UTF-8"?>
<!-- The temporary group of a user regroup. It is created without members, and has no constituents. -->
<group xmlns="urn:oma:xml:poc:list-service" xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0"
    xmlns:cp="urn:ietf:params:xml:ns:common-policy" xmlns:oxe="urn:oma:xml:xdm:extensions">
  <list-service uri="sip:search@mcx.example">
    <list/>
    <cp:ruleset>
      <cp:rule id="members">
        <cp:conditions><is-list-member/></cp:conditions>
        <cp:actions><join-handling>true</join-handling></cp:actions>
      </cp:rule>
    </cp:ruleset>
    <oxe:supported-services>
      <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt">
        <oxe:group-media><mcpttgi:mcptt-speech/></oxe:group-media>
      </oxe:service>
    </oxe:supported-services>
    <mcpttgi:on-network-temporary><mcpttgi:constituent-MCPTT-group-IDs/></mcpttgi:on-network-temporary>
  </list-service>
</group>
