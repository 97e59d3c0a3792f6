<?xml version="1.0" encoding="UTF-8"?>
<document xmlns="urn:3gpp:ns:mcpttGMOP:1.0"
    xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0"
    xmlns:ls="urn:oma:xml:poc:list-service">
  <request>
    <group-regroup-creation>
      <ls:group>
        <ls:list-service uri="sip:patrol@mcx.example">
          <gi:on-network-temporary>
            <gi:constituent-MCPTT-group-IDs>
              <gi:constituent-MCPTT-group-ID>sip:alice@mcx.example</gi:constituent-MCPTT-group-ID>
            </gi:constituent-MCPTT-group-IDs>
          </gi:on-network-temporary>
        </ls:list-service>
      </ls:group>
    </group-regroup-creation>
  </request>
</document>
