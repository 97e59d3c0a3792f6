<?xml version="1.0" encoding="UTF-8"?>
<!-- Storing this makes Dave an MCVideo user. Its place below the XCAP root is
     org.3gpp.mcvideo.user-profile/users/sip:dave@mcx.example/mcvideo-user-profile-1.xml -->
<mcvideo-user-profile xmlns="urn:3gpp:ns:mcvideo:user-profile:1.0"
    xmlns:cp="urn:ietf:params:xml:ns:common-policy"
    XUI-URI="sip:dave@mcx.example" user-profile-index="1">
  <Name>Dave</Name>
  <Status>true</Status>
  <Common index="1">
    <MCVideoUserID index="1"><uri-entry>sip:dave@mcx.example</uri-entry></MCVideoUserID>
    <MissionCriticalOrganization>Fire Brigade</MissionCriticalOrganization>
  </Common>
  <OnNetwork index="1">
    <!-- The server adds the groups that list Dave when it serves the profile. -->
    <MaxAffiliationsN2>16</MaxAffiliationsN2>
  </OnNetwork>
  <cp:ruleset>
    <cp:rule id="rights">
      <cp:actions>
        <allow-activate-emergency-alert>true</allow-activate-emergency-alert>
        <allow-request-affiliated-groups>false</allow-request-affiliated-groups>
        <allow-regroup>false</allow-regroup>
      </cp:actions>
    </cp:rule>
  </cp:ruleset>
</mcvideo-user-profile>
