// Package packed keeps many texts that are nearly alike in little memory.
//
// The profiles of a system mostly come from one template, and are seldom read.
// Each is kept as its difference from the first. That holds only in memory: a
// Text is stored as the string that it stands for.
package packed

import (
	"sync"

	"github.com/klauspost/compress/s2"

	"mcxd/internal/store"
)

// Text is a string that may be packed. The zero value is empty.
type Text struct {
	plain string
	data  []byte
	dict  *s2.Dict
}

// Packer packs texts of one kind. The zero value is ready, also for concurrent use.
type Packer struct {
	first sync.Once
	dict  *s2.Dict
}

var scratch = sync.Pool{New: func() any { return new(struct{ in, out []byte }) }}

// Pack compresses a text. It leaves a large one as it is, so that String is always quick.
func (p *Packer) Pack(text string) Text {
	if len(text) < s2.MinDictSize || len(text) > s2.MaxDictSize {
		return Text{plain: text}
	}
	p.first.Do(func() { p.dict = s2.MakeDict([]byte(text), nil) })
	buffers := scratch.Get().(*struct{ in, out []byte })
	defer scratch.Put(buffers)
	buffers.in = append(buffers.in[:0], text...)
	buffers.out = p.dict.Encode(buffers.out, buffers.in)
	return Text{data: append([]byte(nil), buffers.out...), dict: p.dict}
}

func (t Text) String() string {
	if t.dict == nil {
		return t.plain
	}
	text, err := t.dict.Decode(nil, t.data)
	if err != nil {
		panic("a packed text cannot be unpacked: " + err.Error())
	}
	return string(text)
}

// MarshalCBOR writes a plain string.
func (t Text) MarshalCBOR() ([]byte, error) { return store.Encode(new(t.String())) }

// UnmarshalCBOR reads a Text that is not packed yet.
func (t *Text) UnmarshalCBOR(data []byte) error {
	*t = Text{}
	return store.Decode(data, &t.plain)
}
