package stats

import "sync/atomic"

// Skip is why the reply to a miss was not cached.
type Skip uint8

// The causes.
const (
	NotSkipped   Skip = iota
	Excluded          // by --cache-include or --cache-exclude, or the cache is off
	Unprofitable      // fills like this one have not paid
	OverBudget        // Redis may track no more keys, and no prefix covers this one
	Untracked         // the connection that it takes cannot fill
	InFlight          // the same read is already on its way
	Changing          // the key was being written, or changed before the reply came
	Unfit             // the reply was an error or too large, or its life is unknown or over
	skips
)

var skipNames = [skips]string{"", "excluded", "unprofitable", "budget", "untracked", "in_flight", "changing", "unfit"}

// Tally is what one client counts on its own, so that a hit costs no shared write.
type Tally struct {
	Hits, Misses, Forwarded uint64
	ShadowHits              uint64        // misses that the cache could have answered
	StaleHits               uint64        // hits while Redis was away
	Reads                   uint64        // of keys, by cacheable commands
	Skipped                 [skips]uint32 // keys that missed; those that filled count as NotSkipped
}

// Counters add up the tallies of all clients.
type Counters struct {
	stripes [32]struct {
		hits, misses, forwarded, rounds atomic.Uint64
		reads, shadowHits, staleHits    atomic.Uint64
		skipped                         [skips]atomic.Uint64
		_                               [8]byte // two cache lines each
	}
}

// Take moves t into the counters. Clients with different numbers seldom touch the same memory.
func (c *Counters) Take(client int, t *Tally) {
	if t.Hits|t.Misses|t.Forwarded == 0 {
		return
	}
	stripe := &c.stripes[client%len(c.stripes)]
	stripe.rounds.Add(1)
	if t.Hits > 0 {
		stripe.hits.Add(t.Hits)
	}
	if t.Reads > 0 {
		stripe.reads.Add(t.Reads)
	}
	if t.Misses > 0 {
		stripe.misses.Add(t.Misses)
	}
	if t.StaleHits > 0 {
		stripe.staleHits.Add(t.StaleHits)
	}
	if t.ShadowHits > 0 {
		stripe.shadowHits.Add(t.ShadowHits)
	}
	// Shadow hits are kept apart, so that the difference of the two never falls from one Report to the next.
	if t.Forwarded > t.ShadowHits {
		stripe.forwarded.Add(t.Forwarded - t.ShadowHits)
	}
	if t.Skipped != [skips]uint32{} {
		for cause, n := range t.Skipped {
			if n > 0 {
				stripe.skipped[cause].Add(uint64(n))
			}
		}
	}
	*t = Tally{}
}

// Reads returns how many keys the cacheable commands have read.
func (c *Counters) Reads() (n uint64) {
	for i := range c.stripes {
		n += c.stripes[i].reads.Load()
	}
	return n
}

// Report fills in the counters' part of s.
func (c *Counters) Report(s *Snapshot) {
	for i := range c.stripes {
		stripe := &c.stripes[i]
		s.Hits += stripe.hits.Load()
		shadowHits := stripe.shadowHits.Load()
		s.ShadowHits += shadowHits
		s.StaleHits += stripe.staleHits.Load()
		s.Misses += stripe.misses.Load()
		s.Forwarded += stripe.forwarded.Load() + shadowHits
		s.Rounds += stripe.rounds.Load()
		for cause := range s.Skipped {
			s.Skipped[cause] += stripe.skipped[cause].Load()
		}
	}
}
