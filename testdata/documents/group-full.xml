<?xml version="1.0" encoding="UTF-8"?>
<!-- A group of all three services with every row of TS 23.280 tables A.4-1 to A.4-3 (docs/extensions.md).
     Two rows are states that would stop it working, and so stand in a comment at the end. -->
<group xmlns="urn:oma:xml:poc:list-service"
       xmlns:rl="urn:ietf:params:xml:ns:resource-lists"
       xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:oxe="urn:oma:xml:xdm:extensions"
       xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0"
       xmlns:mcxd="urn:mcxd:ns:ext:1.0">
  <list-service uri="sip:brigade@mcx.example">
    <display-name xml:lang="en">Brigade</display-name>
    <list>
      <entry uri="sip:alice@mcx.example">
        <rl:display-name>Alice</rl:display-name>
        <mcpttgi:user-priority>200</mcpttgi:user-priority>
        <mcpttgi:participant-type>dispatcher</mcpttgi:participant-type>
        <mcpttgi:on-network-required/>
        <mcpttgi:mcvideo-mcvideo-id uri="sip:alice.video@mcx.example"/>
        <mcpttgi:mcdata-mcdata-id uri="sip:alice.data@mcx.example"/>
        <mcxd:member-settings service="mcptt">
          <mcxd:kms-uri>https://kms.mcx.example/ptt</mcxd:kms-uri>
        </mcxd:member-settings>
        <mcxd:member-settings service="mcvideo">
          <mcxd:kms-uri>https://kms.mcx.example/video</mcxd:kms-uri>
          <mcxd:user-priority>120</mcxd:user-priority>
          <mcxd:participant-type>observer</mcxd:participant-type>
        </mcxd:member-settings>
        <mcxd:member-settings service="mcdata">
          <mcxd:kms-uri>https://kms.mcx.example/data</mcxd:kms-uri>
          <mcxd:user-priority>10</mcxd:user-priority>
        </mcxd:member-settings>
      </entry>
      <entry uri="sip:bob@mcx.example">
        <rl:display-name>Bob</rl:display-name>
        <mcpttgi:user-priority>50</mcpttgi:user-priority>
        <mcpttgi:participant-type>first responder</mcpttgi:participant-type>
        <mcpttgi:mcvideo-mcvideo-id uri="sip:bob@mcx.example"/>
        <mcpttgi:mcdata-mcdata-id uri="sip:bob@mcx.example"/>
      </entry>
    </list>
    <cp:ruleset>
      <cp:rule id="members">
        <cp:conditions><is-list-member/></cp:conditions>
        <cp:actions>
          <allow-initiate-conference>true</allow-initiate-conference>
          <join-handling>true</join-handling>
          <mcpttgi:allow-MCPTT-emergency-call>true</mcpttgi:allow-MCPTT-emergency-call>
          <mcpttgi:allow-imminent-peril-call>true</mcpttgi:allow-imminent-peril-call>
          <mcpttgi:allow-MCPTT-emergency-alert>true</mcpttgi:allow-MCPTT-emergency-alert>
          <mcpttgi:mcvideo-allow-emergency-call>true</mcpttgi:mcvideo-allow-emergency-call>
          <mcpttgi:mcdata-allow-transmit-data-in-this-group>true</mcpttgi:mcdata-allow-transmit-data-in-this-group>
        </cp:actions>
      </cp:rule>
      <cp:rule id="dispatchers">
        <cp:conditions>
          <cp:identity>
            <cp:one id="sip:alice@mcx.example"/>
            <cp:one id="sip:alice.video@mcx.example"/>
            <cp:one id="sip:alice.data@mcx.example"/>
          </cp:identity>
        </cp:conditions>
        <cp:actions>
          <mcpttgi:on-network-allow-getting-member-list>true</mcpttgi:on-network-allow-getting-member-list>
          <mcpttgi:on-network-allow-getting-affiliation-list>true</mcpttgi:on-network-allow-getting-affiliation-list>
          <mcpttgi:on-network-allow-conference-state>true</mcpttgi:on-network-allow-conference-state>
          <mcpttgi:mcvideo-on-network-allow-getting-affiliation-list>true</mcpttgi:mcvideo-on-network-allow-getting-affiliation-list>
          <mcpttgi:mcdata-on-network-allow-getting-affiliation-list>true</mcpttgi:mcdata-on-network-allow-getting-affiliation-list>
        </cp:actions>
      </cp:rule>
    </cp:ruleset>
    <oxe:supported-services>
      <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt">
        <oxe:group-media><mcpttgi:mcptt-speech/></oxe:group-media>
      </oxe:service>
      <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcvideo">
        <oxe:group-media><mcpttgi:mcvideo-video-media/></oxe:group-media>
      </oxe:service>
      <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcdata.sds"/>
    </oxe:supported-services>

    <!-- Common to the services -->
    <mcpttgi:owner>North Fire Brigade</mcpttgi:owner>
    <mcpttgi:level-within-group-hierarchy>1</mcpttgi:level-within-group-hierarchy>
    <mcpttgi:level-within-user-hierarchy>1</mcpttgi:level-within-user-hierarchy>
    <mcpttgi:off-network-ProSe-layer-2-group-id>00A1B2</mcpttgi:off-network-ProSe-layer-2-group-id>
    <mcpttgi:off-network-IP-multicast-address>233.252.0.17</mcpttgi:off-network-IP-multicast-address>
    <mcpttgi:off-network-PDN-type>IPv4</mcpttgi:off-network-PDN-type>
    <mcpttgi:off-network-ProSe-relay-service-code>000102</mcpttgi:off-network-ProSe-relay-service-code>
    <mcpttgi:permitted-geographic-area>
      <!-- 48.81 to 48.90 N, 2.25 to 2.42 E -->
      <mcpttgi:PolygonArea>
        <mcpttgi:Corner><mcpttgi:Longitude>104857</mcpttgi:Longitude><mcpttgi:Latitude>4557810</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>112780</mcpttgi:Longitude><mcpttgi:Latitude>4557810</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>112780</mcpttgi:Longitude><mcpttgi:Latitude>4549421</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>104857</mcpttgi:Longitude><mcpttgi:Latitude>4549421</mcpttgi:Latitude></mcpttgi:Corner>
      </mcpttgi:PolygonArea>
      <!-- A full circle around 49.0097 N, 2.5479 E: 3 km in 5 m steps -->
      <mcpttgi:EllipsoidArcArea>
        <mcpttgi:Center><mcpttgi:Longitude>118740</mcpttgi:Longitude><mcpttgi:Latitude>4568035</mcpttgi:Latitude></mcpttgi:Center>
        <mcpttgi:Radius>600</mcpttgi:Radius>
        <mcpttgi:OffsetAngle>0</mcpttgi:OffsetAngle>
        <mcpttgi:IncludedAngle>179</mcpttgi:IncludedAngle>
      </mcpttgi:EllipsoidArcArea>
      <mcxd:hole>
        <!-- 48.82 to 48.83 N, 2.30 to 2.32 E -->
        <mcxd:PolygonArea>
          <mcxd:Corner><mcxd:Longitude>107187</mcxd:Longitude><mcxd:Latitude>4551285</mcxd:Latitude></mcxd:Corner>
          <mcxd:Corner><mcxd:Longitude>108119</mcxd:Longitude><mcxd:Latitude>4551285</mcxd:Latitude></mcxd:Corner>
          <mcxd:Corner><mcxd:Longitude>108119</mcxd:Longitude><mcxd:Latitude>4550353</mcxd:Latitude></mcxd:Corner>
          <mcxd:Corner><mcxd:Longitude>107187</mcxd:Longitude><mcxd:Latitude>4550353</mcxd:Latitude></mcxd:Corner>
        </mcxd:PolygonArea>
      </mcxd:hole>
    </mcpttgi:permitted-geographic-area>
    <mcpttgi:mandatory-geographic-area>
      <!-- 48.76 to 49.10 N, 2.15 to 2.70 E: encloses both permitted shapes -->
      <mcpttgi:PolygonArea>
        <mcpttgi:Corner><mcpttgi:Longitude>100197</mcpttgi:Longitude><mcpttgi:Latitude>4576451</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>125829</mcpttgi:Longitude><mcpttgi:Latitude>4576451</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>125829</mcpttgi:Longitude><mcpttgi:Latitude>4544761</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>100197</mcpttgi:Longitude><mcpttgi:Latitude>4544761</mcpttgi:Latitude></mcpttgi:Corner>
      </mcpttgi:PolygonArea>
    </mcpttgi:mandatory-geographic-area>

    <!-- MCPTT -->
    <mcpttgi:on-network-invite-members>true</mcpttgi:on-network-invite-members>
    <mcpttgi:on-network-maximum-duration>PT1H</mcpttgi:on-network-maximum-duration>
    <mcpttgi:on-network-hang-timer>PT30S</mcpttgi:on-network-hang-timer>
    <mcpttgi:on-network-group-priority>100</mcpttgi:on-network-group-priority>
    <mcpttgi:on-network-max-participant-count>50</mcpttgi:on-network-max-participant-count>
    <mcpttgi:preferred-voice-encodings><mcpttgi:encoding name="AMR-WB"/></mcpttgi:preferred-voice-encodings>
    <mcpttgi:protect-media>false</mcpttgi:protect-media>
    <mcpttgi:protect-floor-control-signalling>false</mcpttgi:protect-floor-control-signalling>
    <mcpttgi:forbidden-deaffiliation-if-last-FAs>
      <mcpttgi:entry><mcpttgi:uri-entry>sip:incident-commander@mcx.example</mcpttgi:uri-entry></mcpttgi:entry>
    </mcpttgi:forbidden-deaffiliation-if-last-FAs>
    <mcpttgi:off-network-hang-timer>PT10S</mcpttgi:off-network-hang-timer>
    <mcpttgi:off-network-maximum-duration>PT10M</mcpttgi:off-network-maximum-duration>

    <!-- MCVideo -->
    <mcpttgi:mcvideo-on-network-invite-members>false</mcpttgi:mcvideo-on-network-invite-members>
    <mcpttgi:mcvideo-on-network-group-priority>80</mcpttgi:mcvideo-on-network-group-priority>
    <mcpttgi:mcvideo-preferred-video-encodings><mcpttgi:encoding name="H264"/></mcpttgi:mcvideo-preferred-video-encodings>
    <mcpttgi:mcvideo-protect-media>false</mcpttgi:mcvideo-protect-media>
    <mcpttgi:mcvideo-protect-transmission-control>false</mcpttgi:mcvideo-protect-transmission-control>
    <mcpttgi:mcvideo-off-network-maximum-duration>PT10M</mcpttgi:mcvideo-off-network-maximum-duration>

    <!-- MCData -->
    <mcpttgi:mcdata-allow-short-data-service>true</mcpttgi:mcdata-allow-short-data-service>
    <mcpttgi:mcdata-allow-file-distribution>false</mcpttgi:mcdata-allow-file-distribution>
    <mcpttgi:mcdata-on-network-max-data-size-for-SDS>1000</mcpttgi:mcdata-on-network-max-data-size-for-SDS>
    <mcpttgi:mcdata-on-network-group-priority>60</mcpttgi:mcdata-on-network-group-priority>
    <mcpttgi:mcdata-protect-media>false</mcpttgi:mcdata-protect-media>
    <mcpttgi:mcdata-protect-transmission-control>false</mcpttgi:mcdata-protect-transmission-control>
    <mcpttgi:mcdata-off-network-ProSe-signalling-PPPP>03</mcpttgi:mcdata-off-network-ProSe-signalling-PPPP>

    <!-- Rows that have no standard element -->
    <mcxd:aliases><mcxd:alias uri="sip:all-stations@mcx.example"/></mcxd:aliases>
    <mcxd:subordinate-groups>
      <mcxd:subordinate uri="sip:fire-north@mcx.example"/>
      <mcxd:subordinate uri="sip:fire-south@mcx.example"/>
    </mcxd:subordinate-groups>
    <mcxd:max-members>500</mcxd:max-members>
    <mcxd:retrievers>
      <mcxd:retriever uri="sip:carol@mcx.example"/>
      <mcxd:retriever uri="sip:dave@mcx.example" service="mcdata"/>
    </mcxd:retrievers>
    <mcxd:partner-systems service="mcptt"><mcxd:partner domain="partner.example"/></mcxd:partner-systems>
    <mcxd:partner-systems service="mcvideo"/>

    <!-- A disabled group has <mcpttgi:on-network-disabled/>.
         The GMS gives a temporary group <mcpttgi:on-network-temporary>. -->
  </list-service>
</group>
