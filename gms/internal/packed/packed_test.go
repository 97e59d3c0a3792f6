package packed

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"mcxd/internal/store"
)

func TestTextsComeBackAndAreStoredAsStrings(t *testing.T) {
	t.Parallel()
	random := rand.NewChaCha8([32]byte{})
	noise := func(n int) string {
		data := make([]byte, n)
		_, _ = random.Read(data) // it never fails
		return string(data)
	}
	var packer Packer
	template := fmt.Sprintf("%x NAME %x", noise(500), noise(500))
	packer.Pack(template)
	alike := strings.ReplaceAll(template, "NAME", "alice")
	if size := len(packer.Pack(alike).data); size == 0 || size > 100 {
		t.Errorf("a text like the first takes %d bytes", size)
	}
	for _, text := range []string{
		"", "short", template, alike, noise(17), noise(64 << 10), noise(64<<10 + 1), alike + noise(3000) + alike,
	} {
		packed := packer.Pack(text)
		stored, err := store.Encode(&packed)
		want, _ := store.Encode(&text)
		var loaded Text
		if err != nil || !bytes.Equal(stored, want) || store.Decode(stored, &loaded) != nil || loaded.String() != text {
			t.Errorf("a text of %d bytes does not come back: %v", len(text), err)
		}
	}
}
