// Package mcserver is the MC service server of TS 23.280, for MCPTT, MCVideo and MCData.
//
// Its central state is one record for each user and service: the user's MC clients, and
// the groups to which each is affiliated. A procedure decodes a request, and then in one
// transaction finds the caller, applies pure rules to policy, and edits the records. A
// change of policy runs the same rules before it commits. NOTIFYs and MESSAGEs follow commits.
//
// This package only builds the parts (server.go), routes requests (routes.go), and says
// what follows a change of policy (policy.go) and a commit (committed.go). The procedures
// are under internal/, with their clauses of TS 24.379. Each imports only those below it:
//
//	call           group calls and the conference event (10.1)
//	subscription   the presence and poc-settings events
//	dynamicdata    a group's dynamic data
//	regroup        regroup with a preconfigured group (16)
//	partner        affiliation across systems, serving and owning side (9.2.2.2.6, 9.2.2.3)
//	emergency      alerts, and the emergency and imminent peril states (12)
//	authorisation  service authorisation and log-off (7.3)
//	affiliation    affiliation and remote change (9.2.2.2)
//	alias          functional aliases (9A)
//	location       location reports (13)
//	userrecord     edits of a user's record
//	delivery       stored MESSAGEs to clients, retried until they are taken
//	outbound       MESSAGEs to clients, and requests to partners
//	request        decoding, and finding the caller
//	tables         the stored tables, for reading
//	rules          the decisions, as pure functions
//	refuse         reasons and warnings (4.4)
//	model          the stored records
//
// Locks are taken in this order: a group view's or partner.Serving's, then the store,
// then that of call.Calls, then media.
package mcserver
