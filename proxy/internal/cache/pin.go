package cache

// Pin keeps writes through this proxy away from a key for one round trip, so that a hit on it stays
// true while the commands around it run. A write that comes meanwhile waits in BeginWrite or Suspend.
// That cannot deadlock as long as nobody begins a write, or waits for another client, while it has a pin.
type Pin struct {
	hash uint64
	// Hot is set if the pin lets the writes on one ordered lane pass, since the read takes its turn among them.
	Hot *Hot
}

// Pin must be called before the key is looked up. It fails if a write to it is under way.
func (c *Cache) Pin(key []byte) (Pin, bool) {
	hash, s, mu := c.locate(key)
	// A write counts itself first and looks at the pins after, so at least one of the two sees the other.
	s.pins.Add(1)
	if s.writes.Load() == 0 && c.suspended.Load() == 0 {
		return Pin{hash: hash}, true
	}
	mu.Lock()
	refused := s.waiters > 0 || c.changing(s, hash) && !c.outlastsWrites(key) // pins that keep coming would starve a write that waits
	mu.Unlock()
	if refused {
		c.Unpin(Pin{hash: hash})
	}
	return Pin{hash: hash}, !refused
}

// Unpin ends a pin.
func (c *Cache) Unpin(p Pin) {
	s, mu := c.slotOf(p.hash)
	if p.Hot == nil && (s.pins.Add(-1) > 0 || s.writes.Load() == 0 && c.suspended.Load() == 0) {
		return
	}
	mu.Lock()
	defer mu.Unlock()
	if p.Hot != nil {
		p.Hot.readers--
	}
	c.unpinned[p.hash%lockCount].Broadcast()
}

// awaitPins returns when the slot has no pins, and h, which may be nil, no ordered reads. It needs the
// slot's lock, and comes after the write has made new pins fail.
func (c *Cache) awaitPins(s *slot, hash uint64, h *Hot) {
	s.waiters++
	for s.pins.Load() > 0 || h != nil && h.readers > 0 {
		c.unpinned[hash%lockCount].Wait()
	}
	s.waiters--
}
