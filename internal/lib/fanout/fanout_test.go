package fanout

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
)

func listeners(h *Hub[int, int], topic int) []int {
	var notified []int
	h.Each(topic, func(l int) { notified = append(notified, l) })
	slices.Sort(notified)
	return notified
}

func TestAgainstSets(t *testing.T) {
	var hub Hub[int, int]
	want := [2]map[int]bool{{}, {}}
	random := rand.New(rand.NewPCG(1, 2))
	for step := range 5000 {
		topic, l := random.IntN(2), random.IntN(6)
		if random.IntN(2) == 0 {
			hub.Add(topic, l)
			want[topic][l] = true
		} else {
			delete(want[topic], l)
			if left := hub.Remove(topic, l); left != (len(want[topic]) > 0) {
				t.Fatalf("step %d: Remove gave %v with %v left", step, left, want[topic])
			}
		}
		for topic, set := range want {
			if got := listeners(&hub, topic); !slices.Equal(got, slices.Sorted(maps.Keys(set))) {
				t.Fatalf("step %d: topic %d notified %v, want %v", step, topic, got, set)
			}
		}
	}
}

func TestListenersMayLeaveWhileBeingNotified(t *testing.T) {
	var hub Hub[int, int]
	var group sync.WaitGroup
	for l := range 20 {
		group.Go(func() {
			hub.Add(0, l)
			hub.Each(0, func(l int) { hub.Remove(0, l) })
		})
	}
	group.Wait()
	if len(hub.topics) != 0 {
		t.Errorf("the topic is kept, with listeners %v", listeners(&hub, 0))
	}
}
