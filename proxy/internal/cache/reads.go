package cache

import (
	"strings"
	"sync/atomic"

	"github.com/nearcache/nearcache/lru"
)

// A hot key may have many entries, such as one for each field of a hash. Each of its reads has an account
// of its own, so that a refill asks only for those that come back.

const (
	maxReads     = 128
	maxReadTail  = 256
	maxReadSaved = 16 * oneHit
	// failedPrice is what a read is charged whose reply could not be kept.
	failedPrice = 64 * oneHit
)

// Read is a query that the refills of a hot key may ask for.
type Read struct {
	Variant Variant
	Tail    string
	// Fields are those that the last reply to a read of a whole hash showed, for the lane to keep. The
	// lane's writer and its reader both use them.
	Fields atomic.Pointer[[][]byte]

	credit credit // guarded by the slot's lock
}

func (h *Hot) isReadBy(identity uint64) bool {
	for _, r := range h.reads {
		if r.credit > 0 && r.Variant.identity() == identity {
			return true
		}
	}
	return false
}

// noteReads credits so many reads of one query. The first miss of a query earns nothing, since a refill
// would not have had it. It needs the slot's lock.
func (c *Cache) noteReads(h *Hot, variant Variant, tail string, count int, hits bool) {
	var r *Read
	poorest := -1
	for i, known := range h.reads {
		if known.Variant == variant && known.Tail == tail {
			r = known
			break
		}
		if known.credit == 0 && poorest < 0 {
			poorest = i
		}
	}
	if r == nil {
		if len(tail) > maxReadTail || len(h.reads) == maxReads && poorest < 0 {
			return
		}
		if len(h.reads) == maxReads {
			h.reads = append(h.reads[:poorest], h.reads[poorest+1:]...)
		}
		r = &Read{Variant: variant, Tail: strings.Clone(tail)}
		h.reads = append(h.reads, r)
		if !hits {
			return
		}
	}
	earned := credit(count) * oneHit
	r.credit = min(r.credit+earned, maxReadSaved)
	if r.credit > 0 {
		h.credit = min(h.credit+earned, savedRefills*c.refillPrice()+maxCountedHits*oneHit)
	}
}

// collectHits moves the hits that an item, which may be nil, has counted to the accounts. It needs the slot's lock.
func (c *Cache) collectHits(h *Hot, it *lru.Item[item]) {
	if it == nil {
		return
	}
	looked := 0
	it.Value.all(func(e *entry) bool {
		if hits := e.takeHits(); hits > 0 && e.variant.refilled() {
			c.noteReads(h, e.variant&^maxTail, e.tail(), hits, true)
		}
		looked++
		return looked < 4*maxReads
	})
}
