// Command provision stores the benchmark's users and groups in a running mcxd
// by XCAP, and writes the injection files for SIPp into the working folder.
//
// Users are numbered from 0. They are divided into stations, each with groups of its own.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

const (
	documents       = 100
	documentMembers = 55 // which makes 10 KB
	writers         = 32
	admin           = ident.User("sip:operator@mcx.example")
	groupType       = "application/vnd.oma.poc.groups+xml"
	lifetime        = 24 * time.Hour
)

var groupKinds = [...]string{"fire", "ems", "hazmat", "command", "shift-a", "shift-b"}

func main() {
	root := flag.String("xcap", "", "the server's XCAP root")
	data := flag.String("data", "", "the server's data folder, for its token key")
	users := flag.Int("users", 10000, "how many users")
	station := flag.Int("station", 100, "how many users a station has")
	groups := flag.Int("groups", len(groupKinds), "how many groups a station has")
	flag.Parse()
	err := provision(*root, *data, population{*users, *station, groupKinds[:min(*groups, len(groupKinds))]})
	if err != nil {
		fmt.Fprintln(os.Stderr, "provision:", err)
		os.Exit(1)
	}
}

type population struct {
	users, station int
	kinds          []string
}

func provision(root, data string, p population) error {
	key, err := token.OpenKey(data)
	if err != nil {
		return err
	}
	bearer, err := key.Issue(token.Grant{User: admin, Admin: true, Lifetime: lifetime})
	if err != nil {
		return err
	}
	client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: writers}}
	s := server{client, root, bearer}
	return errors.Join(s.store(p), s.storeDocuments(), writeInjectionFiles(key, p))
}

func userID(n int) ident.User { return ident.User(fmt.Sprintf("sip:u%d@mcx.example", n)) }

type server struct {
	client       *http.Client
	root, bearer string
}

func (s server) store(p population) error {
	var puts errgroup.Group
	puts.SetLimit(writers)
	for first := 0; first < p.users; first += p.station {
		var members []document.MemberSpec
		for n := first; n < min(first+p.station, p.users); n++ {
			members = append(members, document.MemberSpec{ID: userID(n)})
			profile := document.ProfileSpec{Profile: policy.Profile{User: userID(n), Rights: policy.ReadOthersAffiliations}}
			puts.Go(func() error {
				return s.put(profile.Path(service.MCPTT), service.MCPTT.Names().ProfileType, profile.XML(service.MCPTT))
			})
		}
		for _, kind := range p.kinds {
			group := document.GroupSpec{
				ID:       ident.Group(fmt.Sprintf("sip:%s-%d@mcx.example", kind, first/p.station)),
				Services: []service.ID{service.MCPTT}, Members: members,
				Rules: []document.RuleSpec{{Actions: policy.GetAffiliationList}},
			}
			puts.Go(func() error { return s.put(group.Path(admin), groupType, group.XML()) })
		}
	}
	return puts.Wait()
}

// storeDocuments stores the groups of xcap.lua, which user 0 owns, and writes their template.
func (s server) storeDocuments() error {
	group := document.GroupSpec{
		ID: "sip:document-NUMBER@mcx.example", Name: "REVISION", Services: []service.ID{service.MCPTT},
	}
	for n := range documentMembers {
		group.Members = append(group.Members, document.MemberSpec{
			ID: userID(n), Name: fmt.Sprint("Member ", n), Priority: uint8(n + 1),
		})
	}
	for n := range documents {
		numbered := strings.NewReplacer("NUMBER", fmt.Sprint(n))
		if err := s.put(numbered.Replace(group.Path(userID(0))), groupType, numbered.Replace(group.XML())); err != nil {
			return err
		}
	}
	return os.WriteFile("document.xml", []byte(group.XML()), 0o600)
}

func (s server) put(path, contentType, body string) error {
	request, err := http.NewRequest(http.MethodPut, s.root+"/"+path, strings.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+s.bearer)
	request.Header.Set("Content-Type", contentType)
	response, err := s.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusCreated {
		return fmt.Errorf("PUT %s: %s: %s", path, response.Status, answer)
	}
	return err
}

// writeInjectionFiles writes the rows that the scenarios beside this folder describe.
func writeInjectionFiles(key *token.Key, p population) error {
	tokens, rows := []byte("SEQUENTIAL\n"), []byte("SEQUENTIAL\n")
	for n := range p.users {
		signed, err := key.Issue(token.Grant{User: userID(n), Lifetime: lifetime})
		if err != nil {
			return err
		}
		tokens = fmt.Appendf(tokens, "%d;%012[1]d;%s\n", n, signed)
		rows = fmt.Appendf(rows, "%d;%012[1]d;%d;a;b;Priority: normal\n", n, n/p.station)
	}
	if err := os.WriteFile("tokens.csv", tokens, 0o600); err != nil {
		return err
	}
	return os.WriteFile("users.csv", rows, 0o600)
}
