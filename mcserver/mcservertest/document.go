package mcservertest

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/service"
	"mcxd/xcap"
)

// PutDocument stores a whole XML document by XCAP, as the admin. The path is below the
// XCAP root, as in org.openmobilealliance.groups/users/sip:alice@mcx.example/police.xml.
func (s *Server) PutDocument(path, xml string) {
	s.t.Helper()
	if err := s.put(strings.TrimPrefix(path, "/"), xml); err != nil {
		s.t.Fatalf("mcservertest: PUT %s: %v", path, err)
	}
}

func (s *Server) put(path, xml string) error {
	auid, _, _ := strings.Cut(path, "/")
	mediaType, known := mediaTypes()[auid]
	if !known {
		return fmt.Errorf("the path must start with an AUID such as %s, not with %q", document.GroupAUID, auid)
	}
	request, err := http.NewRequest(http.MethodPut, s.node.Addrs().XCAPRoot()+"/"+path, strings.NewReader(xml))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+s.AdminToken())
	request.Header.Set("Content-Type", mediaType)
	// The test may have replaced http.DefaultTransport.
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK && response.StatusCode != http.StatusCreated {
		return fmt.Errorf("%s: %s", response.Status, body)
	}
	return err
}

// mediaTypes returns the media type of each XCAP application usage that can be written, by AUID.
func mediaTypes() map[string]string {
	const groupType = "application/vnd.oma.poc.groups+xml"
	initial := document.InitialConfigUsage()
	types := map[string]string{
		document.GroupAUID:    groupType,
		"org.3gpp.MCPTT-GKTP": groupType,
		"resource-lists":      xcap.ResourceListsType,
		initial.AUID:          initial.MIME,
	}
	for _, svc := range service.All {
		types[svc.Names().ProfileAUID] = svc.Names().ProfileType
		types[document.ServiceConfigUsage(svc).AUID] = document.ServiceConfigUsage(svc).MIME
		if usage, ok := document.UEConfigUsage(svc); ok {
			types[usage.AUID] = usage.MIME
		}
	}
	return types
}
