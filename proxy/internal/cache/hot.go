package cache

import (
	"bytes"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/lru"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// A key is hot if it is read several times for each write. Holds would keep such a key out of the cache
// for good, because one write or another is always under way. So its writes are ordered instead: they all
// take one lane, a refill follows them, and the old entries serve until that is answered (refill.go).
//
// This file decides which keys are hot. Each has an account, which its reads pay into and its refills draw on.

const (
	maxHotKeys     = 4096
	maxHotPerSlot  = 4
	maxHotKeyBytes = 1024
	// hotLife is how long a key stays hot after its last write.
	hotLife = time.Second
)

// credit is counted in sixteenths of a hit.
type credit int32

const (
	oneHit credit = 16
	// leastPrice is that of a refill of one reply: three commands, where a hit spares one.
	leastPrice = 3 * oneHit
	// savedRefills is for how many refills a key can save up.
	savedRefills = 8
)

// Hot is a key that is hot, or may become so.
type Hot struct {
	key  []byte
	name string // the same
	hash uint64
	// refills counts those that are planned and not settled. While there are any, the entries are older
	// than what a command sees that is sent now.
	refills atomic.Int32

	// Guarded by the slot's lock.
	next    *Hot
	credit  credit
	reads   []*Read
	written clock.Time
	// lane is the Source of the ordered lane that has the key, for as long as it has writes or readers.
	lane            *Source
	writes, readers int
	drops           uint32 // each outdates the refills under way
	tracked         bool   // Redis tracks the key for lane
}

// Key returns the key's name.
func (h *Hot) Key() []byte { return h.key }

// Name is Key as a string.
func (h *Hot) Name() string { return h.name }

// Writer is a client that may have its writes ordered.
type Writer interface {
	// Identity returns the number of its identity.
	Identity() uint64
	// OrderedLane returns the Source of the lane on which it would write key, or nil if it cannot use
	// one. It is called with a lock of the cache held.
	OrderedLane(key []byte) *Source
}

// find needs the slot's lock.
func (s *slot) find(hash uint64, key []byte) *Hot {
	h := s.hot.Load()
	for h != nil && (h.hash != hash || h.name != string(key)) {
		h = h.next
	}
	return h
}

func (s *slot) hasOrderedReads() bool {
	h := s.hot.Load()
	for h != nil && h.readers == 0 {
		h = h.next
	}
	return h != nil
}

// refillPrice returns how many hits a refill must bring. Hits in deep pipelines spare Redis little.
func (c *Cache) refillPrice() credit {
	return max(leastPrice, credit(time.Duration(oneHit)*refillCost/c.judge().Worth()))
}

// noteMiss needs the slot's lock.
func (c *Cache) noteMiss(s *slot, hash uint64, q *Query) {
	if h := s.find(hash, q.Key); h != nil {
		c.noteReads(h, q.Variant, string(q.Tail), 1, false)
		return
	}
	if tag := uint32(hash >> 32); s.missTag != tag {
		s.missTag, s.misses = tag, 0
	}
	s.misses = min(s.misses+1, maxCountedHits)
}

// noteWrite returns the key's Hot, which it makes if the key has had enough reads, or nil. it is the
// key's item, if it has one. It needs the slot's lock.
func (c *Cache) noteWrite(s *slot, hash uint64, key []byte, it *lru.Item[item]) *Hot {
	h := s.find(hash, key)
	if h == nil {
		reads := 0
		if s.missTag == uint32(hash>>32) {
			reads, s.misses = int(s.misses), 0
		}
		if it != nil {
			reads += it.Value.countedHits()
		}
		if credit(reads)*oneHit < leastPrice || credit(reads)*oneHit < c.refillPrice() {
			return nil
		}
		h = c.addHot(s, hash, key)
	}
	if h != nil {
		h.written = clock.Now()
		c.collectHits(h, it)
	}
	return h
}

// addHot returns nil if there is no room. It needs the slot's lock.
func (c *Cache) addHot(s *slot, hash uint64, key []byte) *Hot {
	inSlot := 0
	for h := s.hot.Load(); h != nil; h = h.next {
		inSlot++
	}
	if inSlot == maxHotPerSlot || len(key) > maxHotKeyBytes || c.hotKeys.Load() >= maxHotKeys {
		return nil
	}
	c.hotKeys.Add(1)
	h := &Hot{key: bytes.Clone(key), name: string(key), hash: hash, next: s.hot.Load()}
	s.hot.Store(h)
	return h
}

// order makes a write to h an ordered one, if a refill would pay. It needs the slot's lock.
func (c *Cache) order(s *slot, h *Hot, it *lru.Item[item], w Writer) bool {
	if h.credit < c.refillPrice() || !h.isReadBy(w.Identity()) {
		h.credit = max(0, h.credit-c.refillPrice()) // so that rare reads do not add up
		return false
	}
	if lane := w.OrderedLane(h.key); lane == nil || !c.ordersWrites(h.key, lane) || !h.giveTo(lane) {
		return false
	}
	h.writes++
	// A fill in flight could bring the new value too early, and no refill renews another identity's entries.
	s.unlinkFills(h.key)
	if it != nil && !it.Value.all(func(e *entry) bool { return e.variant.identity() == w.Identity() }) {
		c.remove(h.hash, h.key, written)
	}
	c.judge().Changed(h.hash)
	return true
}

// giveTo reports whether lane, which may be nil, has the key now. Two lanes have no order between them.
func (h *Hot) giveTo(lane *Source) bool {
	if lane != nil && lane != h.lane && h.writes == 0 && h.readers == 0 {
		h.lane, h.tracked = lane, false
	}
	return lane != nil && lane == h.lane
}

// AnyHot reports whether there is any key for which Busy could be true.
func (c *Cache) AnyHot() bool { return c.hotKeys.Load() > 0 }

// Busy reports whether the key of q has ordered writes so often that a read of it, if it must keep its place
// among other commands, had better take its turn among those writes.
func (c *Cache) Busy(q *Query) bool {
	hash, s, mu := c.locate(q.Key)
	if s.hot.Load() == nil {
		return false
	}
	mu.Lock()
	defer mu.Unlock()
	return c.busy(s.find(hash, q.Key), q)
}

// busy needs the slot's lock. Without a write to follow, a missing entry needs an ordinary fill.
func (c *Cache) busy(h *Hot, q *Query) bool {
	if h == nil || h.lane == nil || !h.isReadBy(q.Variant.identity()) || !c.ordersWrites(h.key, h.lane) {
		return false
	}
	if h.writes > 0 {
		return true
	}
	it := c.items.Peek(q.Key)
	return it != nil && it.Value.find(q, c.seed) != nil
}

// PinOrdered is Pin for a read of a Busy key that is to take its turn on the writer's ordered lane.
func (c *Cache) PinOrdered(q *Query, w Writer) (Pin, bool) {
	hash, s, mu := c.locate(q.Key)
	if s.hot.Load() == nil {
		return Pin{}, false
	}
	mu.Lock()
	defer mu.Unlock()
	h := s.find(hash, q.Key)
	if !c.busy(h, q) || c.held(s, hash) || !h.giveTo(w.OrderedLane(q.Key)) {
		return Pin{}, false
	}
	h.readers++
	return Pin{hash: hash, Hot: h}, true
}

// NoteOrderedRead records a read that had a turn on an ordered lane, and was no hit on an entry.
func (c *Cache) NoteOrderedRead(h *Hot, q *Query) {
	_, mu := c.slotOf(h.hash)
	mu.Lock()
	defer mu.Unlock()
	c.noteReads(h, q.Variant, string(q.Tail), 1, false)
}

// forgetCooled forgets the keys that have not been written for a while.
func (c *Cache) forgetCooled(now clock.Time) {
	for i := uint64(0); i < slotCount && c.AnyHot(); i++ {
		s, mu := c.slotOf(i)
		if s.hot.Load() == nil {
			continue
		}
		mu.Lock()
		var kept *Hot
		for h := s.hot.Load(); h != nil; {
			next := h.next
			if now-h.written < hotLife || h.writes > 0 || h.readers > 0 {
				h.next, kept = kept, h
			} else {
				c.hotKeys.Add(-1)
			}
			h = next
		}
		s.hot.Store(kept)
		mu.Unlock()
	}
}
