<?xml version="1.0" encoding="UTF-8"?>
<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"
    xmlns:v="urn:example:vendor"
    xmlns:oxe="urn:oma:xml:xdm:extensions"
    xmlns:oru="urn:oma:xml:xdm:resource-list:oma-uriusage">
  <list name="text">
    <display-name xml:lang="en">text</display-name>
    <entry uri="sip:alice@mcx.example">
      <display-name>text</display-name>
      <oru:uriusages><oxe:common-usage id="text"><v:note/></oxe:common-usage></oru:uriusages>
    </entry>
    <entry-ref ref="sip:alice@mcx.example"><display-name>text</display-name></entry-ref>
    <external anchor="sip:alice@mcx.example"><display-name>text</display-name></external>
    <list/>
  </list>
</resource-lists>
