package backend

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

const maxFence = 2 * time.Second

// ping returns a channel that is closed when a PING sent since the given time is answered, or the
// lane has failed. One PING serves all who were waiting before it was sent.
func (l *Lane) ping(since clock.Time) <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if last := l.lastPing; last != nil && (!last.Written || last.sent >= since) {
		return last.pong
	}
	r := &Request{Commands: cmdPing, Count: 1, Long: l.long, own: true, pong: make(chan struct{})}
	if l.noPing || l.long {
		r.Commands = cmdHello // every user may; a refused PING would fill the ACL log
	}
	if l.enqueue(r) {
		l.lastPing = r
	} else {
		close(r.pong)
	}
	return r.pong
}

// heartbeat proves the lane since the given time. A client's command does that as well as a PING.
func (l *Lane) heartbeat(since clock.Time) {
	l.mu.Lock()
	heard := l.lastHeard
	l.mu.Unlock()
	if heard >= since {
		l.prove(heard)
	} else {
		l.ping(since)
	}
}

// ponged takes any reply as proof: even an error comes after what Redis sent before.
func (l *Lane) ponged(r *Request) {
	proven := r.sent
	// Redis broadcasts at the end of a turn of its loop, so only earlier turns are proven. A script that
	// runs long puts that end off.
	if l.prefixes != nil && l.prefixes.Len() > 0 {
		proven = r.turn
		if resp.HasCode(r.replies, "BUSY ") {
			l.node.dropBroadcast()
		}
	}
	l.prove(proven)
	if l == l.node.link.Load() {
		l.node.loading.Store(resp.HasCode(r.replies, "LOADING", ownPrefix))
	}
}

// fence waits until a lane and its link have answered a PING sent since the given time. It gives up
// after the lease or maxFence, and the read that waits for it then goes to Redis.
func (n *Node) fence(since clock.Time, l, link *Lane) {
	timer := time.NewTimer(since + min(n.opts.Lease, maxFence) - clock.Now())
	defer timer.Stop()
	await := func(pong <-chan struct{}) bool {
		select {
		case <-pong:
			return true
		case <-timer.C:
			return false
		}
	}
	pongs := append(make([]<-chan struct{}, 0, 3), l.ping(since), link.ping(since))
	if side := l.side.Load(); side != nil {
		pongs = append(pongs, side.ping(since))
	}
	for _, pong := range pongs {
		if !await(pong) {
			return
		}
	}
	if link.Source.Proven() < since { // see ponged; a PING sent after that reply is read in a later turn
		await(link.ping(clock.Now()))
	}
}

// RequireFence makes sure that no entry of this node is served that a change before now has outdated.
func (n *Node) RequireFence() {
	if link := n.link.Load(); link != nil {
		link.Source.RequireFence()
	}
}
