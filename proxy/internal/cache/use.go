package cache

import (
	"cmp"
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/payoff"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// quietTime is how long an entry's hits go unnoticed if its source does not ask for them.
const quietTime = 4 * time.Second

// use says which hits on an entry write anything, since nearly all must not. Those are the first, which
// shows that the fill was of use; the next few, which show whether the key is hot; and after that one now
// and then, of which the source is told.
//
// Until the first hit it is unreadBit and the fill's payoff.Class. Then its low bits are the number of hits
// that are yet to be counted, and its high bits the tick from which the source is told again.
type use uint32

const (
	maxCountedHits     = 1<<6 - 1
	unreadBit      use = 1 << 6
	tickBits           = ^(unreadBit | maxCountedHits)
)

// tickOf counts time in steps of 67 ms. It starts again after 26 days, so only differences count.
func tickOf(t clock.Time) use { return use(t>>26) << 7 }

func firstUse(tellFrom clock.Time) uint32 { return uint32(tickOf(tellFrom) | maxCountedHits) }

func (u use) due(now clock.Time) bool { return u&^tickBits != 0 || u.tells(now) }

func (u use) tells(now clock.Time) bool {
	return u&unreadBit != 0 || int32(tickOf(now)-u&tickBits) >= 0
}

func (u use) hits() int {
	if u&unreadBit != 0 {
		return 0
	}
	return maxCountedHits - int(u&maxCountedHits)
}

// unread returns the class of the entry's fill, if it has had no hit.
func (e *entry) unread() (payoff.Class, bool) {
	u := use(atomic.LoadUint32(&e.use))
	return payoff.Class(u & maxCountedHits), u&unreadBit != 0
}

// takeHits returns the hits that the entry has counted, and has it count afresh.
func (e *entry) takeHits() int {
	if use(atomic.LoadUint32(&e.use)).hits() == 0 {
		return 0
	}
	return use(atomic.OrUint32(&e.use, maxCountedHits)).hits()
}

func (it *item) countedHits() (hits int) {
	it.all(func(e *entry) bool {
		hits += use(atomic.LoadUint32(&e.use)).hits()
		return hits < maxCountedHits
	})
	return hits
}

func (c *Cache) noteUse(key []byte, e *entry, u use, now clock.Time) {
	next := u&tickBits | use(max(0, maxCountedHits-u.hits()-1))
	if u.tells(now) {
		quiet := quietTime
		if e.source.OnUse != nil {
			quiet = cmp.Or(e.source.OnUse(key), quiet)
		}
		next = next&^tickBits | tickOf(now+quiet)
	}
	if atomic.CompareAndSwapUint32(&e.use, uint32(u), uint32(next)) && u&unreadBit != 0 {
		c.judge().Used(maphash.Bytes(c.seed, key), payoff.Class(u&maxCountedHits), e.reply())
	}
}

// Sample tells the source of key's entry, if there is one, of a read that stands for so many.
func (c *Cache) Sample(key []byte, reads int, now clock.Time) {
	if it := c.items.Peek(key); it != nil {
		if e := &it.Value.first; e.source.OnSample != nil && now < e.expires && !c.voids(e.source, e.begun) {
			e.source.OnSample(key, reads)
		}
	}
}

// Review lets the choice of fills follow the traffic. It is called once a second, by one goroutine.
func (c *Cache) Review() {
	c.forgetCooled(clock.Now())
	c.judge().Review(c.traffic())
}

func (c *Cache) traffic() payoff.Traffic {
	var s stats.Snapshot
	c.Counters.Report(&s)
	return payoff.Traffic{Hits: s.Hits + s.ShadowHits, Forwarded: s.Forwarded - s.ShadowHits, Rounds: s.Rounds}
}

// Charge records CPU time that caching has cost Redis, apart from fills. Fewer misses fill for it.
func (c *Cache) Charge(cost time.Duration) { c.judge().Charge(cost) }

// HitWorth returns the CPU time that a hit spares Redis, on average: now, and if all reads hit.
func (c *Cache) HitWorth() (now, full time.Duration) { return c.judge().Worth(), c.judge().FullWorth() }
