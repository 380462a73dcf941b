package backend

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// ping returns a channel that is closed when a PING sent since the given time is answered, or the
// lane has failed. One PING serves all who were waiting before it was sent.
func (l *Lane) ping(since clock.Time) <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if last := l.lastPing; last != nil && (!last.Written || last.sent >= since) {
		return last.pong
	}
	r := &Request{Commands: cmdPing, Count: 1, pong: make(chan struct{})}
	if l.noPing {
		r.Commands = cmdHello // every user may; a refused PING would fill the ACL log
	}
	if l.enqueue(r) {
		l.lastPing = r
	} else {
		close(r.pong)
	}
	return r.pong
}

// ponged takes any reply as proof: even an error comes after what Redis sent before.
func (l *Lane) ponged(r *Request) {
	if l.owns {
		l.Source.Prove(r.sent)
	}
	if l == l.node.link.Load() {
		l.node.loading.Store(resp.HasCode(r.replies, "LOADING", ownPrefix))
	}
}

// fence waits until each lane has answered a PING sent since the given time. It gives up after the
// lease, by when a silent lane's entries are no longer served in any case.
func (n *Node) fence(since clock.Time, lanes ...*Lane) {
	var room [4]<-chan struct{}
	pongs := room[:0]
	for _, l := range lanes {
		pongs = append(pongs, l.ping(since))
	}
	timer := time.NewTimer(since + n.opts.Lease - clock.Now())
	defer timer.Stop()
	for _, pong := range pongs {
		select {
		case <-pong:
		case <-timer.C:
			return
		}
	}
}

// Fence returns when no entry of this node can be served that a change before now has outdated.
// The lanes are asked as well as the link, because Redis reports nothing for a lane that it has closed.
func (n *Node) Fence() {
	link := n.trackingLink()
	if link == nil {
		return
	}
	since, lanes := clock.Now(), []*Lane{link}
	for _, l := range n.allLanes() {
		if l.link == link && l.Source.Proven() > 0 { // one that is still dialling has no entries
			lanes = append(lanes, l)
		}
	}
	n.fence(since, lanes...)
}
