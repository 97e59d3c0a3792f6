package remoteserver

import (
	"sync"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/sip"
)

const fetchTimeout = 3 * time.Second

// Describe implements policy.StatusSource by a SUBSCRIBE with Expires 0 for each
// service. It leaves out those for which no answer comes.
func (s *Source) Describe(id ident.Group) (all []policy.GroupData) {
	var (
		found   [service.Count]*policy.GroupData
		fetches sync.WaitGroup
	)
	s.mu.Lock()
	g := s.groups[id]
	for _, svc := range service.All {
		if g == nil || g.views[svc] != nil {
			fetches.Go(func() { found[svc] = s.fetch(svc, id) })
		}
	}
	s.mu.Unlock()
	fetches.Wait()
	for _, data := range found {
		// An ID without a document names something only if it is a regroup's.
		if data != nil && (g != nil || data.Regroup != nil && data.Regroup.ID == id) {
			all = append(all, *data)
		}
	}
	return all
}

func (s *Source) fetch(svc service.ID, id ident.Group) *policy.GroupData {
	if s.peers.Down(s.server, s.server.PSI.Services[svc]) {
		return nil
	}
	answer := make(chan *policy.GroupData, 1)
	deliver := func(data *policy.GroupData) {
		select {
		case answer <- data:
		default:
		}
	}
	options := s.subscribeOptions(svc, id, sipbody.Filter{Items: sipbody.AllItems}.Render(svc))
	options.Refused = func(sip.Response) { deliver(nil) }
	options.Notified = func(n sip.ReceivedNotify) error {
		data, err := dataIn(svc, n)
		deliver(data)
		return err
	}
	defer s.sip.Subscribe(options).Close()
	select {
	case data := <-answer:
		return data
	case <-time.After(fetchTimeout):
		return nil
	}
}
