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
// and its atomic fields can be read without that.
type slot struct {
	writes  atomic.Int32 // held and ordered ones
	pins    atomic.Int32
	waiters int16 // writes that wait for pins
	// The misses of one key since its last write; another key takes the count over.
	misses  uint16
	missTag uint32
	holds   []uint64 // the hash of each held key
	fills   *Fill
	hot     atomic.Pointer[Hot]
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
	return c.suspended.Load() > 0 || slices.Contains(s.holds, hash)
}

// changing reports whether any write to a key is under way. It needs the slot's lock.
func (c *Cache) changing(s *slot, hash uint64) bool {
	return c.suspended.Load() > 0 || s.writes.Load() > 0 && s.writesTo(hash) > 0
}

// writesTo needs the slot's lock.
func (s *slot) writesTo(hash uint64) (count int) {
	for _, held := range s.holds {
		if held == hash {
			count++
		}
	}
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
	if c.items == nil {
		return Write{}
	}
	hash, s, mu := c.locate(key)
	s.writes.Add(1) // before the pins are looked at: see Pin
	mu.Lock()
	it := c.items.Peek(key)
	h := c.noteWrite(s, hash, key, it)
	if h != nil && w != nil && c.order(s, h, it, w) {
		c.awaitPins(s, hash, nil)
		mu.Unlock()
		c.unsettled.add(h, 1)
		return Write{hash: hash, Hot: h}
	}
	s.holds = append(s.holds, hash)
	c.dropLocked(s, hash, key, it, written)
	c.awaitPins(s, hash, h)
	mu.Unlock()
	return Write{hash: hash}
}

// keptHolds is the most room for holds that an idle slot keeps.
const keptHolds = 8

// EndWrites lets their keys fill again.
func (c *Cache) EndWrites(writes []Write) {
	if c.items == nil {
		return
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
			s.release(w.hash)
		}
		s.writes.Add(-1)
		mu.Unlock()
	}
}

func (s *slot) release(hash uint64) {
	last := len(s.holds) - 1
	s.holds[slices.Index(s.holds, hash)] = s.holds[last]
	s.holds = s.holds[:last]
	if last == 0 && cap(s.holds) > keptHolds {
		s.holds = nil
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
