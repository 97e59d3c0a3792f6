<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="urn:oma:xml:poc:list-service"
    xmlns:cp="urn:ietf:params:xml:ns:common-policy"
    xmlns:ocp="urn:oma:xml:xdm:common-policy"
    xmlns:oxe="urn:oma:xml:xdm:extensions">
  <list-service uri="sip:patrol@mcx.example">
    <cp:ruleset>
      <cp:rule id="first">
        <cp:conditions>
          <cp:identity>
            <cp:one id="sip:alice@mcx.example"/>
            <cp:many domain="text"><cp:except id="sip:alice@mcx.example" domain="text"/></cp:many>
          </cp:identity>
          <cp:sphere value="text"/>
          <cp:validity><cp:from>2030-01-31T12:00:00Z</cp:from><cp:until>2030-01-31T12:00:00Z</cp:until></cp:validity>
          <ocp:anonymous-request/>
          <ocp:other-identity/>
          <ocp:external-list><ocp:entry anc="sip:alice@mcx.example"/></ocp:external-list>
          <oxe:media-list>
            <oxe:all-media-except><oxe:audio><oxe:half-duplex/></oxe:audio></oxe:all-media-except>
          </oxe:media-list>
          <oxe:service-list>
            <oxe:all-services-except><oxe:service enabler="poc"/></oxe:all-services-except>
          </oxe:service-list>
        </cp:conditions>
        <cp:actions>
          <oxe:allow-auto-answermode>true</oxe:allow-auto-answermode>
          <oxe:allow-expelling>true</oxe:allow-expelling>
          <oxe:allow-manual-answer-override>true</oxe:allow-manual-answer-override>
          <oxe:allow-media-handling>true</oxe:allow-media-handling>
          <oxe:allow-private-message>true</oxe:allow-private-message>
          <oxe:allow-reject-invite>true</oxe:allow-reject-invite>
          <oxe:allow-subconf>true</oxe:allow-subconf>
          <oxe:block-group-advertisement-sending>true</oxe:block-group-advertisement-sending>
          <oxe:allow-offline-storage oxe:allow="true"/>
          <oxe:remove-media-handling>none</oxe:remove-media-handling>
        </cp:actions>
        <cp:transformations/>
      </cp:rule>
      <cp:rule id="second"/>
    </cp:ruleset>
    <oxe:supported-services>
      <oxe:service>
        <oxe:group-media>
          <oxe:message-session/>
          <oxe:video><oxe:full-duplex/></oxe:video>
          <oxe:file-transfer/>
          <oxe:group-advertisement/>
          <oxe:pager-mode-message/>
          <oxe:poc-speech/>
        </oxe:group-media>
      </oxe:service>
    </oxe:supported-services>
    <oxe:automatic-group-advertisement>true</oxe:automatic-group-advertisement>
    <oxe:searchable>true</oxe:searchable>
    <oxe:subject xml:lang="en">text</oxe:subject>
    <oxe:age-restrictions oxe:must-understand="true"><oxe:age from="5" until="5"/></oxe:age-restrictions>
    <oxe:qoe oxe:must-understand="true"><oxe:basic/></oxe:qoe>
    <oxe:qoe oxe:must-understand="true"><oxe:government/></oxe:qoe>
    <oxe:qoe oxe:must-understand="true"><oxe:premium/></oxe:qoe>
    <oxe:qoe oxe:must-understand="true"><oxe:professional/></oxe:qoe>
    <oxe:session-active-policy oxe:must-understand="true">
      <oxe:max-duration>5</oxe:max-duration>
      <oxe:required-participants-list>
        <oxe:entry uri="sip:alice@mcx.example"/>
        <oxe:external/>
      </oxe:required-participants-list>
      <oxe:min-participant-count>5</oxe:min-participant-count>
      <oxe:schedule>
        <oxe:time-range>
          <oxe:start-time>2030-01-31T12:00:00Z</oxe:start-time>
          <oxe:end-time>2030-01-31T12:00:00Z</oxe:end-time>
        </oxe:time-range>
      </oxe:schedule>
    </oxe:session-active-policy>
  </list-service>
</group>
