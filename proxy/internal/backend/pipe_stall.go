package backend

import (
	"os"
	"slices"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// Redis forgets what it tracks for a connection that closes. So a pipe on which entries depend does not close
// just because Redis has been silent for the timeout. It stalls, and goes on if Redis answers after all.

// stallPoll is how often a stalled pipe asks whether to go on waiting.
const stallPoll = 50 * time.Millisecond

// stall is a pipe's wait beyond its timeout.
type stall struct {
	// sitOut reports whether to go on waiting. Without it, the pipe closes at the timeout.
	sitOut func(first bool) bool

	// Written by the reader, under the pipe's mu.
	began   clock.Time // 0 if there is no stall
	refusal error      // of new requests
}

// sitOut comes when a reply is overdue, and reports whether the reader is to go on.
func (p *Pipe) sitOut(conn *Conn) bool {
	if p.stall.sitOut == nil || !p.Open() {
		return false
	}
	first := p.stall.began == 0
	if first {
		p.mu.Lock()
		p.stall.began = clock.Now()
		p.mu.Unlock()
	}
	return p.stall.sitOut(first) && conn.Idle(stallPoll)
}

func (p *Pipe) endStall(conn *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stall.began, p.stall.refusal = 0, nil
	conn.Idle(p.timeout)
}

// dismiss fails the requests of a stalled pipe, now and until the stall ends. Each that was written leaves a
// stand-in, which takes its late replies. It reports false, and does nothing, if one of them writes a hot key,
// or is still being sent: closing the pipe keeps that from running.
func (p *Pipe) dismiss() bool {
	dismissed, ok := p.takeForDismissal()
	for _, r := range dismissed {
		r.Err = &Error{Addr: p.addr, Failure: Silent, Cause: os.ErrDeadlineExceeded}
		r.handBack()
	}
	return ok
}

func (p *Pipe) takeForDismissal() (dismissed []*Request, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for r := p.inFlight.first; r != nil; r = r.next {
		if r.flush != nil {
			return nil, false
		}
	}
	if p.writing.Load() {
		return nil, false
	}
	var kept requestQueue
	for p.inFlight.first != nil {
		r := p.inFlight.pop()
		if !r.Heartbeat() && !r.standsIn {
			dismissed = append(dismissed, r)
			owed := r.Count - r.Answered() + len(r.optIns) - r.optedIn
			r = &Request{Count: owed, own: true, standsIn: true, sent: r.sent, done: make(chan *Request, 1)}
		}
		kept.push(r)
	}
	p.unsent = slices.DeleteFunc(p.unsent, func(r *Request) bool {
		if !r.Heartbeat() {
			dismissed = append(dismissed, r)
		}
		return !r.Heartbeat()
	})
	p.inFlight = kept
	p.stall.refusal = &Error{Addr: p.addr, Failure: Unreachable, Cause: os.ErrDeadlineExceeded}
	return dismissed, true
}
