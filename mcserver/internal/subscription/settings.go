package subscription

import (
	"mcxd/internal/mc/sipbody"
	"mcxd/sip"
)

// settingsWatcher notifies the service settings of a user's clients (TS 24.379 7.3.7).
type settingsWatcher struct {
	watcher
	sent string
}

func (w *settingsWatcher) Next(full bool) (sip.Notification, bool) {
	u, why := w.target()
	if why.Refused() {
		return why.FinalNotify(""), true
	}
	var clients []sipbody.ClientSettings
	for _, c := range u.AllClients() {
		if c.Settings != nil {
			clients = append(clients, sipbody.ClientSettings{Client: c.ID, Settings: *c.Settings})
		}
	}
	return ifChanged(&w.sent, sipbody.RenderSettings(clients), full)
}
