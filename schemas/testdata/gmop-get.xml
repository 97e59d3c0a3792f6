<?xml version="1.0" encoding="UTF-8"?>
<document xmlns="urn:3gpp:ns:mcpttGMOP:1.0"><request><get-excluding-memberlist/></request></document>
