package cache

import (
	"hash/maphash"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// These questions are for samples and verification, and are never asked on the way to a reply.

// Find says what the cache holds for a read. With a Variant of 0, any reply about the key will do.
func (c *Cache) Find(q *Query, now clock.Time) stats.Found {
	limits := c.Settings()
	found := stats.Found{Room: limits.Size}
	// Writes and expiries keep a cache that evicts a little below its limits.
	if c.items.Bytes() >= limits.MaxMemory-limits.MaxMemory/10 {
		found.Room = c.items.Len()
	}
	it := c.items.Peek(q.Key)
	if it == nil {
		found.Full = c.items.Len() >= found.Room-found.Room/10
		found.Changing, found.KeepsMissing = c.judge().Standing(maphash.Bytes(c.seed, q.Key))
		return found
	}
	e := &it.Value.first
	if q.Variant != 0 {
		e = it.Value.find(q, c.seed)
	}
	found.OtherReplies = e == nil
	found.Reply = e != nil && now < e.expires && !c.voids(e.source, e.begun)
	return found
}

// Notice makes the next hit on each of a key's entries a Noted one.
func (c *Cache) Notice(key []byte) {
	const mostEntries = 1024
	if it, seen := c.items.Peek(key), 0; it != nil {
		it.Value.all(func(e *entry) bool {
			if u := atomic.LoadUint32(&e.use); use(u)&^tickBits == 0 {
				atomic.CompareAndSwapUint32(&e.use, u, u|1) // one more hit to count
			}
			seen++
			return seen < mostEntries
		})
	}
}

// Expiry returns when the entry for a read ends, or else when one would that is stored now.
func (c *Cache) Expiry(key []byte, now clock.Time) (expires clock.Time, stored bool) {
	if it := c.items.Peek(key); it != nil && now < it.Value.first.expires {
		return it.Value.first.expires, true
	}
	return expiry(now, c.Settings().PolicyOf(key).TTL, forever), false
}

// Holding describes the entries of some keys.
type Holding struct {
	Tracked bool       // each key has entries, and Redis watches them all
	Newest  clock.Time // when the latest was stored
	Bytes   int        // the most that one reply about each key adds up to
}

// Holding describes the entries of these keys.
func (c *Cache) Holding(keys [][]byte) (h Holding) {
	for _, key := range keys {
		it, largest := c.items.Peek(key), 0
		h.Tracked = it != nil && it.Value.all(func(e *entry) bool {
			h.Newest, largest = max(h.Newest, e.filled()), max(largest, len(e.text))
			return e.source.Tracked()
		})
		if !h.Tracked {
			break
		}
		h.Bytes += largest
	}
	return h
}
