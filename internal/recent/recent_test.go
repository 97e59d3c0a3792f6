package recent

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestEntriesGoByAgeAndByNumber(t *testing.T) {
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

func TestOldestGoesWhenTheBudgetIsSpent(t *testing.T) {
	m := NewMap[string, string](time.Hour, 10).WithBudget(5, func(v string) int { return len(v) })
	m.Add("a", "12")
	m.Add("b", "")
	m.Replace("b", "123")
	if _, ok := m.Get("a"); !ok {
		t.Error("a went within the budget")
	}
	m.Replace("b", "1234")
	if _, ok := m.Get("a"); ok || m.used != 4 {
		t.Errorf("beyond the budget a is kept: %v, and %d are used", ok, m.used)
	}
}
