// Package sip is the SIP edge of a server. It knows nothing of MC services.
//
// A request passes through four steps. The transport delivers it in order of
// arrival. The transaction layer absorbs retransmissions and queues it in its
// sender's lane, so that one sender's requests run in order while different
// senders run side by side. It is checked and its sender is authenticated.
// Then a Handler decodes it, and either returns a Refusal or calls
// Request.Commit, which stores a change and answers once that is durable.
//
// Three kinds of state are kept in the store, and so outlive the process: the
// registrar's bindings (RFC 3261 10), Publications (RFC 3903) and the dialogs
// of an EventPackage (RFC 6665). Handlers never send NOTIFY. A Watcher wakes
// its dialog when a change is committed, and is asked for a body when the
// dialog's previous NOTIFY has been answered.
//
// A Session is the dialog of an INVITE, made by either side. It lives in
// memory, and does one thing at a time on a goroutine that runs only while it
// has something to do. The application's half of it is a Party.
package sip
