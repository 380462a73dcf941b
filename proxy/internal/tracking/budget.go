// Package tracking decides how one Redis node is to watch the keys that are cached: singly, while a
// Budget of its memory lasts, and after that by the Prefixes whose hits outweigh their writes.
// It does not talk to Redis.
package tracking

import (
	"cmp"
	"hash/maphash"
	"sync/atomic"
)

const (
	defaultBudget = 32 << 20 // for a node without maxmemory
	// keyOverhead is what a tracked key takes in Redis beyond its name. Each further connection that
	// tracks the same key takes about a third of a key's price.
	keyOverhead = 112
	// Redis tells how many keys it tracks, but not how long their names are, and other proxies or
	// earlier runs may have put them there. So every name is priced as at least shortName bytes, and
	// longer ones may take only a quarter of the budget, which the short ones leave to them.
	shortName = 64
)

// Usage is what INFO says of a node.
type Usage struct {
	MaxMemory   int64
	Keys, Items int64 // in the tracking table; an item is one connection's interest in one key
	Trackers    int64 // connections that have tracking on
}

// Budget bounds the tracking table of one node. Until Measure is called it counts for itself.
// It is safe for concurrent use.
type Budget struct {
	configured func() int64
	automatic  atomic.Int64
	measured   atomic.Int64 // keys in the table at the last measurement
	taken      atomic.Int64 // keys that this proxy has added since
	// parts is into how many parts the room is cut. A proxy takes one between two measurements, so
	// that all proxies together cannot overshoot. It is 0 while there are no measurements.
	parts    atomic.Int64
	meanName atomic.Int64 // in sixteenths of a byte
	due      chan struct{}
	list     keyList
	blamed   atomic.Bool
}

// NewBudget returns a budget of as many bytes as configured says at the time. 0 means one that follows the node's maxmemory.
func NewBudget(configured func() int64) *Budget {
	b := &Budget{configured: configured, due: make(chan struct{}, 1)}
	b.list.seed = maphash.MakeSeed()
	b.automatic.Store(defaultBudget)
	return b
}

func (b *Budget) limit() int64 { return cmp.Or(b.configured(), b.automatic.Load()) }

// Take reports whether one more key may be tracked, and counts it if so. It leaves the last
// sixteenth to TakeReserved.
func (b *Budget) Take(nameBytes int) bool {
	most := b.mostKeys(nameBytes)
	return b.takeUpTo(most-most/16, nameBytes)
}

// TakeReserved is Take for a hot key, which other keys must not crowd out.
func (b *Budget) TakeReserved(nameBytes int) bool {
	taken := b.takeUpTo(b.mostKeys(nameBytes), nameBytes)
	if taken {
		b.list.unlisted.Add(1)
	}
	return taken
}

func (b *Budget) takeUpTo(most int64, nameBytes int) bool {
	measured, taken := b.measured.Load(), b.taken.Load()
	if measured+taken >= most {
		return false
	}
	if parts := b.parts.Load(); parts > 0 {
		part := max(1, (most-measured)/parts)
		if taken >= part/2 {
			select {
			case b.due <- struct{}{}:
			default:
			}
		}
		if taken >= part {
			return false
		}
	}
	b.taken.Add(1)
	mean := b.meanName.Load()
	b.meanName.Store(mean + int64(nameBytes) - mean/16)
	return true
}

// mostKeys returns the size of the table up to which a name of so many bytes may join it.
func (b *Budget) mostKeys(nameBytes int) int64 {
	share := b.limit() / 4
	if nameBytes <= shortName {
		share *= 3
	}
	return share / int64(keyOverhead+max(nameBytes, shortName)*5/4) // the allocator rounds up
}

// Spent reports whether the table is all but full, so that a refusal is not just a wait for the next measurement.
func (b *Budget) Spent(nameBytes int) bool {
	most := b.mostKeys(nameBytes)
	return b.measured.Load()+b.taken.Load() >= most-most/8
}

// NewlySpentByOthers reports true once: when the table is first all but full, and less than half of it serves
// this proxy. The rest belongs to other clients, or to connections that have ended.
func (b *Budget) NewlySpentByOthers() bool {
	own := b.list.listed.Load() + b.list.unlisted.Load()
	return b.Spent(int(b.meanName.Load()/16)) && 2*own < b.measured.Load()+b.taken.Load() && !b.blamed.Swap(true)
}

// Due gets a value when a measurement is needed before its time.
func (b *Budget) Due() <-chan struct{} { return b.due }

// Measure asks for the node's usage, and goes by it from now on. If there is no answer, it goes on
// counting from the last one.
func (b *Budget) Measure(ask func() (Usage, bool)) {
	before := b.taken.Load()
	usage, ok := ask()
	if !ok {
		b.parts.Store(0)
		return
	}
	b.automatic.Store(cmp.Or(usage.MaxMemory/50, defaultBudget))
	b.measured.Store(usage.Keys + (max(usage.Items-usage.Keys, 0)+2)/3)
	b.parts.Store(max(8, 2*usage.Trackers))
	b.taken.Add(-before)
}

// release records that Redis tracks one key fewer. It matters only while there are no measurements.
func (b *Budget) release() {
	if b.parts.Load() == 0 && b.taken.Load() > 0 {
		b.taken.Add(-1)
	}
}

// Clear records that Redis has emptied its table, as it does at a flush.
func (b *Budget) Clear() {
	b.list.strikeAll(everyHolder)
	b.list.unlisted.Store(0)
	if b.parts.Load() == 0 {
		b.measured.Store(0)
		b.taken.Store(0)
	}
}

// Bytes returns an estimate of what the table takes, and the budget.
func (b *Budget) Bytes() (used, limit int64) {
	keys := max(0, b.measured.Load()+b.taken.Load())
	return keys * (keyOverhead + b.meanName.Load()/16), b.limit()
}

// Measured reports whether the budget goes by the node's own figures.
func (b *Budget) Measured() bool { return b.parts.Load() > 0 }
