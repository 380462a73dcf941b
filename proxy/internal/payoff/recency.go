package payoff

import (
	"math/bits"
	"sync/atomic"
)

const (
	// sampledKeys is about how many are sampled of as many new keys as the cache holds.
	sampledKeys = 1024
	// soon is how many sampled keys may come between two reads of a key that is back soon.
	soon = sampledKeys / 8
)

// recency finds out whether a new key is likelier to be read again soon than later. If so, plain LRU
// gains hits by filling it at once. If not, that would only push out a key that is as good or better.
type recency struct {
	sampleMask uint64
	cells      [4 * sampledKeys]atomic.Uint64 // half of a key's hash, and the count of arrivals at its first read
	arrivals   atomic.Uint32
	// lead is how many more keys came back soon than in the next span of that length.
	lead atomic.Int32

	judgedAt uint32 // in arrivals
	matters  bool
}

func (r *recency) init(size int) {
	r.sampleMask = (1<<max(bits.Len(uint(size/sampledKeys))-1, 0) - 1) << 12 // above the bits that choose the cell
}

// read records a miss or an entry's first hit. first says that nothing is known of the key.
func (r *recency) read(hash uint64, first bool) {
	if hash&r.sampleMask != 0 {
		return
	}
	cell := &r.cells[hash%uint64(len(r.cells))]
	state := cell.Load()
	switch {
	case state>>32 == hash>>32:
		cell.Store(0)
		if age := r.arrivals.Load() - uint32(state); age < soon {
			r.lead.Add(1)
		} else if age < 2*soon {
			r.lead.Add(-1)
		}
	case first:
		cell.Store(hash>>32<<32 | uint64(r.arrivals.Add(1)))
	}
}

// review reports whether recency matters. Chance alone seldom gives a lead of one key in 40.
func (r *recency) review() bool {
	if arrivals := r.arrivals.Load(); arrivals-r.judgedAt >= sampledKeys {
		r.matters = r.lead.Swap(0) > int32((arrivals-r.judgedAt)/40)
		r.judgedAt = arrivals
	}
	return r.matters
}
