<?xml version="1.0" encoding="UTF-8"?>
<mcptt-UE-configuration xmlns="urn:3gpp:mcptt:mcpttUEConfig:1.0" domain="mcx.example" XUI-URI="sip:alice@mcx.example" Instance-ID-URN="sip:alice@mcx.example">
  <mcptt-UE-id index="one">
    <Instance-ID-URN>sip:alice@mcx.example</Instance-ID-URN>
    <IMEI-range index="one">
      <TAC index="one">5</TAC>
      <SNR index="one">5</SNR>
      <SNR-range index="one"><Low-SNR>5</Low-SNR><High-SNR>5</High-SNR></SNR-range>
    </IMEI-range>
  </mcptt-UE-id>
  <name xml:lang="en" index="one">one</name>
  <common index="one">
    <private-call><Max-Simul-Call-N10>5</Max-Simul-Call-N10></private-call>
    <MCPTT-Group-Call>
      <Max-Simul-Call-N4>5</Max-Simul-Call-N4>
      <Max-Simul-Trans-N5>5</Max-Simul-Trans-N5>
      <Prioritized-MCPTT-Group>
        <MCPTT-Group-Priority index="one">
          <MCPTT-Group-ID>sip:alice@mcx.example</MCPTT-Group-ID>
          <group-priority-hierarchy>5</group-priority-hierarchy>
        </MCPTT-Group-Priority>
      </Prioritized-MCPTT-Group>
    </MCPTT-Group-Call>
  </common>
  <on-network index="one">
    <IPv6Preferred>true</IPv6Preferred>
    <Relay-Service>true</Relay-Service>
    <Relayed-MCPTT-Group index="one">
      <MCPTT-Group-ID>sip:alice@mcx.example</MCPTT-Group-ID>
      <Relay-Service-Code>text</Relay-Service-Code>
    </Relayed-MCPTT-Group>
  </on-network>
</mcptt-UE-configuration>
