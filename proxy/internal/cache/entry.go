package cache

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"maps"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
)

// What an item and a further entry take beyond their text, measured by BenchmarkBytesPerKey.
const (
	itemOverhead  = 160
	entryOverhead = 112
)

// Query is one cacheable read.
type Query struct {
	Key     []byte
	Tail    []byte // the arguments after the key, as they were sent
	Variant Variant
	// Noted is set by Lookup for the few hits that an entry records: see use.
	Noted bool
}

func (q *Query) equals(other *Query) bool {
	return q.Variant == other.Variant && bytes.Equal(q.Key, other.Key) && bytes.Equal(q.Tail, other.Tail)
}

// Variant is an identity and a command. An entry keeps the length of its tail in the low bits, which
// brings an item down to two cache lines.
type Variant uint64

const (
	tailBits = 20
	maxTail  = 1<<tailBits - 1
)

// NewVariant joins the number of an identity and that of a command.
func NewVariant(identity uint64, command uint8) Variant {
	return Variant(identity<<8|uint64(command)) << tailBits
}

func (v Variant) identity() uint64 { return uint64(v >> (tailBits + 8)) }

// Command returns the number of the command.
func (v Variant) Command() uint8 { return uint8(v >> tailBits) }

func (v Variant) refilled() bool { return command.Refilled(v.Command()) }

// limitSize is the room in an entry's text for its limit. A field would cost each hit a third cache line.
const limitSize = 8

// entry is one reply. Only its use ever changes.
type entry struct {
	text    string // the query's tail, the reply, and the limit
	variant Variant
	source  *Source
	expires clock.Time
	begun   clock.Time
	took    uint32 // microseconds from begun until the reply came, rounded up
	use     uint32 // a use, read and written atomically
}

// newEntry returns an entry without its text. life is how long the key had left when Redis read it, and
// now a time after the reply came.
func (c *Cache) newEntry(key []byte, variant Variant, tail int, source *Source, begun clock.Time, life time.Duration, now clock.Time) entry {
	took := (max(now-begun, 0) + time.Microsecond - 1).Microseconds()
	if took > math.MaxUint32 {
		life = 0
	}
	return entry{
		variant: variant | Variant(tail), source: source, begun: begun, took: uint32(took),
		expires: expiry(begun, c.Settings().PolicyOf(key).TTL, after(begun, life)),
	}
}

// Fits reports whether a reply of so many bytes is small enough to be cached.
func (c *Cache) Fits(bytes int) bool { return int64(bytes) <= c.Settings().MaxMemory/16 }

func (e *entry) tail() string { return e.text[:e.variant&maxTail] }

func (e *entry) filled() clock.Time { return e.begun + clock.Time(e.took)*time.Microsecond }

func (e *entry) clone() entry {
	return entry{
		text: e.text, variant: e.variant, source: e.source, expires: e.expires, begun: e.begun, took: e.took,
		use: atomic.LoadUint32(&e.use),
	}
}

func (e *entry) reply() string { return e.text[e.variant&maxTail : len(e.text)-limitSize] }

// limit returns when the entry is no longer true, as its key expires. Its expiry is no later, and also follows --ttl.
func (e *entry) limit() clock.Time {
	return clock.Time(binary.LittleEndian.Uint64([]byte(e.text[len(e.text)-limitSize:])))
}

// after adds a duration to a time, up to forever.
func after(t clock.Time, d time.Duration) clock.Time { return t + min(d, forever-t) }

func expiry(begun clock.Time, ttl time.Duration, limit clock.Time) clock.Time {
	if ttl == 0 {
		return limit
	}
	return min(after(begun, ttl), limit)
}

func (e *entry) answers(q *Query) bool {
	return e.variant&^maxTail == q.Variant && e.tail() == string(q.Tail)
}

// item is all the entries of one key. Most keys have one, which needs neither a map nor a lock.
type item struct {
	first entry
	more  *entries
}

