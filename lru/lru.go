// Package lru is a sharded LRU cache with expiry, bounded in keys and in bytes.
//
// Each shard is a hash table that is read without a lock, and a list in order of use. The bounds
// belong to the whole cache, so nothing is evicted while there is room, however the keys fall.
// Up to a size of 1,024 there is one shard and the order is exactly LRU. Above it, a hit does
// not move an item that is within the newest quarter of what its shard has room for, so that hits
// on hot keys write nothing that another core reads.
package lru

import (
	"cmp"
	"errors"
	"hash/maphash"
	"math"
	"sync/atomic"
	"time"
)

const (
	exactSize    = 1024
	minShardSize = 512
	maxShards    = 256
)

// Never is the expiry of an item that does not expire.
const Never = time.Duration(math.MaxInt64)

// Cause is why the cache removed an item of its own accord.
type Cause int

// The causes of a removal.
const (
	OverSize  Cause = iota // a new key needed its place
	OverBytes              // the items' costs exceeded MaxBytes
	Expired
)

// Options are the settings of a Cache.
type Options struct {
	// Size is the most keys held. It must be above 0.
	Size int
	// MaxBytes is the most that the costs of the items add up to. 0 means no limit.
	MaxBytes int64
	// Clock gives the time since any fixed moment. Nil means the monotonic time since New.
	Clock func() time.Duration
	// OnRemove, if set, is told of each eviction and expiry. It must not call the cache.
	OnRemove func(Cause)
}

// Cache is safe for concurrent use. Get, Set and Delete take O(1) time.
type Cache[V any] struct {
	opts   Options
	seed   maphash.Seed
	shards []shard[V]

	_      [64]byte // keeps the counters off the cache line that every hit reads
	len    atomic.Int64
	bytes  atomic.Int64
	victim atomic.Uint32 // the shard that is next asked to give up an item

	size, maxBytes atomic.Int64 // those of opts, until Resize
}

// New returns an empty cache.
func New[V any](opts Options) (*Cache[V], error) {
	if opts.Clock == nil {
		start := time.Now()
		opts.Clock = func() time.Duration { return time.Since(start) }
	}
	if opts.OnRemove == nil {
		opts.OnRemove = func(Cause) {}
	}
	n := 1
	for opts.Size > exactSize && n < maxShards && 2*n*minShardSize <= opts.Size {
		n *= 2
	}
	c := &Cache[V]{opts: opts, seed: maphash.MakeSeed(), shards: make([]shard[V], n)}
	for i := range c.shards {
		c.shards[i].table.Store(newTable[V](minBuckets))
	}
	if err := c.Resize(opts.Size, opts.MaxBytes); err != nil {
		return nil, err
	}
	return c, nil
}

// Resize changes Size and MaxBytes, and evicts what no longer fits. The number of shards stays as New
// chose it, so the order is exact only if both sizes are at most 1,024.
func (c *Cache[V]) Resize(size int, maxBytes int64) error {
	if size <= 0 || maxBytes < 0 {
		return errors.New("lru: Size must be above 0 and MaxBytes must not be negative")
	}
	c.size.Store(int64(size))
	c.maxBytes.Store(cmp.Or(maxBytes, math.MaxInt64))
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		s.exact = len(c.shards) == 1 && size <= exactSize
		s.fresh.Store(0) // until the next insertion works it out
		s.mu.Unlock()
	}
	for c.len.Load() > c.size.Load() {
		c.evict(OverSize)
	}
	for c.bytes.Load() > c.maxBytes.Load() {
		c.evict(OverBytes)
	}
	return nil
}

// Now reads the cache's clock.
func (c *Cache[V]) Now() time.Duration { return c.opts.Clock() }

// Len returns the number of keys held, counting expired ones that have not been noticed yet.
func (c *Cache[V]) Len() int { return int(c.len.Load()) }

// Bytes returns the sum of the costs of the items held.
func (c *Cache[V]) Bytes() int64 { return c.bytes.Load() }

func (c *Cache[V]) locate(hash uint64) (*shard[V], uint32) {
	return &c.shards[int(hash>>40)&(len(c.shards)-1)], uint32(hash)
}

