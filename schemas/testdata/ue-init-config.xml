<?xml version="1.0" encoding="UTF-8"?>
<mcptt-UE-initial-configuration xmlns="urn:3gpp:mcptt:mcpttUEinitConfig:1.0" domain="mcx.example" XUI-URI="sip:alice@mcx.example" Instance-ID-URN="sip:alice@mcx.example">
  <mcptt-UE-id index="one">
    <Instance-ID-URN>sip:alice@mcx.example</Instance-ID-URN>
    <IMEI-range index="one">
      <TAC index="one">5</TAC>
      <SNR index="one">5</SNR>
      <SNR-range index="one"><Low-SNR>5</Low-SNR><High-SNR>5</High-SNR></SNR-range>
    </IMEI-range>
  </mcptt-UE-id>
  <name xml:lang="en" index="one">one</name>
  <Default-user-profile User-ID="sip:alice@mcx.example" user-profile-index="5" index="one"/>
  <on-network index="one">
    <Timers><T100>5</T100><T101>5</T101><T103>5</T103><T104>5</T104><T132>5</T132></Timers>
    <HPLMN PLMN="text">
      <service>
        <MCPTT-to-con-ref>text</MCPTT-to-con-ref>
        <MC-common-core-to-con-ref>text</MC-common-core-to-con-ref>
        <MC-ID-to-con-ref>text</MC-ID-to-con-ref>
      </service>
      <VPLMN PLMN="text">
        <service>
          <MCPTT-to-con-ref>text</MCPTT-to-con-ref>
          <MC-common-core-to-con-ref>text</MC-common-core-to-con-ref>
          <MC-ID-to-con-ref>text</MC-ID-to-con-ref>
        </service>
      </VPLMN>
    </HPLMN>
    <App-Server-Info>
      <idms-auth-endpoint>sip:alice@mcx.example</idms-auth-endpoint>
      <idms-token-endpoint>sip:alice@mcx.example</idms-token-endpoint>
      <http-proxy>sip:alice@mcx.example</http-proxy>
      <gms>sip:alice@mcx.example</gms>
      <cms>sip:alice@mcx.example</cms>
      <kms>sip:alice@mcx.example</kms>
      <tls-tunnel-auth-method>
        <mutual-authentication>true</mutual-authentication>
        <x509>text</x509>
        <key>text</key>
      </tls-tunnel-auth-method>
    </App-Server-Info>
    <GMS-URI>sip:alice@mcx.example</GMS-URI>
    <group-creation-XUI>sip:alice@mcx.example</group-creation-XUI>
    <GMS-XCAP-root-URI>sip:alice@mcx.example</GMS-XCAP-root-URI>
    <CMS-XCAP-root-URI>sip:alice@mcx.example</CMS-XCAP-root-URI>
    <integrity-protection-enabled>true</integrity-protection-enabled>
    <confidentiality-protection-enabled>true</confidentiality-protection-enabled>
    <anyExt>
      <MCPTT-Service-Details>
        <IPv6-Required>true</IPv6-Required>
        <Server-URI>sip:alice@mcx.example</Server-URI>
      </MCPTT-Service-Details>
      <MCVideo-Service-Details>
        <IPv6-Required>true</IPv6-Required>
        <Server-URI>sip:alice@mcx.example</Server-URI>
      </MCVideo-Service-Details>
      <MCData-Service-Details>
        <IPv6-Required>true</IPv6-Required>
        <Server-URI>sip:alice@mcx.example</Server-URI>
      </MCData-Service-Details>
      <MCCommonCore-Service-Details>
        <IPv6-Required>true</IPv6-Required>
        <Server-URI>sip:alice@mcx.example</Server-URI>
      </MCCommonCore-Service-Details>
      <MCIdM-Service-Details>
        <IPv6-Required>true</IPv6-Required>
        <Server-URI>sip:alice@mcx.example</Server-URI>
      </MCIdM-Service-Details>
      <MCPTT-ref-SNSSAI>text</MCPTT-ref-SNSSAI>
      <MCVideo-ref-SNSSAI>text</MCVideo-ref-SNSSAI>
      <MCData-ref-SNSSAI>text</MCData-ref-SNSSAI>
      <MC-common-core-ref-SNSSAI>text</MC-common-core-ref-SNSSAI>
      <MC-ID-ref-SNSSAI>text</MC-ID-ref-SNSSAI>
      <Idm-Client-Id>text</Idm-Client-Id>
      <mcServiceUELabel>text</mcServiceUELabel>
      <lms>sip:alice@mcx.example</lms>
      <SNSSAI SNSSAI="text">
        <NSSAA-Server>sip:alice@mcx.example</NSSAA-Server>
        <credentials><ID>text</ID></credentials>
      </SNSSAI>
    </anyExt>
  </on-network>
  <off-network index="one">
    <Timers>
      <TFG1>5</TFG1>
      <TFG2>5</TFG2>
      <TFG3>5</TFG3>
      <TFG4>5</TFG4>
      <TFG5>5</TFG5>
      <TFG11>5</TFG11>
      <TFG12>5</TFG12>
      <TFG13>5</TFG13>
      <TFG14>5</TFG14>
      <TFP1>5</TFP1>
      <TFP2>5</TFP2>
      <TFP3>5</TFP3>
      <TFP4>5</TFP4>
      <TFP5>5</TFP5>
      <TFP6>5</TFP6>
      <TFP7>5</TFP7>
      <TFB1>5</TFB1>
      <TFB2>5</TFB2>
      <TFB3>5</TFB3>
      <T201>5</T201>
      <T203>5</T203>
      <T204>5</T204>
      <T205>5</T205>
      <T230>5</T230>
      <T233>5</T233>
      <TFE1>5</TFE1>
      <TFE2>5</TFE2>
    </Timers>
    <Counters>
      <CFP1>5</CFP1>
      <CFP3>5</CFP3>
      <CFP4>5</CFP4>
      <CFP6>5</CFP6>
      <CFG11>5</CFG11>
      <CFG12>5</CFG12>
      <C201>5</C201>
      <C204>5</C204>
      <C205>5</C205>
    </Counters>
  </off-network>
</mcptt-UE-initial-configuration>
