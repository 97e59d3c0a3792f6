package ttl

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestMapDropsByAgeAndByCount(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := NewMap[string, int](time.Minute, 2)
		want := func(key string, value int) {
			t.Helper()
			if got, _ := m.Get(key); got != value {
				t.Errorf("%s is %d, want %d", key, got, value)
			}
		}
		m.Add("a", 1)
		time.Sleep(40 * time.Second)
		if old, known := m.Add("a", 2); old != 1 || !known {
			t.Errorf("adding again gave %d, %v", old, known)
		}
		m.Replace("a", 3)
		m.Replace("unknown", 3)
		m.Add("b", 4)
		want("a", 3)
		want("unknown", 0)
		time.Sleep(20 * time.Second)
		want("a", 0)
		m.Add("c", 5)
		want("b", 4)
		m.Add("d", 6)
		want("b", 0)
		time.Sleep(time.Minute)
		if m.Sweep(); m.order != nil {
			t.Errorf("after a sweep it holds %v", m.order)
		}
	})
}

func TestArenaDropsByAgeAndByBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := NewArena(time.Minute, 2*chunkSize)
		want := func(s Span, text string) {
			t.Helper()
			if got := a.Get(s); string(got) != text {
				t.Errorf("%v has %.20q, want %q", s, got, text)
			}
		}
		first := a.Add([]byte("fir"), []byte("st"))
		want(Span{}, "")
		a.Add(make([]byte, chunkSize))
		want(first, "first")
		second := a.Add([]byte("second"))
		want(first, "")
		time.Sleep(time.Minute - 1)
		a.Sweep()
		want(second, "second")
		time.Sleep(time.Nanosecond)
		a.Sweep()
		want(a.Add([]byte("third")), "third")
		want(second, "")
	})
}
