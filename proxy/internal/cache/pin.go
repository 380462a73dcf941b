package cache

// Pin keeps writes through this proxy away from a key for one round trip, so that a hit on it stays
// true while the commands around it run. A write that comes meanwhile waits in Hold or Suspend.
// That cannot deadlock as long as nobody takes a hold, or waits for another client, while it has a pin.
type Pin uint32

// Pin must be called before the key is looked up. It fails if a write is under way or waiting.
func (c *Cache) Pin(key []byte) (Pin, bool) {
	i := c.slotOf(key)
	if c.held(i) {
		return 0, false
	}
	c.slots[i].pins.Add(1)
	return Pin(i), true
}

// Unpin ends a pin.
func (c *Cache) Unpin(p Pin) {
	if c.slots[p].pins.Add(-1) == 0 && c.held(uint32(p)) {
		unpinned := &c.unpinned[p%lockCount]
		unpinned.L.Lock()
		unpinned.Broadcast()
		unpinned.L.Unlock()
	}
}

func (c *Cache) held(i uint32) bool { return c.slots[i].holds.Load() > 0 || c.suspended.Load() > 0 }

// awaitPins comes after the key was dropped or the cache suspended: whoever pins it later finds no entry.
func (c *Cache) awaitPins(i uint32) {
	if c.slots[i].pins.Load() == 0 {
		return
	}
	unpinned := &c.unpinned[i%lockCount]
	unpinned.L.Lock()
	for c.slots[i].pins.Load() > 0 {
		unpinned.Wait()
	}
	unpinned.L.Unlock()
}
