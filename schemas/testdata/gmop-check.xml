<?xml version="1.0" encoding="UTF-8"?>
<document xmlns="urn:3gpp:ns:mcpttGMOP:1.0"
    xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <command>
    <group-regroup-check>
      <gi:on-network-regrouped temporary-MCPTT-group-ID="sip:alice@mcx.example" temporary-MCPTT-group-requestor="sip:alice@mcx.example">
        <gi:constituent-MCPTT-group-IDs>
          <gi:constituent-MCPTT-group-ID>sip:alice@mcx.example</gi:constituent-MCPTT-group-ID>
        </gi:constituent-MCPTT-group-IDs>
        <gi:on-network-group-priority>5</gi:on-network-group-priority>
        <gi:protect-media>true</gi:protect-media>
        <gi:protect-floor-control-signalling>true</gi:protect-floor-control-signalling>
        <gi:require-multicast-floor-control-signalling/>
      </gi:on-network-regrouped>
    </group-regroup-check>
  </command>
</document>
