package backend

import (
	"slices"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// A user who may not run CLIENT CACHING cannot choose what a lane tracks, and where Redis has no REDIRECT
// a RESP2 lane cannot track at all. Such a lane gets a side lane, on which Redis tracks everything, and which
// reads nothing but the PTTL of keys that are about to be filled. The fill is sent when that is answered,
// since a write before then would go unreported.

// side is a lane's account of its side lane.
type side struct {
	needed       atomic.Bool
	lane         atomic.Pointer[sideLane] // changed under Node.mu
	refusedUntil atomic.Int64
	ended        bool // the main lane has; guarded by Node.mu
}

// sideLane shares its main lane's Source: that is proven only as far as both are, and dropped when either is lost.
type sideLane struct {
	*Pipe
	main   *Lane
	heard  atomic.Int64 // when the last request that was answered was sent
	pushes pushMeter
}

func (s *sideLane) connect() (*Conn, error) {
	conn, err := s.main.open(s.Pipe, laneName, s.main.tracker.trackingCommands(), required)
	if FailureOf(err) == Refused {
		s.main.side.refusedUntil.Store(int64(clock.Now() + refusalPause))
	}
	return conn, err
}

func (s *sideLane) beforeWrite(flush []*Request) []*Request { return flush }

func (s *sideLane) take(frame []byte, _ *Request) bool {
	if frame[0] == '>' {
		s.main.tracker.invalidate(frame, &s.pushes, nil)
	}
	return frame[0] == '>'
}

func (s *sideLane) answered(r *Request, _ clock.Time) {
	s.heard.Store(int64(r.sent))
	if r.Heartbeat() {
		s.main.prove()
	}
	s.main.node.countExtra(r)
	r.handBack()
}

func (s *sideLane) ended(e ending) {
	s.main.node.opts.Cache.Interrupt(s.main.Source)
	s.main.holder.Reset()
	s.main.node.pipeEnded(e)
}

// withoutOptIns takes the CLIENT CACHING commands out of r, and appends their keys to keys.
func (r *Request) withoutOptIns(keys [][]byte) [][]byte {
	if len(r.optIns) == 0 {
		return keys
	}
	kept, from := r.Commands[:0], 0
	for _, o := range r.optIns {
		kept, from = append(kept, r.Commands[from:o.offset]...), o.offset+len(cmdOptIn)
		keys = append(keys, o.key)
	}
	for i := range r.turns {
		t := &r.turns[i]
		before, _ := slices.BinarySearchFunc(r.optIns, t.from, func(o optIn, at int) int { return o.offset - at })
		t.from, t.to = t.from-before*len(cmdOptIn), t.to-before*len(cmdOptIn)
	}
	r.Commands = append(kept, r.Commands[from:]...)
	clear(r.optIns)
	r.optIns = r.optIns[:0]
	return keys
}

// submitAside is Submit by way of the side lane. It waits for that lane.
func (l *Lane) submitAside(r *Request, done chan<- *Request) {
	l.trackAside(r)
	l.Pipe.Submit(r, done)
}

// trackAside returns when Redis tracks the key of each fill, or the fill has been outdated.
func (l *Lane) trackAside(requests ...*Request) {
	var keys [][]byte
	for _, r := range requests {
		keys = r.withoutOptIns(keys)
	}
	if len(keys) == 0 {
		return
	}
	var commands []byte
	for _, key := range keys {
		commands = appendPTTL(commands, key)
	}
	r := l.sideLane().Do(commands, len(keys))
	for i, key := range keys {
		if reply := r.Reply(i); reply == nil || resp.IsError(reply) {
			l.notTracked(key)
		}
	}
}

// sideLane returns the side lane, which is a closed one for a while after Redis has refused it.
func (l *Lane) sideLane() *sideLane {
	n := l.node
	n.mu.Lock()
	defer n.mu.Unlock()
	s := l.side.lane.Load()
	if s != nil && (s.Open() || clock.Now() < clock.Time(l.side.refusedUntil.Load())) {
		return s
	}
	s = &sideLane{main: l}
	s.Pipe = newPipe(l.pipeOptions, s)
	l.sitOutWithLink(s.Pipe)
	s.heard.Store(int64(clock.Now())) // it has tracked nothing before
	l.side.lane.Store(s)
	if l.side.ended {
		s.Close()
	}
	n.start(s.Pipe)
	return s
}

func (l *Lane) closeSide() {
	l.node.mu.Lock()
	defer l.node.mu.Unlock()
	l.side.ended = true
	if s := l.side.lane.Load(); s != nil {
		s.Close()
	}
}
