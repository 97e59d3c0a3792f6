package mcservertest_test

import (
	"fmt"
	"log"
	"net/http"
	"testing"

	"mcxd/mcserver/mcservertest"
)

// A test stores a group, and reads it back as a member and as a non-member.
func Example() {
	t := exampleT{} // in a test, this is its *testing.T
	server := mcservertest.Start(t, mcservertest.Options{Demo: true})
	defer server.Close()

	server.PutDocument("org.openmobilealliance.groups/users/sip:alice@mcx.example/police.xml", `
		<group xmlns="urn:oma:xml:poc:list-service">
		  <list-service uri="sip:police@mcx.example">
		    <list><entry uri="sip:bob@mcx.example"/></list>
		    <supported-services xmlns="urn:oma:xml:xdm:extensions">
		      <service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt"/>
		    </supported-services>
		  </list-service>
		</group>`)

	group := server.URL() + "/xcap-root/org.openmobilealliance.groups/global/byGroupID/sip:police@mcx.example"
	for _, user := range []string{"bob", "carol"} {
		request, _ := http.NewRequest(http.MethodGet, group, nil)
		request.Header.Set("Authorization", "Bearer "+server.Token(user))
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatalf("%v", err)
		}
		response.Body.Close()
		fmt.Println(user, response.Status)
	}
	// An MC client under test would now register at server.SIPAddr().

	// Output:
	// bob 200 OK
	// carol 403 Forbidden
}

// exampleT stands in for the *testing.T that an example does not have.
type exampleT struct{ testing.TB }

func (exampleT) Helper()                           {}
func (exampleT) Cleanup(func())                    {}
func (exampleT) Errorf(format string, args ...any) { log.Panicf(format, args...) }
func (exampleT) Fatalf(format string, args ...any) { log.Panicf(format, args...) }
