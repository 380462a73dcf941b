package stats

import "sync/atomic"

// Tally is what one client counts on its own, so that a hit costs no shared write.
type Tally struct{ Hits, Misses, Forwarded uint64 }

// Counters add up the tallies of all clients.
type Counters struct {
	stripes [32]struct {
		hits, misses, forwarded atomic.Uint64
		_                       [40]byte // one cache line each
	}
}

// Take moves t into the counters. Clients with different numbers seldom touch the same memory.
func (c *Counters) Take(client int, t *Tally) {
	stripe := &c.stripes[client%len(c.stripes)]
	if t.Hits > 0 {
		stripe.hits.Add(t.Hits)
	}
	if t.Misses > 0 {
		stripe.misses.Add(t.Misses)
	}
	if t.Forwarded > 0 {
		stripe.forwarded.Add(t.Forwarded)
	}
	*t = Tally{}
}

// Report fills in the counters' part of s.
func (c *Counters) Report(s *Snapshot) {
	for i := range c.stripes {
		s.Hits += c.stripes[i].hits.Load()
		s.Misses += c.stripes[i].misses.Load()
		s.Forwarded += c.stripes[i].forwarded.Load()
	}
}
