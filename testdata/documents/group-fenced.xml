<?xml version="1.0" encoding="UTF-8"?>
<!-- An MCPTT chat group that is tied to Paris. Positions to try, with their codes (TS 23.032):
       inside both areas   48.8566 N, 2.3522 E   latitude 4553765, longitude 109620
       between the two     49.0000 N, 2.3522 E   latitude 4567131, longitude 109620
       outside both        50.0000 N, 2.3522 E   latitude 4660337, longitude 109620 -->
<group xmlns="urn:oma:xml:poc:list-service"
       xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:oxe="urn:oma:xml:xdm:extensions"
       xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <!-- The group ID is this uri, whatever the document is called. -->
  <list-service uri="sip:fenced@mcx.example">
    <display-name>Fenced</display-name>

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

    <!-- A member can affiliate only in here... -->
    <mcpttgi:permitted-geographic-area>
      <!-- 48.81 to 48.90 N, 2.25 to 2.42 E -->
      <mcpttgi:PolygonArea>
        <mcpttgi:Corner><mcpttgi:Longitude>104857</mcpttgi:Longitude><mcpttgi:Latitude>4557810</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>112780</mcpttgi:Longitude><mcpttgi:Latitude>4557810</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>112780</mcpttgi:Longitude><mcpttgi:Latitude>4549421</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>104857</mcpttgi:Longitude><mcpttgi:Latitude>4549421</mcpttgi:Latitude></mcpttgi:Corner>
      </mcpttgi:PolygonArea>
    </mcpttgi:permitted-geographic-area>

    <!-- ...and is de-affiliated on leaving this. -->
    <mcpttgi:mandatory-geographic-area>
      <!-- 48.76 to 49.10 N, 2.15 to 2.70 E -->
      <mcpttgi:PolygonArea>
        <mcpttgi:Corner><mcpttgi:Longitude>100197</mcpttgi:Longitude><mcpttgi:Latitude>4576451</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>125829</mcpttgi:Longitude><mcpttgi:Latitude>4576451</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>125829</mcpttgi:Longitude><mcpttgi:Latitude>4544761</mcpttgi:Latitude></mcpttgi:Corner>
        <mcpttgi:Corner><mcpttgi:Longitude>100197</mcpttgi:Longitude><mcpttgi:Latitude>4544761</mcpttgi:Latitude></mcpttgi:Corner>
      </mcpttgi:PolygonArea>
    </mcpttgi:mandatory-geographic-area>
  </list-service>
</group>