type entries struct {
	mu      sync.RWMutex // guards the fields below
	byHash  map[uint64]*entry
	cost    int64
	expires clock.Time // the latest
	purged  int        // how many were left when the dead ones were last taken out
}

func hashOf(q *Query, seed maphash.Seed) uint64 {
	return maphash.Bytes(seed, q.Tail) + uint64(q.Variant)
}

func hashOfText(variant Variant, tail string, seed maphash.Seed) uint64 {
	return maphash.String(seed, tail) + uint64(variant)
}

func (it *item) find(q *Query, seed maphash.Seed) *entry {
	if it.first.answers(q) {
		return &it.first
	}
	if it.more == nil {
		return nil
	}
	it.more.mu.RLock()
	e := it.more.byHash[hashOf(q, seed)]
	it.more.mu.RUnlock()
	if e == nil || !e.answers(q) {
		return nil
	}
	return e
}

func (it *item) all(test func(*entry) bool) bool {
	if !test(&it.first) {
		return false
	}
	if it.more == nil {
		return true
	}
	it.more.mu.RLock()
	defer it.more.mu.RUnlock()
	for _, e := range it.more.byHash {
		if !test(e) {
			return false
		}
	}
	return true
}

// add gives the item a further entry.
func (it *item) add(hash uint64, e entry) {
	if it.more == nil {
		it.more = &entries{byHash: map[uint64]*entry{}, cost: 2 * entryOverhead}
	}
	m := it.more
	m.mu.Lock()
	defer m.mu.Unlock()
	if old := m.byHash[hash]; old != nil {
		m.cost -= old.cost()
	}
	m.byHash[hash] = &e
	m.cost += e.cost()
	m.expires = max(m.expires, e.expires)
}

func (e *entry) cost() int64 { return entryOverhead + int64(len(e.text)) }

// purge takes out the entries that will never be served. It looks each time that there are an eighth more.
func (c *Cache) purge(m *entries, now clock.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.byHash) <= m.purged+m.purged/8 {
		return
	}
	maps.DeleteFunc(m.byHash, func(_ uint64, e *entry) bool {
		dead := now >= e.expires || c.voids(e.source, e.begun)
		if dead {
			m.cost -= e.cost()
		}
		return dead
	})
	m.purged = len(m.byHash)
}

// store adds e, the answer to q, to its key's item. The caller holds the key's lock, which makes it
// the only writer of that item.
func (c *Cache) store(key string, q *Query, e entry) {
	it := item{first: e}
	if old := c.items.Get(q.Key, e.filled()); old != nil {
		it.more = old.Value.more
		c.noteReplaced(q, old.Value.find(q, c.seed), e.filled())
		// The first entry gives up its place only to its successor. A place for the same query in
		// both would bring the older one back to light when the newer is displaced.
		if first := &old.Value.first; !first.answers(q) {
			it.add(hashOf(q, c.seed), e)
			it.first = first.clone()
			c.purge(it.more, e.filled())
		}
	}
	if it.more != nil && it.more.cost > c.Settings().MaxMemory/2 {
		it = item{first: e} // one key may not push out all others
	}
	c.set(key, it)
}

// noteReplaced is given the entry, if any, that a fill replaces. One that is sound and unread was of no use,
// because another entry that it needs has gone.
func (c *Cache) noteReplaced(q *Query, e *entry, now clock.Time) {
	if e == nil || now >= e.expires || c.voids(e.source, e.begun) {
		return
	}
	if class, unread := e.unread(); unread {
		c.judge().Wasted(maphash.Bytes(c.seed, q.Key), class)
	}
}

func (c *Cache) set(key string, it item) {
	cost, expires := int64(itemOverhead+len(key)+len(it.first.text)), it.first.expires
	if it.more != nil {
		cost, expires = cost+it.more.cost, max(expires, it.more.expires)
	}
	c.items.Set(key, it, cost, after(expires, c.Settings().PolicyOf([]byte(key)).ServeStale))
}
