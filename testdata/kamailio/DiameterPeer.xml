<?xml version="1.0" encoding="UTF-8"?>
<!-- The Diameter side of scscf.cfg. The test replaces HSS_PORT. With no Acceptor, cdp listens on no port. -->
<DiameterPeer FQDN="scscf.ims.example" Realm="ims.example" Vendor_Id="10415" Product_Name="S-CSCF"
    AcceptUnknownPeers="0" DropUnknownOnDisconnect="1" Tc="5" Workers="1" QueueLength="32">
  <Peer FQDN="127.0.0.1" Realm="ims.example" port="HSS_PORT"/>
  <Auth id="16777216" vendor="10415"/>
  <DefaultRoute FQDN="127.0.0.1" metric="1"/>
</DiameterPeer>
