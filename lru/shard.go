package lru

import (
	"math"
	"sync"
	"sync/atomic"
	"time"
)

const minBuckets = 8

// Item is a stored value. Set never changes an item but puts a new one in its place, which is what
// lets Get do without a lock.
type Item[V any] struct {
	hash    uint32
	moved   atomic.Uint32 // the shard's count of moves when this item last became its newest; 0 once removed
	key     string
	expires time.Duration
	chain   atomic.Pointer[Item[V]]

	// Value is shared with other readers and must not be changed.
	Value V

	newer, older *Item[V]
	cost         int64
}

// Held reports whether the item is still in the cache: not deleted, replaced or evicted.
func (it *Item[V]) Held() bool { return it.moved.Load() != 0 }

type table[V any] struct {
	buckets  []atomic.Pointer[Item[V]]
	outgrown atomic.Bool // set before its items are chained into a larger table
}

func newTable[V any](buckets int) *table[V] {
	return &table[V]{buckets: make([]atomic.Pointer[Item[V]], buckets)}
}

func (t *table[V]) bucket(hash uint32) *atomic.Pointer[Item[V]] {
	return &t.buckets[int(hash)&(len(t.buckets)-1)]
}

func (t *table[V]) push(it *Item[V]) {
	head := t.bucket(it.hash)
	it.chain.Store(head.Load())
	head.Store(it)
}

// linkTo returns the pointer that leads to it, which must be in the table.
func (t *table[V]) linkTo(it *Item[V]) *atomic.Pointer[Item[V]] {
	link := t.bucket(it.hash)
	for link.Load() != it {
		link = &link.Load().chain
	}
	return link
}

func lookup[V any, K string | []byte](t *table[V], hash uint32, key K) *Item[V] {
	for it := t.bucket(hash).Load(); it != nil; it = it.chain.Load() {
		if it.hash == hash && it.key == string(key) {
			return it
		}
	}
	return nil
}

type shard[V any] struct {
	table   atomic.Pointer[table[V]]
	moves   atomic.Uint32 // always odd after the first, so that it never marks an item as removed
	fresh   atomic.Uint32 // an item moved no more than this long ago is left where it is
	nextOut atomic.Uint32 // the hash of the item that was oldest at the last insertion: a hint

	mu             sync.Mutex // guards the fields below, the items' newer and older, and all writes to the rest
	newest, oldest *Item[V]
	len            int
	exact          bool
	// used are items that are yet to move up, oldest first. Moving one writes to both its neighbours;
	// moving many at once lets those waits for memory overlap.
	used  [16]*Item[V]
	nused int
}

// find takes the lock only if the table grew under it, since a chain may then have led it astray.
func find[V any](s *shard[V], hash uint32, key []byte) *Item[V] {
	t := s.table.Load()
	if it := lookup(t, hash, key); it != nil || !t.outgrown.Load() {
		return it
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return lookup(s.table.Load(), hash, key)
}

func (s *shard[V]) use(it *Item[V]) {
	if s.moves.Load()-it.moved.Load() <= s.fresh.Load() {
		return
	}
	s.mu.Lock()
	if it.Held() {
		s.stamp(it)
		s.used[s.nused] = it
		s.nused++
		if s.nused == len(s.used) {
			s.reorder()
		}
	}
	s.mu.Unlock()
}

// reorder comes before anything that depends on the order, or adds to it.
func (s *shard[V]) reorder() {
	for i, it := range s.used[:s.nused] {
		s.used[i] = nil
		if it.Held() {
			s.unlist(it)
			s.list(it)
		}
	}
	s.nused = 0
}

// add inserts it, with room for so many more items in this shard before any is evicted.
func (s *shard[V]) add(it *Item[V], room int) {
	if t := s.table.Load(); 2*s.len >= len(t.buckets) {
		s.grow(t)
	}
	s.stamp(it)
	s.list(it)
	s.table.Load().push(it)
	s.len++
	s.nextOut.Store(s.oldest.hash)
	if !s.exact {
		s.fresh.Store(uint32(2 * min((s.len+room)/4, math.MaxInt32/4))) // a move counts two
	}
}

func (s *shard[V]) replace(old, it *Item[V]) {
	s.stamp(it)
	s.list(it)
	it.chain.Store(old.chain.Load())
	s.table.Load().linkTo(old).Store(it)
	s.unlist(old)
	old.moved.Store(0)
}

// remove leaves the item's own chain pointer, since a reader may be standing on it.
func (s *shard[V]) remove(it *Item[V]) {
	s.table.Load().linkTo(it).Store(it.chain.Load())
	s.unlist(it)
	it.moved.Store(0)
	s.len--
}

func (s *shard[V]) grow(t *table[V]) {
	t.outgrown.Store(true)
	larger := newTable[V](2 * len(t.buckets))
	for i := range t.buckets {
		for it := t.buckets[i].Load(); it != nil; {
			next := it.chain.Load()
			larger.push(it)
			it = next
		}
	}
	s.table.Store(larger)
}

func (s *shard[V]) stamp(it *Item[V]) {
	moves := (s.moves.Load() + 2) | 1
	s.moves.Store(moves)
	it.moved.Store(moves)
}

func (s *shard[V]) list(it *Item[V]) {
	it.older = s.newest
	if s.newest != nil {
		s.newest.newer = it
	} else {
		s.oldest = it
	}
	s.newest = it
}

func (s *shard[V]) unlist(it *Item[V]) {
	if it.newer != nil {
		it.newer.older = it.older
	} else {
		s.newest = it.older
	}
	if it.older != nil {
		it.older.newer = it.newer
	} else {
		s.oldest = it.newer
	}
	it.newer, it.older = nil, nil
}
