package cache

import (
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// An entry that is no hit is either wrong or only unproven, and the second kind may be served stale. It is unproven if it
// was good when its node was last heard, and nothing has happened since but the loss of connections and the end of its --ttl.
// Once the node is heard again it is wrong, since Redis may have changed it and told nobody.

// Origin is a node, as its entries know it.
type Origin struct {
	heard   atomic.Int64
	dropped atomic.Int64 // fills begun up to this time are wrong, whatever their source
}

// Hear records that the node, ready to serve, has answered what was sent at the given time.
func (o *Origin) Hear(sent clock.Time) { raise(&o.heard, sent) }

// Heard returns the latest such time.
func (o *Origin) Heard() clock.Time { return clock.Time(o.heard.Load()) }

// Drop makes sure that nothing that has come from the node so far is served stale.
func (o *Origin) Drop() { raise(&o.dropped, clock.Now()) }

// noteLoss records that Redis no longer reports on what depends on s so far.
func (s *Source) noteLoss() {
	before := s.lost.Load()
	if before != 0 && s.origin != nil && before >= s.origin.heard.Load() {
		return
	}
	raise(&s.wrong, clock.Time(before))
	s.lost.CompareAndSwap(before, int64(clock.Now()))
}

func (s *Source) wrongs(begun, heard clock.Time) bool {
	return int64(begun) <= s.wrong.Load() || int64(begun) <= s.dropped.Load() && s.lost.Load() < int64(heard) ||
		s.parent != nil && s.parent.wrongs(begun, heard)
}

// LookupStale is Lookup for a key whose owner was last heard at the given time, and cannot be reached.
// The hit passes for proven. There is none during a write, though an ordered one leaves the entry in place.
func (c *Cache) LookupStale(q *Query, now, heard clock.Time) (Hit, bool) {
	it := c.items.Get(q.Key, now)
	if it == nil || c.suspended.Load() > 0 || c.Disturbed(q.Key, nil) && !c.outlastsWrites(q.Key) {
		return Hit{}, false
	}
	e := it.Value.find(q, c.seed)
	if e == nil || !c.mayGoStale(e, c.Settings().PolicyOf(q.Key).ServeStale, now, heard) {
		return Hit{}, false
	}
	return Hit{entry: e, Source: e.source, Filled: e.filled(), Proven: forever}, true
}

func (c *Cache) mayGoStale(e *entry, serveStale, now, heard clock.Time) bool {
	origin := e.source.origin
	if serveStale == 0 || origin == nil {
		return false
	}
	heard = max(heard, origin.Heard())
	wasGood := heard < e.expires && e.source.Proven() > max(0, heard-c.Settings().Lease)
	wrong := now >= e.limit() || int64(e.begun) <= max(c.flushed.Load(), origin.dropped.Load()) || e.source.wrongs(e.begun, heard)
	return wasGood && !wrong && now-heard < serveStale
}
