// Command provision stores the benchmark's users and groups in a running mcxd
// by XCAP, and writes the injection files for SIPp into the working folder.
//
// Users are numbered from 0. Each hundred is a station, with six groups of its own.
package main

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"mcxd/internal/document"
	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/service"
	"mcxd/internal/token"
)

const (
	stationSize = 100
	writers     = 32
	admin       = ident.User("sip:operator@mcx.example")
	lifetime    = 24 * time.Hour
)

var groupKinds = [...]string{"fire", "ems", "hazmat", "command", "shift-a", "shift-b"}

func main() {
	root := flag.String("xcap", "", "the server's XCAP root")
	data := flag.String("data", "", "the server's data folder, for its token key")
	users := flag.Int("users", 10000, "how many users")
	flag.Parse()
	if err := provision(*root, *data, *users); err != nil {
		fmt.Fprintln(os.Stderr, "provision:", err)
		os.Exit(1)
	}
}

func provision(root, data string, users int) error {
	key, err := token.OpenKey(data)
	if err != nil {
		return err
	}
	bearer, err := key.Issue(token.Grant{User: admin, Admin: true, Lifetime: lifetime})
	if err != nil {
		return err
	}
	client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: writers}}
	if err := (server{client, root, bearer}).store(users); err != nil {
		return err
	}
	return writeInjectionFiles(key, users)
}

func userID(n int) ident.User { return ident.User(fmt.Sprintf("sip:u%d@mcx.example", n)) }

type server struct {
	client       *http.Client
	root, bearer string
}

func (s server) store(users int) error {
	var puts errgroup.Group
	puts.SetLimit(writers)
	for first := 0; first < users; first += stationSize {
		var members []document.MemberSpec
		for n := first; n < min(first+stationSize, users); n++ {
			members = append(members, document.MemberSpec{ID: userID(n)})
			profile := document.ProfileSpec{Profile: policy.Profile{User: userID(n)}}
			puts.Go(func() error {
				return s.put(profile.Path(service.MCPTT), service.MCPTT.Names().ProfileType, profile.XML(service.MCPTT))
			})
		}
		for _, kind := range groupKinds {
			group := document.GroupSpec{
				ID:       ident.Group(fmt.Sprintf("sip:%s-%d@mcx.example", kind, first/stationSize)),
				Services: []service.ID{service.MCPTT}, Members: members,
			}
			puts.Go(func() error { return s.put(group.Path(admin), "application/vnd.oma.poc.groups+xml", group.XML()) })
		}
	}
	return puts.Wait()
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
func writeInjectionFiles(key *token.Key, users int) error {
	tokens, rows := []byte("SEQUENTIAL\n"), []byte("SEQUENTIAL\n")
	for n := range users {
		signed, err := key.Issue(token.Grant{User: userID(n), Lifetime: lifetime})
		if err != nil {
			return err
		}
		tokens = fmt.Appendf(tokens, "%d;%012[1]d;%s\n", n, signed)
		rows = fmt.Appendf(rows, "%d;%012[1]d;%d;a;b;Priority: normal\n", n, n/stationSize)
	}
	if err := os.WriteFile("tokens.csv", tokens, 0o600); err != nil {
		return err
	}
	return os.WriteFile("users.csv", rows, 0o600)
}
