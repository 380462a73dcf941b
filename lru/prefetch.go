package lru

import (
	"hash/maphash"
	"runtime"
	"slices"
	"sync/atomic"
)

// A Get is three loads that each wait for the one before: bucket, item, key. Taking each step for
// many keys in turn lets the waits overlap; BenchmarkGet shows what that saves.
const prefetchWidth = 32

// Prefetch brings the items of some keys into the processor's cache, and changes nothing.
// touch, which may be nil, loads what a value points to and returns any of it.
func (c *Cache[V]) Prefetch(keys [][]byte, touch func(*V) byte) {
	var seen byte
	for keys := range slices.Chunk(keys, prefetchWidth) {
		var p probes[V]
		for _, key := range keys {
			p.add(c.locate(maphash.Bytes(c.seed, key)))
		}
		for _, it := range p.load() {
			if it != nil && it.key != "" {
				seen += it.key[0]
			}
			if it != nil && touch != nil {
				seen += touch(&it.Value)
			}
		}
	}
	runtime.KeepAlive(seen)
}

// PrefetchSet is Prefetch for keys that are about to be Set, and for what evicting for them would touch.
func (c *Cache[V]) PrefetchSet(keys [][]byte) {
	for keys := range slices.Chunk(keys, prefetchWidth/2) {
		var p probes[V]
		var shards [prefetchWidth / 2]*shard[V]
		for i, key := range keys {
			s, hash := c.locate(maphash.Bytes(c.seed, key))
			p.add(s, hash)
			p.add(s, s.nextOut.Load())
			shards[i] = s
		}
		p.load()
		var heirs [len(shards)]*Item[V]
		for i, s := range shards[:len(keys)] {
			heirs[i] = s.secondOldest()
		}
		var seen int64
		for _, it := range heirs {
			seen += it.touch()
		}
		runtime.KeepAlive(seen)
	}
}

// secondOldest returns nil rather than wait.
func (s *shard[V]) secondOldest() (it *Item[V]) {
	if s.mu.TryLock() {
		if s.oldest != nil {
			it = s.oldest.newer
		}
		s.mu.Unlock()
	}
	return it
}

// touch loads the first and last bytes of an item, which may be nil.
func (it *Item[V]) touch() int64 {
	if it == nil {
		return 0
	}
	return int64(it.hash) + it.cost
}

type probes[V any] struct {
	n       int
	hashes  [prefetchWidth]uint32
	buckets [prefetchWidth]*atomic.Pointer[Item[V]]
	items   [prefetchWidth]*Item[V]
}

func (p *probes[V]) add(s *shard[V], hash uint32) {
	p.hashes[p.n], p.buckets[p.n] = hash, s.table.Load().bucket(hash)
	p.n++
}

// load returns for each probe the item that it most likely means.
func (p *probes[V]) load() []*Item[V] {
	items, seen := p.items[:p.n], int64(0)
	for i := range items {
		items[i] = p.buckets[i].Load()
	}
	for range 2 { // few chains are longer
		for _, it := range items {
			seen += it.touch()
		}
		for i, it := range items {
			if it != nil && it.hash != p.hashes[i] {
				items[i] = it.chain.Load()
			}
		}
	}
	runtime.KeepAlive(seen)
	return items
}
