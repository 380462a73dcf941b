package cache

import (
	"bytes"
	"encoding/binary"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/payoff"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// Fill is a read on its way to Redis. It is registered under its key before it is sent, because an
// invalidation travels on another connection and can overtake the reply that it outdates:
//
//	lane                     invalidation link
//	Redis answers "old"
//	                         Redis reports the key; the fill is unregistered
//	"old" arrives: passed on, but not stored
//
// While registered it is also the single flight that other readers join.
type Fill struct {
	query  Query // its bytes are the owner's, and are read only while the fill is registered
	source *Source
	trip   *Trip
	begun  clock.Time
	hash   uint64
	class  payoff.Class
	judged bool

	// Guarded by the slot's lock, and fixed once the fill is finished.
	next    *Fill
	done    chan struct{} // made by the first to join
	reply   string
	filled  clock.Time
	expires clock.Time
}

// Trip is one request to Redis that carries fills. It must last until they are finished.
type Trip struct {
	Lane   uint64 // tells the connections apart
	Queued atomic.Bool
}

// precedes reports whether Redis runs what t has so far before anything that is yet to be added to next.
func (t *Trip) precedes(next *Trip) bool { return t == next || t.Lane == next.Lane && t.Queued.Load() }

// Join says which fills in flight a read may wait for, in place of asking Redis itself.
type Join uint8

// The choices. A read with others behind it must not get a newer value than they do, so it takes JoinAhead.
const (
	JoinNone  Join = iota
	JoinAhead      // those that precede its own Trip
	JoinAny
	// Follow joins none. It is for a fill that is of use only with one that has been begun, and is not judged by itself.
	Follow
)

var spareFills = sync.Pool{New: func() any { return new(Fill) }}

// unlink unregisters the fills that match, and reports whether there was one.
func (s *slot) unlink(match func(*Fill) bool) (found bool) {
	for link := &s.fills; *link != nil; {
		if f := *link; match(f) {
			*link, found = f.next, true
		} else {
			link = &f.next
		}
	}
	return found
}

func (s *slot) unlinkFills(key []byte) {
	if s.fills != nil {
		s.unlink(func(f *Fill) bool { return bytes.Equal(f.query.Key, key) })
	}
}

// ChooseSource returns what a fill of key is to depend on, or nil if there can be none. repeated says
// that the key has missed before. It is called with a lock of the cache held.
type ChooseSource func(key []byte, repeated bool) *Source

// Begin registers a fill for q, whose bytes must last until the caller calls Finish. now is a time
// before the caller chose the node. If the same fill is in flight, the cause is stats.InFlight, and
// the fill is that one if the caller may join it. With any other cause there is no fill, and nothing
// has been allocated.
func (c *Cache) Begin(q *Query, choose ChooseSource, trip *Trip, now clock.Time, join Join) (*Fill, stats.Skip) {
	switch {
	case !c.Settings().Admits(q.Key):
		return nil, stats.Excluded
	case len(q.Tail) > maxTail:
		return nil, stats.Unfit
	}
	policy := c.Settings().PolicyOf(q.Key)
	hash, s, mu := c.locate(q.Key)
	mu.Lock()
	defer mu.Unlock()
	if q.Variant.refilled() && !policy.OutlastsWrites {
		c.noteMiss(s, hash, q)
	}
	if c.changing(s, hash) && !policy.OutlastsWrites {
		return nil, stats.Changing
	}
	for f := s.fills; f != nil; f = f.next {
		if !f.query.equals(q) || c.outdates(f.source, f.begun) {
			continue
		}
		if join == JoinNone || join == Follow || join == JoinAhead && !f.trip.precedes(trip) {
			return nil, stats.InFlight
		}
		if f.done == nil {
			f.done = make(chan struct{})
		}
		return f, stats.InFlight
	}
	// A fill without tracking costs Redis too little to be judged.
	class, pays, judged := payoff.Class(0), true, join != Follow && policy.Tracked()
	if judged {
		class, pays = c.judge().Miss(hash)
	}
	if !pays {
		return nil, stats.Unprofitable
	}
	source := choose(q.Key, !judged || class.Repeated())
	if source == nil {
		return nil, stats.OverBudget
	}
	if judge := c.judge(); judged && judge.Filled(class) {
		judge.Reprice(c.traffic())
	} else if !judged && policy.Tracked() {
		judge.Followed()
	}
	f, _ := spareFills.Get().(*Fill)
	*f = Fill{query: *q, source: source, trip: trip, begun: now, hash: hash, class: class, judged: judged, next: s.fills}
	s.fills = f
	return f, stats.NotSkipped
}

// Key returns the fill's key. It is for the fill's owner, until Finish.
func (f *Fill) Key() []byte { return f.query.Key }

// Source returns what the fill depends on. It is for the fill's owner, until Finish.
func (f *Fill) Source() *Source { return f.source }

// Finish ends a fill with Redis's reply, or with nil if there is none fit to keep. life is
// how long the key had left when Redis read it, and now a time after the reply came.
func (c *Cache) Finish(f *Fill, reply []byte, life time.Duration, now clock.Time) {
	q := &f.query
	e := c.newEntry(q.Key, q.Variant, len(q.Tail), f.source, f.begun, life, now)
	e.use = uint32(unreadBit) | uint32(f.class)
	judge := c.judge()
	if !f.judged {
		e.use, judge = firstUse(now), nil
	}
	var key string
	if reply != nil && c.Fits(len(q.Key)+len(q.Tail)+len(reply)) {
		key, e.text = joinText(q.Key, q.Tail, reply, after(f.begun, life))
	}

	s, mu := c.slotOf(f.hash)
	mu.Lock()
	defer mu.Unlock()
	registered := s.unlink(func(other *Fill) bool { return other == f })
	switch {
	case c.outdates(f.source, f.begun), !registered && f.done != nil: // not the key's fault, or of use all the same
		c.outdated.Add(1)
	case !registered:
		c.outdated.Add(1)
		judge.Wasted(f.hash, f.class)
	case e.text == "" || now >= e.expires:
		c.unfit.Add(1)
		judge.Wasted(f.hash, f.class)
	default:
		c.store(key, q, e)
	}
	if f.done != nil {
		f.reply, f.filled, f.expires = string(reply), e.filled(), e.expires
		close(f.done)
	} else {
		*f = Fill{}
		spareFills.Put(f)
	}
}

// joinText puts a key and its entry's text side by side, so that a hit finds both in one place.
func joinText(key, tail, reply []byte, limit clock.Time) (_, text string) {
	var b strings.Builder
	b.Grow(len(key) + len(tail) + len(reply) + limitSize)
	b.Write(key)
	b.Write(tail)
	b.Write(reply)
	b.Write(binary.LittleEndian.AppendUint64(make([]byte, 0, limitSize), uint64(limit)))
	return b.String()[:len(key)], b.String()[len(key):]
}

// Gave reports whether hit is the entry that f stored. f must have been awaited.
func (f *Fill) Gave(hit Hit) bool { return hit.Filled == f.filled && hit.Source == f.source }

// Await waits for a joined fill. Its reply serves a read that began at now, and that accepts
// nothing older than since, unless it is outdated for such a read.
func (c *Cache) Await(f *Fill, now, since clock.Time) (reply string, ok bool) {
	<-f.done
	return f.reply, f.reply != "" && f.begun >= max(since, f.source.Due(now)) && now < f.expires && !c.outdates(f.source, f.begun)
}