// Get returns the item for key and counts that as a use, or returns nil. The caller brings the
// time, from Now, so that one reading of the clock can serve many calls.
func (c *Cache[V]) Get(key []byte, now time.Duration) *Item[V] {
	s, hash := c.locate(maphash.Bytes(c.seed, key))
	it := find(s, hash, key)
	if it == nil {
		return nil
	}
	if now >= it.expires {
		if c.remove(s, it) {
			c.opts.OnRemove(Expired)
		}
		return nil
	}
	s.use(it)
	return it
}

// Peek returns the item for key, even an expired one, or nil. It does not count as a use.
func (c *Cache[V]) Peek(key []byte) *Item[V] {
	s, hash := c.locate(maphash.Bytes(c.seed, key))
	return find(s, hash, key)
}

// Set stores value under key until the clock reads expires, and evicts what no longer fits.
// An item that costs more than MaxBytes is not stored, but still displaces the key's former item.
func (c *Cache[V]) Set(key string, value V, cost int64, expires time.Duration) {
	if cost > c.maxBytes.Load() {
		c.Delete([]byte(key))
		return
	}
	s, hash := c.locate(maphash.String(c.seed, key))
	it := &Item[V]{Value: value, key: key, hash: hash, cost: cost, expires: expires}
	for !c.insert(s, it) {
		c.evict(OverSize)
	}
	for c.bytes.Load() > c.maxBytes.Load() {
		c.evict(OverBytes)
	}
}

// insert fails if the cache is full and s has nothing to give up.
func (c *Cache[V]) insert(s *shard[V], it *Item[V]) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reorder()
	var freed int64
	if old := lookup(s.table.Load(), it.hash, it.key); old != nil {
		s.replace(old, it)
		c.bytes.Add(it.cost - old.cost)
		return true
	}
	if !c.reserve() {
		if s.oldest == nil {
			return false
		}
		freed = s.oldest.cost
		s.remove(s.oldest)
		c.opts.OnRemove(OverSize)
	}
	bytes, n := c.bytes.Add(it.cost-freed), c.len.Load()
	room := min(max(c.size.Load()-n, 0), max(c.maxBytes.Load()-bytes, 0)/max(bytes/n, 1))
	s.add(it, int(room)/len(c.shards))
	return true
}

// reserve claims one of the Size places.
func (c *Cache[V]) reserve() bool {
	for {
		n := c.len.Load()
		if n >= c.size.Load() {
			return false
		}
		if c.len.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

// evict asks the next shard in turn for its oldest item. A shard with less than its share is
// spared, which keeps the shards level and so their oldest items about equally old.
func (c *Cache[V]) evict(cause Cause) {
	s := &c.shards[int(c.victim.Add(1))&(len(c.shards)-1)]
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reorder()
	if s.oldest != nil && s.len >= c.Len()/len(c.shards) {
		c.removeLocked(s, s.oldest)
		c.opts.OnRemove(cause)
	}
}

// Delete removes key and reports whether it was held.
func (c *Cache[V]) Delete(key []byte) bool { return c.Take(key) != nil }

// Take removes key and returns its item, or nil if it was not held.
func (c *Cache[V]) Take(key []byte) *Item[V] {
	s, hash := c.locate(maphash.Bytes(c.seed, key))
	for {
		it := find(s, hash, key)
		if it == nil || c.remove(s, it) {
			return it
		}
	}
}

// Sweep removes the expired items and those for which drop returns true, and returns the number of
// the latter. It takes O(n) time, locking one shard at a time; drop must not call the cache.
func (c *Cache[V]) Sweep(drop func(*V) bool) int {
	return c.SweepKeys(func(_ string, value *V) bool { return drop(value) })
}

// SweepKeys is Sweep for a drop that needs the key.
func (c *Cache[V]) SweepKeys(drop func(key string, value *V) bool) int {
	now, dropped := c.Now(), 0
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		s.reorder() // lets go of removed items too
		for it := s.oldest; it != nil; {
			newer := it.newer
			if now >= it.expires {
				c.removeLocked(s, it)
				c.opts.OnRemove(Expired)
			} else if drop(it.key, &it.Value) {
				c.removeLocked(s, it)
				dropped++
			}
			it = newer
		}
		s.mu.Unlock()
	}
	return dropped
}

func (c *Cache[V]) remove(s *shard[V], it *Item[V]) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !it.Held() {
		return false
	}
	c.removeLocked(s, it)
	return true
}

func (c *Cache[V]) removeLocked(s *shard[V], it *Item[V]) {
	s.remove(it)
	c.len.Add(-1)
	c.bytes.Add(-it.cost)
}
