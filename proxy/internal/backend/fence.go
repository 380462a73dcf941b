package backend

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

const maxFence = 2 * time.Second

// heartbeat proves the lane since the given time. A client's command does that as well as a PING.
func (l *Lane) heartbeat(since clock.Time) {
	switch {
	case l.long:
		l.KeepAlive(clock.Now())
	case clock.Time(l.heard.Load()) >= since:
		l.prove()
	default:
		l.ping(since)
	}
	if side := l.side.lane.Load(); side != nil {
		side.ping(since)
	}
}

// prove takes any reply as proof: even an error comes after what Redis sent before.
func (l *Lane) prove() {
	if l.tracker == nil {
		return
	}
	proven := l.heard.Load()
	if side := l.side.lane.Load(); side != nil && side.Open() {
		proven = min(proven, side.heard.Load())
	}
	asOf := l.node.asOf(clock.Time(proven))
	l.Source.Prove(asOf)
	l.broadcast.Prove(asOf)
}

// fence waits until the lane and its link have answered a PING sent since the given time.
func (l *Lane) fence(since clock.Time) {
	if replica := l.node.opts.Replica; replica != nil {
		if !replica.CatchUp(since) {
			return
		}
		since = clock.Now()
	}
	if side := l.side.lane.Load(); side != nil {
		l.tracker.fence(since, l.ping(since), side.ping(since))
	} else {
		l.tracker.fence(since, l.ping(since))
	}
}

// fence waits for the pongs, and until the link is proven since the given time. It gives up after the
// lease or maxFence, and the read that waits for it then goes to Redis.
func (t *tracker) fence(since clock.Time, pongs ...<-chan struct{}) {
	if t.node.silence.Load() != nil {
		return
	}
	timer := time.NewTimer(since + min(t.node.opts.Lease, maxFence) - clock.Now())
	defer timer.Stop()
	await := func(pong <-chan struct{}) bool {
		select {
		case <-pong:
			return true
		case <-timer.C:
			return false
		}
	}
	own := t.ping(since)
	for _, pong := range pongs {
		if !await(pong) {
			return
		}
	}
	if await(own) && t.source.Proven() < since { // see answered; a PING sent after that reply is read in a later turn
		await(t.ping(clock.Now()))
	}
}

// RequireFence makes sure that no entry of this node is served that a change before now has outdated.
func (n *Node) RequireFence() {
	n.anyKeyChanged((*Node).RequireFence)
	if t := n.tracker.Load(); t != nil {
		t.source.RequireFence()
	}
}
