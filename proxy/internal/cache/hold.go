package cache

import (
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	slotCount = 1 << 14
	lockCount = 1 << 8
)

// slot is what is under way for the keys whose hash leads to it. It is guarded by one of Cache.locks,
// and its atomic fields can be read without that. It fills one line of the processor's cache.
type slot struct {
	writes  atomic.Int32 // held and ordered ones
	pins    atomic.Int32
	waiters int16 // writes that wait for pins
	// The misses of one key since its last write; another key takes the count over.
	misses  uint16
	missTag uint32
	holds   holds
	fills   *Fill
	hot     atomic.Pointer[Hot]
}

// holds has the hash of each held key. Most slots have one at most, which takes no memory of its own.
// The benchmark "set-pipelined" shows what that earns.
type holds struct {
	first uint64 // a hash with its lowest bit set, or 0; the slot tells that bit
	more  []uint64
}

// keptHolds is the most room for holds that an idle slot keeps.
const keptHolds = 8

func (h *holds) add(hash uint64) {
	if h.first == 0 {
		h.first = hash | 1
	} else {
		h.more = append(h.more, hash)
	}
}

func (h *holds) remove(hash uint64) {
	if h.first == hash|1 {
		h.first = 0
		return
	}
	last := len(h.more) - 1
	h.more[slices.Index(h.more, hash)] = h.more[last]
	h.more = h.more[:last]
	if last == 0 && cap(h.more) > keptHolds {
		h.more = nil
	}
}

func (h *holds) count(hash uint64) (count int) {
	if h.first == hash|1 {
		count++
	}
	for _, held := range h.more {
		if held == hash {
			count++
		}
	}
	return count
}

func (c *Cache) locate(key []byte) (hash uint64, s *slot, mu *sync.Mutex) {
	hash = maphash.Bytes(c.seed, key)
	s, mu = c.slotOf(hash)
	return hash, s, mu
}

func (c *Cache) slotOf(hash uint64) (*slot, *sync.Mutex) {
	return &c.slots[hash%slotCount], &c.locks[hash%lockCount]
}

// held needs the slot's lock.
func (c *Cache) held(s *slot, hash uint64) bool {
	return c.suspended.Load() > 0 || s.holds.count(hash) > 0
}

// changing reports whether any write to a key is under way. It needs the slot's lock.
func (c *Cache) changing(s *slot, hash uint64) bool {
	return c.suspended.Load() > 0 || s.writes.Load() > 0 && s.writesTo(hash) > 0
}

// writesTo needs the slot's lock.
func (s *slot) writesTo(hash uint64) int {
	count := s.holds.count(hash)
	for h := s.hot.Load(); h != nil; h = h.next {
		if h.hash == hash {
			count += h.writes
		}
	}
	return count
}

// Write is one key of a write that is under way: a hold, or an ordered write.
type Write struct {
	hash uint64
	// Hot is set if the write is ordered. It must then travel on the lane that was chosen for it.
	Hot *Hot
}

// Hold drops key and allows no fill of it until EndWrites. Dropping it only after the write would
// let one client read the old value here after another has read the new one from Redis.
func (c *Cache) Hold(key []byte) Write { return c.BeginWrite(key, nil) }

// BeginWrite is Hold, unless the key is hot and the writer, which may be nil, has an ordered lane for it.
func (c *Cache) BeginWrite(key []byte, w Writer) Write {
	hash, s, mu := c.locate(key)
	s.writes.Add(1) // before the pins are looked at: see Pin
	mu.Lock()
	if c.outlastsWrites(key) { // the hold matters only if its rule ends meanwhile, and to Disturbed
		s.holds.add(hash)
		mu.Unlock()
		return Write{hash: hash}
	}
	it := c.items.Peek(key)
	h := c.noteWrite(s, hash, key, it)
	if h != nil && w != nil && c.order(s, h, it, w) {
		c.awaitPins(s, hash, nil)
		mu.Unlock()
		c.unsettled.add(h, 1)
		return Write{hash: hash, Hot: h}
	}
	s.holds.add(hash)
	c.dropLocked(s, hash, key, it, written)
	c.awaitPins(s, hash, h)
	mu.Unlock()
	return Write{hash: hash}
}

// EndWrites lets their keys fill again.
func (c *Cache) EndWrites(writes []Write) {
	for _, w := range writes { // lets the waits for memory overlap, which the locks below would not
		c.slots[w.hash%slotCount].writes.Load()
	}
	for _, w := range writes {
		if w.Hot != nil {
			c.unsettled.add(w.Hot, -1)
		}
		s, mu := c.slotOf(w.hash)
		mu.Lock()
		if w.Hot != nil {
			w.Hot.writes--
		} else {
			s.holds.remove(w.hash)
		}
		s.writes.Add(-1)
		mu.Unlock()
	}
}

// Disturbed reports whether a write to key is under way that is not among the given ones.
func (c *Cache) Disturbed(key []byte, own []Write) bool {
	hash, s, mu := c.locate(key)
	if s.writes.Load() == 0 {
		return false
	}
	mu.Lock()
	others := s.writesTo(hash)
	mu.Unlock()
	for i := 0; i < len(own) && others > 0; i++ {
		if own[i].hash == hash {
			others--
		}
	}
	return others > 0
}

// Suspend is a hold on every key, except that it drops nothing: the command may yet be refused.
func (c *Cache) Suspend() {
	c.suspended.Add(1)
	for i := range uint64(slotCount) {
		s, mu := c.slotOf(i)
		if s.pins.Load() == 0 && s.hot.Load() == nil {
			continue
		}
		mu.Lock()
		c.awaitPins(s, i, nil)
		for s.hasOrderedReads() {
			c.unpinned[i%lockCount].Wait()
		}
		mu.Unlock()
	}
}

// Resume ends a Suspend.
func (c *Cache) Resume() { c.suspended.Add(-1) }
