<?xml version="1.0" encoding="UTF-8"?>
<document xmlns="urn:3gpp:ns:mcpttGMOP:1.0">
  <response>
    <group-regroup-creation-response>
      <temporary-group-document-ETag>text</temporary-group-document-ETag>
    </group-regroup-creation-response>
  </response>
</document>
