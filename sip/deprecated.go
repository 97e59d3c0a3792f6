package sip

// Interest is another name for SubscribeOptions.
//
// Deprecated: Use [SubscribeOptions].
type Interest = SubscribeOptions

// Notice is another name for ReceivedNotify.
//
// Deprecated: Use [ReceivedNotify].
type Notice = ReceivedNotify

// Party is another name for SessionHandler.
//
// Deprecated: Use [SessionHandler].
type Party = SessionHandler

// Peer is another name for SessionPeer.
//
// Deprecated: Use [SessionPeer].
type Peer = SessionPeer
