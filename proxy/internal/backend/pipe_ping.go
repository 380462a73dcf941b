package backend

import (
	"os"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// idleTime is how long a connection can be unused and still be safe from Redis's timeout setting,
// which is a second at least.
const idleTime = 500 * time.Millisecond

// pings is what a pipe knows of its own PINGs.
type pings struct {
	last    *Request
	refused bool // the user may not PING
}

// ping returns a channel that is closed when a PING sent since the given time is answered, or the
// pipe has failed. One PING serves all who were waiting before it was sent.
func (p *Pipe) ping(since clock.Time) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := p.pings.last; last != nil && (!last.Written || last.sent >= since || p.stall.began != 0) {
		return last.pong
	}
	r := &Request{Commands: cmdPing, Count: 1, Long: p.long, own: true, pong: make(chan struct{})}
	if p.pings.refused || p.long {
		r.Commands = cmdHello // every user may; a refused PING would fill the ACL log
	}
	if p.enqueue(r) {
		p.pings.last = r
	} else {
		close(r.pong)
	}
	return r.pong
}

// KeepAlive shows Redis that an idle pipe without heartbeats is in use. It does not wait. The pipe must
// not be in a transaction or subscribed.
func (p *Pipe) KeepAlive(now clock.Time) {
	p.mu.Lock()
	idle := p.idle() && now-p.waiting > idleTime
	p.mu.Unlock()
	if idle {
		p.ping(now)
	}
}

// AwaitKeepAlive returns when the last KeepAlive is answered, or has timed out and ended the pipe.
// A login must not be sent before (see exchange).
func (p *Pipe) AwaitKeepAlive() {
	p.mu.Lock()
	last := p.pings.last
	p.mu.Unlock()
	if last == nil {
		return
	}
	select {
	case <-last.pong:
		return
	default: // no timer on the usual path
	}
	select {
	case <-last.pong:
	case <-time.After(p.timeout):
		p.abort(os.ErrDeadlineExceeded)
		<-last.pong
	}
}
