package sipbody

import (
	"fmt"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

func BenchmarkWriteAndReadFiveAffiliations(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		doc := NewPresence(service.MCPTT, "sip:alice@mcx.example")
		doc.Tuple("urn:uuid:00000000-0000-4000-8000-000000000001")
		for range 5 {
			doc.Group("sip:fire-north@mcx.example", Affiliated, ExpiryFrom(0), false)
		}
		if _, err := ReadPublication(service.MCPTT, doc.End()); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkOneChangeAmong10000Members(b *testing.B) {
	render := func(n int) string {
		member := policy.MemberData{
			User:    ident.User(fmt.Sprintf("sip:u%d@mcx.example", n)),
			Clients: []policy.ClientData{{Client: "urn:uuid:1", Since: store.Now()}},
		}
		return RenderMember(service.MCPTT, member, AllItems)
	}
	tuples := make([]string, 10_000)
	for n := range tuples {
		tuples[n] = render(n)
	}
	for b.Loop() {
		tuples[0] = render(0)
		b.SetBytes(int64(len(RenderGroupData(service.MCPTT, "sip:fire-north@mcx.example", &policy.GroupData{},
			AllItems, tuples...))))
	}
}
