package node

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"sync"

	"mcxd/gms"
	"mcxd/internal/auth/token"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/remote/remotegms"
	"mcxd/internal/remote/remoteserver"
	"mcxd/internal/store"
	"mcxd/sip"
	"mcxd/xcap"
)

// startStandaloneGMS connects the GMS to an MC service server in another process, if there is one.
func (n *Node) startStandaloneGMS() {
	n.gms.StandAlone(n.sip)
	if n.config.MCServer != nil {
		server := remoteserver.New(n.sip, n.peers, n.log)
		n.gms.Follow(server)
		n.gms.FollowStatus(server)
		n.gms.FollowServices(server.SetGroup)
	}
}

// startStandaloneMCServer connects the MC service server to a GMS in another process.
func (n *Node) startStandaloneMCServer() error {
	copies, err := remotegms.New(remotegms.Config{
		Store: n.store, SIP: n.sip, Peers: n.peers, Self: n.self(),
		RadiusUnit: n.config.Location.RadiusUnit, Log: n.log,
	})
	if err != nil {
		return err
	}
	if err := n.newMCServer(copies); err != nil {
		return err
	}
	copies.Keep(n.mcserver.RestsOn)
	var adoption sync.WaitGroup
	ctx, cancel := context.WithCancel(context.Background())
	n.onStart(func() {
		copies.Start()
		adoption.Go(func() { n.mcserver.Adopt(ctx) })
	})
	n.onDrain(func(context.Context) error { // so that requests which wait for the GMS are answered
		cancel()
		copies.Close()
		adoption.Wait()
		return nil
	})
	n.copies = copies
	n.pointToGMS()
	return n.trustGMS()
}

// pointToGMS refuses XCAP requests and subscriptions to documents, with the address of the GMS.
func (n *Node) pointToGMS() {
	const notHere = "this process is only the MC service server"
	peer := n.config.GMS
	n.routes.mount(gms.XCAPPath, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reason := fmt.Sprintf("%s: the documents are at %s/", notHere, peer.XCAP)
		refusallog.New(n.log.Info()).HTTP(r).Status(http.StatusMisdirectedRequest).Refused("wrong-role", reason)
		http.Error(w, reason, http.StatusMisdirectedRequest)
	}))
	cause := fmt.Sprintf("%s: subscribe to documents at the GMS, %s", notHere, peer.SIP)
	sip.HandleSubscribe(n.sip, sip.EventPackage[struct{}]{
		Event: xcap.Event, ContentType: xcap.DiffType,
		Admit: func(*sip.Request, *struct{}) (*struct{}, error) { return nil, sip.Refuse(404, "%s", cause) },
		Watch: func(*struct{}, func()) sip.Watcher { return movedWatcher(cause) },
	})
}

// movedWatcher ends a subscription that was stored while the GMS was in this process.
type movedWatcher string

func (w movedWatcher) Next(bool) (sip.Notification, bool) {
	return sip.Notification{End: sip.NoResource, Cause: string(w)}, true
}

func (movedWatcher) Close() {}

// trustGMS stores the GMS's keys, so that its tokens are accepted while it is down.
func (n *Node) trustGMS() error {
	table, err := store.NewTable[string, storedJWKS](n.store, "gms-keys", nil)
	if err != nil {
		return err
	}
	at := n.config.GMS.XCAP.ResolveReference(&url.URL{Path: "/oidc/jwks"})
	n.verifier.TrustGMS(token.GMS{URL: at, Client: n.peers.HTTP(), Store: keyStore{n.store, table}}, n.log)
	return nil
}
