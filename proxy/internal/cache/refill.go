package cache

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// An ordered write takes effect, for all clients of the proxy, when its lane's reader has the reply and
// swaps the entries. Until then it is unsettled: Redis may have run it, but hits show the old value. That
// is right as long as nobody has been shown the new one:
//
//	ordered lane            another connection
//	Redis runs SET k new
//	                        Redis answers a script that has read k
//	                        Expose drops k
//	                        the client gets that reply, and its GET k is no hit
//	the replies arrive
//
// So whoever passes on a reply that could show an unsettled write calls Expose first.

const (
	// refillCost is what Redis spends on a refill of one reply, with a third added for errors in the estimate.
	refillCost = 4 * time.Microsecond
	// maxRefilled is the largest reply that is refilled. Other clients' writes wait behind it.
	maxRefilled = 32 << 10
)

// Refill is the reads of a hot key that follow its last write in one flush.
type Refill struct {
	Hot   *Hot
	Reads []RefillRead
	// Tracked says that Redis tracks the key for the lane, or did until the write, so that the refill takes no more memory there.
	Tracked bool

	source *Source
	begun  clock.Time
	drops  uint32
}

// RefillRead is a Read and, once Redis has answered, its reply. Without one it is not stored.
type RefillRead struct {
	*Read
	Reply []byte
	Life  time.Duration
}

// PlanRefill begins r, which must end in Swap. It chooses the identity's reads that are worth it, of which
// there may be none. joint says whether a read shares its command with others. now is a time before the refill is sent.
func (c *Cache) PlanRefill(r *Refill, h *Hot, identity uint64, joint func(Variant) bool, now clock.Time) {
	s, mu := c.slotOf(h.hash)
	mu.Lock()
	defer mu.Unlock()
	*r = Refill{Hot: h, Reads: r.Reads[:0], Tracked: h.tracked, source: h.lane, begun: now, drops: h.drops}
	if c.held(s, h.hash) || h.lane.Lost() || !c.ordersWrites(h.key, h.lane) {
		return
	}
	price := c.refillPrice() - oneHit
	for _, read := range h.reads {
		if read.credit <= 0 || read.Variant.identity() != identity {
			continue
		}
		own := oneHit
		if joint(read.Variant) {
			own = 1
		}
		read.credit = max(0, read.credit-own)
		if len(r.Reads) == 0 { // the key pays for a shared command, not whichever read comes first
			own = oneHit
		}
		price += own
		r.Reads = append(r.Reads, RefillRead{Read: read})
	}
	h.credit = max(-savedRefills*price, h.credit-price)
	if len(r.Reads) > 0 {
		h.tracked = true
		c.judge().Charge(refillCost)
	}
}

// Unsettle records that h is written in a flush, until the Swap of that flush's refill.
func (h *Hot) Unsettle() { h.refills.Add(1) }

// Settled reports whether the key's entries show every write that has been sent on its lane.
func (h *Hot) Settled() bool { return h.refills.Load() == 0 }

// Untracked records that Redis does not track the key after this refill.
func (c *Cache) Untracked(r *Refill) {
	_, mu := c.slotOf(r.Hot.hash)
	mu.Lock()
	defer mu.Unlock()
	r.Hot.tracked, r.Reads = false, r.Reads[:0]
}

// Swap settles the writes of one flush: each key's entries give way to its refill's replies. No client may
// see one key new and then another old, so all but the first key are dropped before that one is swapped.
func (c *Cache) Swap(refills []*Refill, now clock.Time) (stored int) {
	for _, r := range refills[min(1, len(refills)):] {
		c.swap(r.Hot, nil, item{})
	}
	for _, r := range refills {
		if c.swap(r.Hot, r, c.itemOf(r, now)) {
			stored++
		}
		r.Hot.refills.Add(-1)
	}
	return stored
}

// Stands reports whether the entry for q is still the one with this Filled. It does not count as a hit.
func (c *Cache) Stands(q *Query, filled clock.Time) bool {
	it := c.items.Peek(q.Key)
	if it == nil {
		return false
	}
	e := it.Value.find(q, c.seed)
	return e != nil && e.filled() == filled
}

func (c *Cache) itemOf(r *Refill, now clock.Time) (it item) {
	for i := range r.Reads {
		read := &r.Reads[i]
		e := c.newEntry(r.Hot.key, read.Variant, len(read.Tail), r.source, r.begun, read.Life, now)
		if len(read.Reply) > maxRefilled || !c.Fits(len(read.Reply)) {
			read.Reply = nil
		}
		if read.Reply == nil || now >= e.expires {
			continue
		}
		_, e.text = joinText(nil, []byte(read.Tail), read.Reply, after(r.begun, read.Life))
		e.use = firstUse(now + quietTime) // the write has touched the key
		if it.first.text == "" {
			it.first = e
		} else {
			it.add(hashOfText(read.Variant, read.Tail, c.seed), e)
		}
	}
	return it
}

// swap puts next, which is r's item, in the place of h's. Without r it only takes that one away.
func (c *Cache) swap(h *Hot, r *Refill, next item) (stored bool) {
	_, mu := c.slotOf(h.hash)
	mu.Lock()
	defer mu.Unlock()
	old := c.items.Peek(h.key)
	c.collectHits(h, old)
	if r != nil {
		for _, read := range r.Reads {
			if read.Reply == nil {
				read.credit = -failedPrice
			} else if read.Life <= 0 {
				read.credit = min(read.credit, read.credit/2-oneHit)
			}
		}
	}
	if next.first.text == "" || r.drops != h.drops || c.outdates(r.source, r.begun) || c.suspended.Load() > 0 {
		if old != nil {
			c.remove(h.hash, h.key, written)
		}
		return false
	}
	c.set(h.name, next)
	return true
}

// unsettled is the keys that have ordered writes under way.
type unsettled struct {
	count atomic.Int32 // of the writes

	mu    sync.Mutex // guards lanes; taken before any slot's lock
	lanes map[*Source]map[*Hot]int
	spare map[*Hot]int
}

// add counts the beginning or the end of a write. h.lane does not change while it has one.
func (u *unsettled) add(h *Hot, writes int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	keys := u.lanes[h.lane]
	if keys == nil {
		keys, u.spare = u.spare, nil
		if keys == nil {
			keys = map[*Hot]int{}
		}
		u.lanes[h.lane] = keys
	}
	keys[h] += writes
	if keys[h] == 0 {
		delete(keys, h)
	}
	if len(keys) == 0 {
		delete(u.lanes, h.lane)
		u.spare = keys
	}
	u.count.Add(int32(writes))
}

// AnyUnsettled reports whether any ordered write is under way.
func (c *Cache) AnyUnsettled() bool { return c.unsettled.count.Load() > 0 }

// Unsettled reports whether an ordered write is under way on any but the given lanes.
func (c *Cache) Unsettled(except []*Source) bool {
	u := &c.unsettled
	if u.count.Load() == 0 {
		return false
	}
	if len(except) == 0 {
		return true
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	for lane := range u.lanes {
		if !slices.Contains(except, lane) {
			return true
		}
	}
	return false
}

// Expose drops the keys that have ordered writes under way on any but the given lanes.
func (c *Cache) Expose(except []*Source) {
	u := &c.unsettled
	if u.count.Load() == 0 {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	for lane, keys := range u.lanes {
		if slices.Contains(except, lane) {
			continue
		}
		for h := range keys {
			c.drop(h.key, written)
		}
	}
}
