<?xml version="1.0" encoding="UTF-8"?>
<!-- The default MCPTT service configuration, with a time limit for emergencies and two functional aliases. -->
<service-configuration-info xmlns="urn:3gpp:ns:mcpttServiceConfig:1.0">
  <service-configuration-params domain="mcx.example">
    <on-network>
      <emergency-call>
        <group-time-limit>PT1800S</group-time-limit>
      </emergency-call>
      <fc-timers-counters>
        <T1-end-of-rtp-media>PT4S</T1-end-of-rtp-media>
        <T3-stop-talking-grace>PT4S</T3-stop-talking-grace>
        <T7-floor-idle>PT4S</T7-floor-idle>
        <T8-floor-revoke>PT1S</T8-floor-revoke>
        <T11-end-of-RTP-dual>PT4S</T11-end-of-RTP-dual>
        <T12-stop-talking-dual>PT30S</T12-stop-talking-dual>
        <T15-conversation>PT30S</T15-conversation>
        <T16-map-group-to-bearer>PT1S</T16-map-group-to-bearer>
        <T17-unmap-group-to-bearer>PT1S</T17-unmap-group-to-bearer>
        <T20-floor-granted>PT1S</T20-floor-granted>
        <T55-connect>PT2S</T55-connect>
        <T56-disconnect>PT2S</T56-disconnect>
        <C7-floor-idle>3</C7-floor-idle>
        <C17-unmap-group-to-bearer>3</C17-unmap-group-to-bearer>
        <C20-floor-granted>3</C20-floor-granted>
        <C55-connect>3</C55-connect>
        <C56-disconnect>3</C56-disconnect>
      </fc-timers-counters>
      <signalling-protection>
        <confidentiality-protection>false</confidentiality-protection>
        <integrity-protection>false</integrity-protection>
      </signalling-protection>
      <protection-between-mcptt-servers>
        <allow-signalling-protection>false</allow-signalling-protection>
        <allow-floor-control-protection>false</allow-floor-control-protection>
      </protection-between-mcptt-servers>
      <emergency-resource-priority>
        <resource-priority-namespace>mcpttp</resource-priority-namespace>
        <resource-priority-priority>15</resource-priority-priority>
      </emergency-resource-priority>
      <imminent-peril-resource-priority>
        <resource-priority-namespace>mcpttp</resource-priority-namespace>
        <resource-priority-priority>10</resource-priority-priority>
      </imminent-peril-resource-priority>
      <normal-resource-priority>
        <resource-priority-namespace>mcpttp</resource-priority-namespace>
        <resource-priority-priority>0</resource-priority-priority>
      </normal-resource-priority>
      <anyExt>
        <max-simultaneous-authorizations>8</max-simultaneous-authorizations>
        <functional-alias-list>
          <functional-alias-entry>
            <functional-alias>sip:chief@mcx.example</functional-alias>
            <max-simultaneous-activations>1</max-simultaneous-activations>
            <allow-takeover>true</allow-takeover>
            <mcptt-user-list>
              <entry index="1">
                <uri-entry>sip:alice@mcx.example</uri-entry>
              </entry>
              <entry index="2">
                <uri-entry>sip:bob@mcx.example</uri-entry>
              </entry>
              <entry index="3">
                <uri-entry>sip:carol@mcx.example</uri-entry>
              </entry>
            </mcptt-user-list>
          </functional-alias-entry>
          <functional-alias-entry>
            <functional-alias>sip:driver@mcx.example</functional-alias>
            <max-simultaneous-activations>2</max-simultaneous-activations>
            <allow-takeover>false</allow-takeover>
            <mcptt-user-list>
              <entry index="1">
                <uri-entry>sip:bob@mcx.example</uri-entry>
              </entry>
              <entry index="2">
                <uri-entry>sip:carol@mcx.example</uri-entry>
              </entry>
            </mcptt-user-list>
          </functional-alias-entry>
        </functional-alias-list>
      </anyExt>
    </on-network>
  </service-configuration-params>
</service-configuration-info>
