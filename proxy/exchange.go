package proxy

import (
	"math"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

var cmdAsking = resp.Command("ASKING")

// part is the share of a batch that goes to one node.
type part struct {
	backend.Request
	node *backend.Node
	lane *backend.Lane
	away bool // submitted, and not back
}

// exchange sends the ops that need Redis, one request per node, until each has its reply.
func (s *session) exchange() {
	var tries tries
	for again := true; again; again = s.reschedule(&tries) {
		s.nodes = s.srv.topology.Current() // after the clock was read: see Topology.publish
		s.prefetchFills()
		for i := range s.ops {
			if o := &s.ops[i]; o.way <= undecided {
				s.plan(o, i >= s.writes)
			}
		}
		s.submit()
	}
}

func (s *session) prefetchFills() {
	keys := s.ahead[:0]
	for i := range s.ops {
		if o := &s.ops[i]; o.way == undecided {
			keys = append(keys, o.query.Key)
		}
		if len(keys) == cap(keys) || i == len(s.ops)-1 {
			s.srv.cache.PrefetchSlots(keys)
			keys = keys[:0]
		}
	}
}

// plan decides how a read is answered, and adds what must be sent to its node's part. A read with
// no write after it may wait for the cache: should that fail, it is sent later.
func (s *session) plan(o *op, mayWait bool) {
	read := o.way == undecided
	if read && !mayWait && s.hitPinned(o) {
		return
	}
	if read && o.to > o.from {
		s.planMany(o, mayWait)
		return
	}
	if read && mayWait && s.expectHit(&o.query) {
		o.way = cached
		return
	}
	p := s.partFor(o)
	if read {
		s.tally.Misses++
		join := cache.JoinNone
		if o == &s.ops[len(s.ops)-1] {
			join = cache.JoinAny
		} else if mayWait {
			join = cache.JoinAhead
		}
		var found bool
		if o.fill, found = s.beginFill(&o.query, p, join); found {
			o.way = joined
			return
		}
	}
	s.enlist(o, p)
	if o.asking {
		if p.add(cmdAsking, 1); o.prefix != nil {
			s.forgoCaching(o)
		}
	}
	if o.fill != nil {
		s.filling = append(s.filling, o.query.Key)
		p.addPTTL(o.query.Key)
	}
	p.Commands = append(p.Commands, o.prefix...)
	p.add(o.raw, o.hidden+1)
	o.end = p.Count
	if o.fill != nil && !s.srv.tracks() {
		p.addPTTL(o.query.Key)
	}
}

func (s *session) expectHit(q *cache.Query) bool {
	hit, ok := s.srv.cache.Lookup(q, s.now)
	return ok && s.leased(hit)
}

func (s *session) beginFill(q *cache.Query, p *part, join cache.Join) (f *cache.Fill, joined bool) {
	if p.Long || s.now < clock.Time(s.identity.noFillsUntil.Load()) {
		return nil, false
	}
	if p.Trip == nil {
		p.Trip = &cache.Trip{Lane: p.lane.ID}
	}
	return s.srv.cache.Begin(q, p.lane.Source, p.Trip, s.now, join)
}

func (s *session) enlist(o *op, p *part) {
	if o.part == nil {
		s.tally.Forwarded++
	}
	o.way, o.part, o.at, o.reply, o.hit = sent, p, p.Count, nil, ""
}

func (p *part) add(commands []byte, replies int) {
	p.Commands, p.Count = append(p.Commands, commands...), p.Count+replies
}

// addPTTL asks how long a key has left, because Redis reports its expiry late. It goes before the
// read, so that it also tells an absent key. Without tracking it goes after as well, in case someone
// sets the key in between.
func (p *part) addPTTL(key []byte) {
	p.Commands = resp.AppendBulk(append(p.Commands, "*2\r\n$4\r\nPTTL\r\n"...), key)
	p.Count++
}

func (s *session) paused() bool { return s.now < clock.Time(s.srv.pausedUntil.Load()) }

func (s *session) partFor(o *op) *part {
	switch {
	case o.fixed || o.asking:
	case o.query.Key != nil:
		o.node, _ = s.nodes.Place(o.query.Key)
	default:
		o.node = s.nodes.Any()
	}
	for _, p := range s.parts[s.open:] {
		if p.node == o.node {
			return p
		}
	}
	if len(s.parts) == cap(s.parts) {
		s.parts = append(s.parts, nil)[:len(s.parts)]
	}
	s.parts = s.parts[:len(s.parts)+1]
	last := &s.parts[len(s.parts)-1]
	if *last == nil {
		*last = new(part)
	}
	p := *last
	// A paused write would hold up everyone's reads behind it, and is meant to wait.
	p.node, p.Long = o.node, s.long || s.writes > 0 && s.paused()
	switch {
	case o.lane != nil:
		p.lane = o.lane
	case s.shards.private():
		p.lane = s.privateLane(o.node)
	case p.Long:
		p.lane = o.node.Lane(&s.identity.Identity, backend.LongLane)
	default:
		p.lane = o.node.Lane(&s.identity.Identity, s.number%s.srv.cfg.PoolSize)
	}
	return p
}

// submit sends the open parts and waits for them. Each part's fills are finished as soon as it is
// back, since other clients may have joined them and care nothing for our other nodes.
func (s *session) submit() {
	parts := s.parts[s.open:]
	s.open = len(s.parts)
	if cap(s.answers) < len(parts) {
		s.answers = make(chan *backend.Request, 2*len(parts))
	}
	waiting := 0
	for _, p := range parts {
		if p.away = p.Count > 0; p.away {
			p.lane.Submit(&p.Request, s.answers)
			waiting++
		}
	}
	for s.unpin(parts); waiting > 0; waiting-- {
		answered := s.awaitAnswer()
		for _, p := range parts {
			p.away = p.away && &p.Request != answered
		}
		s.unpin(parts)
		if len(s.filling) > 1 {
			s.srv.cache.PrefetchChanges(s.filling, true)
		}
		s.filled, s.filling = 0, s.filling[:0]
		for i := range s.ops {
			if o := &s.ops[i]; o.way == sent && &o.part.Request == answered {
				o.reply = answered.Reply(o.end - 1)
				if o.fill != nil || o.to > o.from {
					s.finishFills(o, o.reply)
				}
			}
		}
	}
}

func (s *session) awaitAnswer() *backend.Request {
	if s.abort != nil {
		select {
		case answered := <-s.answers:
			return answered
		case <-s.abort:
			s.shards.closeLanes()
			s.end(nil)
		}
	}
	return <-s.answers
}

// finishFills stores what reply holds, which may be nothing.
func (s *session) finishFills(o *op, reply []byte) {
	if resp.IsError(reply) {
		reply = nil
	}
	if o.to > o.from {
		s.finishMany(o, reply)
	} else if fill := o.fill; fill != nil {
		o.fill = nil
		s.finishFill(fill, reply, o.part, o.at, o.end)
	}
}

// What PTTL answers in place of a time.
const (
	persistent = -1
	absent     = -2
)

// finishFill takes the key's PTTL from the part's replies at before and, without tracking, at after.
func (s *session) finishFill(f *cache.Fill, reply []byte, p *part, before, after int) {
	var life time.Duration
	if reply != nil {
		if life = s.life(p.Reply(before)); !s.srv.tracks() {
			life = min(life, s.life(p.Reply(after)))
		}
		if !s.identity.filled.Load() {
			s.identity.filled.Store(true)
		}
	}
	if s.filled == 0 {
		s.filled = clock.Now()
	}
	s.srv.cache.Finish(f, reply, life, s.filled)
}

func (s *session) life(pttl []byte) time.Duration {
	if len(pttl) == 0 || pttl[0] != ':' {
		if resp.HasCode(pttl, "NOPERM", "ERR unknown command") {
			s.identity.noFillsUntil.Store(int64(s.now + rightsLife))
		}
		return 0
	}
	switch ms := resp.Int(pttl); {
	case ms == absent && s.nodes.Kind == topology.Cluster:
		// If its slot moves, the key can appear on a node that does not know that we asked.
		if s.srv.cfg.Consistency == Strict {
			return 0
		}
		return topology.SlotsInterval
	case ms == absent, ms == persistent, ms > math.MaxInt64/int64(time.Millisecond):
		return math.MaxInt64
	default:
		return time.Duration(ms) * time.Millisecond
	}
}
