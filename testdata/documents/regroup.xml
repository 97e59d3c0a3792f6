<?xml version="1.0" encoding="UTF-8"?>
<!-- A GMOP request that regroups the two demo groups. It leaves the services, the priority and the security level
     to the GMS. -->
<gmop:document xmlns:gmop="urn:3gpp:ns:mcpttGMOP:1.0" xmlns="urn:oma:xml:poc:list-service"
    xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <gmop:request>
    <gmop:group-regroup-creation>
<group>
  <list-service uri="sip:fire-all@mcx.example">
    <display-name>All fire crews</display-name>
    <mcpttgi:on-network-temporary>
      <mcpttgi:constituent-MCPTT-group-IDs>
        <mcpttgi:constituent-MCPTT-group-ID>sip:fire-north@mcx.example</mcpttgi:constituent-MCPTT-group-ID>
        <mcpttgi:constituent-MCPTT-group-ID>sip:fire-south@mcx.example</mcpttgi:constituent-MCPTT-group-ID>
      </mcpttgi:constituent-MCPTT-group-IDs>
    </mcpttgi:on-network-temporary>
  </list-service>
</group>
    </gmop:group-regroup-creation>
  </gmop:request>
</gmop:document>
