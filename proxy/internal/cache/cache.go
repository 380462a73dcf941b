// Package cache keeps raw replies by key name, and knows when one may be served.
//
// All replies about one key name, of any identity, are one item of the LRU, because Redis
// invalidates by name. Fills and writes under way live beside the LRU, in slots chosen
// by the key's hash, so that they take no entry's place.
package cache

import (
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/lru"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/payoff"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// smallCache is the size up to which every miss fills, so that the cache is exactly an LRU.
const smallCache = 1024

type cause int

const (
	overSize cause = iota
	overBytes
	expired
	invalidated
	written
	dropped
)

var causeNames = [...]string{"size", "memory", "expired", "invalidated", "written", "dropped"}

// Cache is safe for concurrent use.
type Cache struct {
	// OnChange is told of each key that is written or reported. It may be set before the first use, and must not wait.
	OnChange func(key []byte)
	// Counters tell what a hit is worth. They too may be set before the first use.
	Counters *stats.Counters

	settings  *settings.Live
	items     *lru.Cache[item]
	judging   atomic.Pointer[payoff.Judge] // nil if every miss fills
	revised   atomic.Int64                 // fills begun up to this time are not stored
	seed      maphash.Seed
	flushed   atomic.Int64 // fills begun up to this time are void
	suspended atomic.Int32 // commands under way that may change everything
	litter    chan struct{}

	slots     *[slotCount]slot
	locks     [lockCount]sync.Mutex // each guards some slots, and changes to their keys' items
	unpinned  [lockCount]sync.Cond
	removals  [len(causeNames)]atomic.Uint64
	hotKeys   atomic.Int32
	unsettled unsettled
	// Fills that were not stored.
	outdated, unfit atomic.Uint64
}

// New returns an empty cache.
func New(live *settings.Live) (*Cache, error) {
	c := &Cache{OnChange: func([]byte) {}, settings: live, seed: maphash.MakeSeed(), litter: make(chan struct{}, 1), slots: new([slotCount]slot)}
	c.Counters = new(stats.Counters)
	c.unsettled.lanes = map[*Source]map[*Hot]int{}
	for i := range c.unpinned {
		c.unpinned[i].L = &c.locks[i]
	}
	c.renewJudge()
	var err error
	c.items, err = c.newItems()
	return c, err
}

// Settings returns the snapshot that is in force.
func (c *Cache) Settings() *settings.Snapshot { return c.settings.Load() }

// SettingsChanged returns a channel that is closed when another is.
func (c *Cache) SettingsChanged() <-chan struct{} { return c.settings.Changed() }

// On reports whether anything can be cached.
func (c *Cache) On() bool { return c.Settings().Size > 0 }

// Hit is a stored reply, and what is known of its age. With a fifth word, the compiler would copy it through memory.
type Hit struct {
	entry  *entry
	Source *Source
	Filled clock.Time // when the reply came from Redis
	Proven clock.Time // no change that Redis made before this time has outdated it
}

// Reply returns the bytes that Redis sent, or "" if h is no hit.
func (h Hit) Reply() string {
	if h.entry == nil {
		return ""
	}
	return h.entry.reply()
}

// Lookup finds the reply to q, unless it has expired by now. It takes no lock in the usual case.
func (c *Cache) Lookup(q *Query, now clock.Time) (Hit, bool) {
	it := c.items.Get(q.Key, now)
	if it == nil {
		return Hit{}, false
	}
	e := it.Value.find(q, c.seed)
	if e == nil || now >= e.expires || c.suspended.Load() > 0 {
		return Hit{}, false
	}
	// The proof is read first and the item checked after, or this schedule would serve a stale reply:
	//
	//	this goroutine      the invalidation link
	//	finds the item
	//	                    reads the invalidation, deletes the item
	//	                    reads the PONG of a fence, raises the proof
	//	reads the proof
	proven := e.source.Proven()
	if !it.Held() || c.voids(e.source, e.begun) {
		return Hit{}, false
	}
	if u := use(atomic.LoadUint32(&e.use)); u.due(now) {
		q.Noted = true
		c.noteUse(q.Key, e, u, now)
	}
	return Hit{entry: e, Source: e.source, Filled: e.filled(), Proven: proven}, true
}

// Prefetch makes Lookups of the keys that follow at once cheaper.
func (c *Cache) Prefetch(keys [][]byte) {
	c.items.Prefetch(keys, func(it *item) byte {
		text := it.first.text[:min(len(it.first.text), 128)] // the copy streams the rest by itself
		return text[len(text)/2] + text[len(text)-1]
	})
}

// PrefetchChanges is Prefetch for keys that are about to be held or, if filling, stored.
func (c *Cache) PrefetchChanges(keys [][]byte, filling bool) {
	c.PrefetchSlots(keys)
	if filling {
		c.items.PrefetchSet(keys)
	} else {
		c.items.Prefetch(keys, nil)
	}
}

// PrefetchSlots makes it cheaper to Begin fills of the keys. The loads have a loop of their own, since the
// processor looks only so far ahead. The benchmark "miss-pipelined" shows what that earns.
func (c *Cache) PrefetchSlots(keys [][]byte) {
	var hashes [32]uint64
	judge := c.judge()
	for keys := range slices.Chunk(keys, len(hashes)) {
		for i, key := range keys {
			hashes[i] = maphash.Bytes(c.seed, key)
		}
		for _, hash := range hashes[:len(keys)] {
			c.slots[hash%slotCount].writes.Load()
			judge.Prefetch(hash)
		}
	}
}

func (c *Cache) voids(source *Source, begun clock.Time) bool {
	return int64(begun) <= c.flushed.Load() || source.voids(begun)
}

// Invalidate drops a key, and its fills and refills under way.
func (c *Cache) Invalidate(key []byte) { c.drop(key, invalidated) }

// Changed drops a key that Redis has reported as changed: to an ordered lane with this Source, or else,
// with nil, to any other connection.
//
// Entries that came over an ordered lane stay unless that lane itself is told. It hears of every change in
// its place among the replies, whereas another connection may hear of a write long after its refill.
func (c *Cache) Changed(key []byte, heardBy *Source) {
	if c.outlastsWrites(key) {
		return
	}
	hash, s, mu := c.locate(key)
	mu.Lock()
	defer mu.Unlock()
	s.unlinkFills(key)
	c.judge().Changed(hash)
	c.OnChange(key)
	h, it := s.find(hash, key), c.items.Peek(key)
	if h != nil && h.lane == heardBy {
		h.tracked = false
	}
	if it == nil || it.Value.all(func(e *entry) bool { return e.source.Ordered && e.source != heardBy }) {
		return
	}
	if h != nil {
		c.collectHits(h, it)
	}
	c.remove(hash, key, invalidated)
}

func (c *Cache) drop(key []byte, why cause) {
	hash, s, mu := c.locate(key)
	mu.Lock()
	defer mu.Unlock()
	c.dropLocked(s, hash, key, c.items.Peek(key), why)
}

// dropLocked is given the key's item, if it has one. It needs the slot's lock.
func (c *Cache) dropLocked(s *slot, hash uint64, key []byte, it *lru.Item[item], why cause) {
	s.unlinkFills(key)
	c.judge().Changed(hash)
	c.OnChange(key)
	if h := s.find(hash, key); h != nil {
		h.drops++
		c.collectHits(h, it)
	}
	if it != nil {
		c.remove(hash, key, why)
	}
}

// remove takes away the item of a key that has changed. It needs the slot's lock.
func (c *Cache) remove(hash uint64, key []byte, why cause) {
	it := c.items.Take(key)
	if it == nil {
		return
	}
	c.removals[why].Add(1)
	it.Value.all(func(e *entry) bool {
		if class, unread := e.unread(); unread {
			c.judge().Wasted(hash, class)
		} else {
			c.judge().Outlived(hash)
		}
		return true
	})
}

// Flush drops every entry and every fill in flight.
func (c *Cache) Flush() { c.void(&c.flushed, clock.Now()) }

// Drop drops what depends on source so far.
func (c *Cache) Drop(source *Source) {
	now := clock.Now()
	raise(&source.wrong, now)
	c.void(&source.dropped, now)
}

// Interrupt is Drop for what is not known to be wrong: Redis has only stopped reporting on it.
func (c *Cache) Interrupt(source *Source) {
	source.noteLoss()
	c.void(&source.dropped, clock.Now())
}

// Lose is Interrupt for what depends on source now and from now on.
func (c *Cache) Lose(source *Source) {
	source.noteLoss()
	c.void(&source.dropped, forever)
}

func (c *Cache) void(mark *atomic.Int64, upTo clock.Time) {
	raise(mark, upTo)
	select {
	case c.litter <- struct{}{}:
	default:
	}
}

// Sweep frees the memory of expired and dropped entries, except those that may yet be served stale.
func (c *Cache) Sweep() {
	now, policies := clock.Now(), c.Settings()
	c.items.SweepKeys(func(key string, it *item) bool {
		if !it.all(func(e *entry) bool { return now >= e.expires || c.voids(e.source, e.begun) }) {
			return false
		}
		serveStale := policies.PolicyOf([]byte(key)).ServeStale
		if !it.all(func(e *entry) bool { return !c.mayGoStale(e, serveStale, now, 0) }) {
			return false
		}
		why := expired
		if c.voids(it.first.source, it.first.begun) {
			why = dropped
		}
		c.removals[why].Add(1)
		return true
	})
}

// Tidy sweeps until stop is closed: soon after entries were dropped, and otherwise seldom enough
// to take a five-hundredth of a core.
func (c *Cache) Tidy(stop <-chan struct{}) {
	for {
		start := time.Now()
		c.Sweep()
		took := time.Since(start)
		select {
		case <-stop:
			return
		case <-time.After(10 * took):
		}
		select {
		case <-stop:
			return
		case <-c.litter:
		case <-time.After(max(time.Second, 500*took)):
		}
	}
}

// Report fills in the cache's part of s.
func (c *Cache) Report(s *stats.Snapshot) {
	s.MaxEntries, s.MaxBytes = c.Settings().Size, c.Settings().MaxMemory
	s.Entries, s.Bytes = c.items.Len(), c.items.Bytes()
	s.Skipped[stats.Changing] += c.outdated.Load()
	s.Skipped[stats.Unfit] += c.unfit.Load()
	for i, name := range causeNames {
		s.Removals = append(s.Removals, stats.Removal{Cause: name, Keys: c.removals[i].Load()})
	}
}
