<?xml version="1.0" encoding="UTF-8"?>
<mcvideo-user-profile xmlns="urn:3gpp:ns:mcvideo:user-profile:1.0"
    xmlns:init="urn:3gpp:mcptt:mcpttUEinitConfig:1.0"
    xmlns:cp="urn:ietf:params:xml:ns:common-policy" XUI-URI="sip:alice@mcx.example" user-profile-index="5">
  <Name xml:lang="en">one</Name>
  <ProfileName>one</ProfileName>
  <Status>true</Status>
  <Pre-selected-indication/>
  <Common index="one">
    <MCVideoUserID entry-info="DedicatedGroup" index="one">
      <uri-entry>sip:alice@mcx.example</uri-entry>
      <display-name xml:lang="en">text</display-name>
    </MCVideoUserID>
    <UserAlias><alias-entry index="one">one</alias-entry></UserAlias>
    <MissionCriticalOrganization>text</MissionCriticalOrganization>
    <ParticipantType>text</ParticipantType>
    <PrivateCall>
      <PrivateCallList index="one">
        <PrivateCallOnNetwork>
          <PrivateCallURI><uri-entry>sip:alice@mcx.example</uri-entry></PrivateCallURI>
          <PrivateCallKMSURI>
            <PrivateCallKMSURI><uri-entry>sip:alice@mcx.example</uri-entry></PrivateCallKMSURI>
          </PrivateCallKMSURI>
        </PrivateCallOnNetwork>
        <PrivateCallOffNetwork>
          <PrivateCallProSeUser index="one">
            <DiscoveryGroupID>0A1B</DiscoveryGroupID>
            <User-Info-ID>0A1B</User-Info-ID>
          </PrivateCallProSeUser>
          <PrivateCallKMSURI>
            <PrivateCallKMSURI><uri-entry>sip:alice@mcx.example</uri-entry></PrivateCallKMSURI>
          </PrivateCallKMSURI>
        </PrivateCallOffNetwork>
      </PrivateCallList>
      <EmergencyCall>
        <MCVideoGroupInitiation><entry><uri-entry>sip:alice@mcx.example</uri-entry></entry></MCVideoGroupInitiation>
      </EmergencyCall>
    </PrivateCall>
    <MCVideo-group-call>
      <MaxSimultaneousCallsN6>5</MaxSimultaneousCallsN6>
      <EmergencyCall>
        <MCVideoPrivateRecipient>
          <entry><uri-entry>sip:alice@mcx.example</uri-entry></entry>
          <ProSeUserID-entry><User-Info-ID>0A1B</User-Info-ID></ProSeUserID-entry>
        </MCVideoPrivateRecipient>
      </EmergencyCall>
      <EmergencyAlert><entry><uri-entry>sip:alice@mcx.example</uri-entry></entry></EmergencyAlert>
      <ImminentPerilCall>
        <MCVideoGroupInitiation><entry><uri-entry>sip:alice@mcx.example</uri-entry></entry></MCVideoGroupInitiation>
      </ImminentPerilCall>
      <Priority>5</Priority>
    </MCVideo-group-call>
  </Common>
  <OnNetwork index="one">
    <MCVideoGroupInfo>
      <MCVideo-Group-ID><uri-entry>sip:alice@mcx.example</uri-entry></MCVideo-Group-ID>
      <GMS-Serv-Id><uri-entry>sip:alice@mcx.example</uri-entry></GMS-Serv-Id>
      <IdMS-Token-Endpoint><uri-entry>sip:alice@mcx.example</uri-entry></IdMS-Token-Endpoint>
      <RelativePresentationPriority>5</RelativePresentationPriority>
      <GroupKMSURI><uri-entry>sip:alice@mcx.example</uri-entry></GroupKMSURI>
    </MCVideoGroupInfo>
    <MaxAffiliationsN2>5</MaxAffiliationsN2>
    <ImplicitAffiliations xml:lang="en" index="one">
      <entry><uri-entry>sip:alice@mcx.example</uri-entry></entry>
    </ImplicitAffiliations>
    <MaxSimultaneousVideoStreams>5</MaxSimultaneousVideoStreams>
    <PrivateEmergencyAlert><entry><uri-entry>sip:alice@mcx.example</uri-entry></entry></PrivateEmergencyAlert>
    <RemoteGroupSelectionURIList/>
    <anyExt>
      <LocationUserProfileURI>sip:alice@mcx.example</LocationUserProfileURI>
      <MaxSimultaneousEmergencyGroupCalls>5</MaxSimultaneousEmergencyGroupCalls>
      <user-max-simultaneous-authorizations>5</user-max-simultaneous-authorizations>
      <FunctionalAliasList/>
      <LocationCriteriaForActivation>
        <EnterSpecificArea>
          <PolygonArea>
            <Corner><Longitude>5</Longitude><Latitude>5</Latitude></Corner>
            <Corner><Longitude>5</Longitude><Latitude>5</Latitude></Corner>
            <Corner><Longitude>5</Longitude><Latitude>5</Latitude></Corner>
          </PolygonArea>
        </EnterSpecificArea>
        <ExitSpecificArea>
          <EllipsoidArcArea>
            <Center><Longitude>5</Longitude><Latitude>5</Latitude></Center>
            <Radius>5</Radius>
            <OffsetAngle>5</OffsetAngle>
            <IncludedAngle>5</IncludedAngle>
          </EllipsoidArcArea>
        </ExitSpecificArea>
      </LocationCriteriaForActivation>
      <LocationCriteriaForDeactivation/>
      <RulesForAffiliation index="one">
        <ListOfLocationCriteria/>
        <ListOfActiveFunctionalAliasCriteria/>
      </RulesForAffiliation>
      <RulesForDeaffiliation/>
      <manual-deactivation-not-allowed-if-location-criteria-met>true</manual-deactivation-not-allowed-if-location-criteria-met>
      <manual-deaffiliation-not-allowed-if-affiliation-rules-are-met>true</manual-deaffiliation-not-allowed-if-affiliation-rules-are-met>
      <Speed><MinimumSpeed>5</MinimumSpeed><MaximumSpeed>5</MaximumSpeed></Speed>
      <Heading><MinimumHeading>5</MinimumHeading><MaximumHeading>5</MaximumHeading></Heading>
      <IncomingPrivateCallList index="one">
        <PrivateCallURI><uri-entry>sip:alice@mcx.example</uri-entry></PrivateCallURI>
        <PrivateCallProSeUser><User-Info-ID>0A1B</User-Info-ID></PrivateCallProSeUser>
      </IncomingPrivateCallList>
      <ListOfAllowedFAsToBeCalledFrom/>
      <ListOfAllowedFAsToCall/>
      <MigratablePartnerMCVideoSystemInfo>
        <PartnerMCVideoSystemId>sip:alice@mcx.example</PartnerMCVideoSystemId>
        <init:mcptt-UE-initial-configuration domain="sip:alice@mcx.example"/>
      </MigratablePartnerMCVideoSystemInfo>
    </anyExt>
  </OnNetwork>
  <OffNetwork index="one">
    <MCVideoGroupInfo>
      <MCVideo-Group-ID><uri-entry>sip:alice@mcx.example</uri-entry></MCVideo-Group-ID>
    </MCVideoGroupInfo>
  </OffNetwork>
  <cp:ruleset>
    <cp:rule id="rights">
      <cp:actions>
        <allow-activate-emergency-alert>true</allow-activate-emergency-alert>
        <allow-cancel-emergency-alert>true</allow-cancel-emergency-alert>
        <allow-cancel-imminent-peril>true</allow-cancel-imminent-peril>
        <allow-cancel-private-emergency-call>true</allow-cancel-private-emergency-call>
        <allow-create-group-broadcast-group>true</allow-create-group-broadcast-group>
        <allow-create-user-broadcast-group>true</allow-create-user-broadcast-group>
        <allow-emergency-group-call>true</allow-emergency-group-call>
        <allow-emergency-private-call>true</allow-emergency-private-call>
        <allow-enable-disable-UE>true</allow-enable-disable-UE>
        <allow-enable-disable-user>true</allow-enable-disable-user>
        <allow-functional-alias-binding-with-group>true</allow-functional-alias-binding-with-group>
        <allow-imminent-peril-call>true</allow-imminent-peril-call>
        <allow-presence-status>true</allow-presence-status>
        <allow-query-functional-alias-other-user>true</allow-query-functional-alias-other-user>
        <allow-recommend-to-affiliate-other-users>true</allow-recommend-to-affiliate-other-users>
        <allow-regroup>true</allow-regroup>
        <allow-request-affiliated-groups>true</allow-request-affiliated-groups>
        <allow-request-presence>true</allow-request-presence>
        <allow-request-to-affiliate-other-users>true</allow-request-to-affiliate-other-users>
        <allow-takeover-functional-alias-other-user>true</allow-takeover-functional-alias-other-user>
        <allow-automatic-commencement>true</allow-automatic-commencement>
        <allow-cancel-group-emergency>true</allow-cancel-group-emergency>
        <allow-failure-restriction>true</allow-failure-restriction>
        <allow-force-auto-answer>true</allow-force-auto-answer>
        <allow-imminent-peril-change>true</allow-imminent-peril-change>
        <allow-manual-commencement>true</allow-manual-commencement>
        <allow-manual-off-network-switch>true</allow-manual-off-network-switch>
        <allow-off-network-group-call-change-to-emergency>true</allow-off-network-group-call-change-to-emergency>
        <allow-offnetwork>true</allow-offnetwork>
        <allow-private-call>true</allow-private-call>
        <allow-private-call-media-protection>true</allow-private-call-media-protection>
        <allow-private-call-participation>true</allow-private-call-participation>
        <allow-private-call-to-any-user>true</allow-private-call-to-any-user>
        <allow-query-availability-for-private-calls>true</allow-query-availability-for-private-calls>
        <allow-revoke-transmit>true</allow-revoke-transmit>
        <allow-to-receive-private-call-from-any-user>true</allow-to-receive-private-call-from-any-user>
        <allow-request-locally-initiated-ambient-viewing>true</allow-request-locally-initiated-ambient-viewing>
        <allow-request-remote-initiated-ambient-viewing>true</allow-request-remote-initiated-ambient-viewing>
        <anyExt>
          <allow-activate-adhoc-group-emergency-alert>true</allow-activate-adhoc-group-emergency-alert>
          <allow-cancel-adhoc-group-emergency-alert>true</allow-cancel-adhoc-group-emergency-alert>
          <allow-to-recv-adhoc-group-emergency-alert-participants-info>true</allow-to-recv-adhoc-group-emergency-alert-participants-info>
          <allow-adhoc-group-call>true</allow-adhoc-group-call>
          <allow-adhoc-group-call-participation>true</allow-adhoc-group-call-participation>
          <allow-emergency-adhoc-group-call>true</allow-emergency-adhoc-group-call>
          <allow-imminent-peril-adhoc-group-call>true</allow-imminent-peril-adhoc-group-call>
          <allow-to-modify-adhoc-group-call-participants-info>true</allow-to-modify-adhoc-group-call-participants-info>
          <allow-to-recv-adhoc-group-call-participants-info>true</allow-to-recv-adhoc-group-call-participants-info>
          <allow-to-setup-adhoc-group-call-using-emergency-alert-adhoc-group>true</allow-to-setup-adhoc-group-call-using-emergency-alert-adhoc-group>
        </anyExt>
      </cp:actions>
    </cp:rule>
  </cp:ruleset>
</mcvideo-user-profile>
