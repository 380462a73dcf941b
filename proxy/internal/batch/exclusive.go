package batch

import (
	"slices"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

const (
	// exclusiveLaneCount is the number of exclusive lanes, for each identity, that stay open. Only these fill.
	exclusiveLaneCount = 4
	// exclusiveLife is how long a further one is kept without use.
	exclusiveLife = 5 * time.Second
	// exclusiveAtOnce is how many batches get one without waiting. It bounds the large replies that a burst
	// has Redis hold in its buffers.
	exclusiveAtOnce = 64
	// exclusivePatience is how long any other waits for its turn, before it gets one all the same.
	exclusivePatience = 100 * time.Millisecond
)

// exclusiveLanes lends each of the exclusive lanes to one batch at a time, so that a reply which closes it is
// that batch's own. The lowest that is free is lent, so that those which a burst has opened fall out of use.
type exclusiveLanes struct {
	once  sync.Once
	turns chan struct{} // has an element for each batch that has had its turn

	mu    sync.Mutex // guards slots
	slots []exclusiveSlot
}

// exclusiveSlot is the lanes of all identities and nodes that have one number.
type exclusiveSlot struct {
	taken, hasTurn bool
	idleSince      clock.Time
	opened         []openedLane // beyond exclusiveLaneCount only
}

type openedLane struct {
	node     *backend.Node
	identity *backend.Identity
	number   int
}

// takeExclusiveLane gives the batch connections that no other uses, until releaseExclusiveLane.
func (b *Batch) takeExclusiveLane() {
	if b.exclusive > 0 || b.dedicated {
		return
	}
	lanes := &b.shared.exclusive
	lanes.once.Do(func() { lanes.turns = make(chan struct{}, exclusiveAtOnce) })
	hasTurn := true
	select {
	case lanes.turns <- struct{}{}:
	case <-time.After(exclusivePatience):
		hasTurn = false
	}
	lanes.mu.Lock()
	defer lanes.mu.Unlock()
	free := slices.IndexFunc(lanes.slots, func(slot exclusiveSlot) bool { return !slot.taken })
	if free < 0 {
		free, lanes.slots = len(lanes.slots), append(lanes.slots, exclusiveSlot{})
	}
	lanes.slots[free].taken, lanes.slots[free].hasTurn = true, hasTurn
	b.exclusive = 1 + free
}

func (b *Batch) releaseExclusiveLane() {
	if b.exclusive == 0 {
		return
	}
	lanes := &b.shared.exclusive
	lanes.mu.Lock()
	defer lanes.mu.Unlock()
	slot := &lanes.slots[b.exclusive-1]
	slot.taken, slot.idleSince = false, clock.Now()
	if slot.hasTurn {
		<-lanes.turns
	}
	for _, r := range b.requests {
		lane := openedLane{node: r.node, identity: &b.sender.Identity.Identity, number: b.laneNumber(false)}
		if b.exclusive > exclusiveLaneCount && !slices.Contains(slot.opened, lane) {
			slot.opened = append(slot.opened, lane)
		}
	}
	b.exclusive = 0
}

// CloseIdleLanes closes the further exclusive lanes that have fallen out of use.
func (s *Shared) CloseIdleLanes() {
	lanes := &s.exclusive
	lanes.mu.Lock()
	defer lanes.mu.Unlock()
	for i := range lanes.slots {
		if slot := &lanes.slots[i]; !slot.taken && clock.Now()-slot.idleSince > exclusiveLife {
			for _, lane := range slot.opened {
				lane.node.ForgetLane(lane.identity, lane.number)
			}
			slot.opened = nil
		}
	}
}
