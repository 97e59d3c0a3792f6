package cache

import "testing"

func TestKeepsWhatIsUsedWithinItsBudget(t *testing.T) {
	const size = 1000 - entryCost
	c := New[int](10_000, func(int) int { return size })
	builds := map[int]int{}
	get := func(key int) {
		if got := c.Get(key, func() int { builds[key]++; return -key }); got != -key {
			t.Errorf("key %d gave %d", key, got)
		}
	}
	for key := range 100 {
		get(key)
		get(0)
	}
	if held := len(c.young) + len(c.old); builds[0] != 1 || held > 22 {
		t.Errorf("the key in use was built %d times, and %d entries are held", builds[0], held)
	}
	if get(1); builds[1] != 2 {
		t.Errorf("a key long unused was built %d times", builds[1])
	}
}
