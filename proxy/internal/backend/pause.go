package backend

import (
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// pause is when a CLIENT PAUSE that passed through this proxy ends, or has ended. A node that is silent
// until then does as it was told, so no timeout runs.
type pause struct {
	writes, all atomic.Int64
}

// Pause follows a CLIENT PAUSE that the node has accepted. As there, the later end and the stricter kind win.
func (n *Node) Pause(until clock.Time, all bool) {
	_, wasAll := n.Paused(clock.Now())
	end := max(n.pause.writes.Load(), int64(until))
	n.pause.writes.Store(end)
	if all || wasAll {
		n.pause.all.Store(end)
	}
}

// Unpause follows a CLIENT UNPAUSE. It is also for a lost link, since a Redis that restarts forgets its pause.
func (n *Node) Unpause() {
	now := int64(clock.Now())
	n.pause.writes.Store(min(now, n.pause.writes.Load()))
	n.pause.all.Store(min(now, n.pause.all.Load()))
}

// Paused reports whether the node holds back writes, and whether it holds back all commands.
func (n *Node) Paused(now clock.Time) (writes, all bool) {
	return int64(now) < n.pause.writes.Load(), int64(now) < n.pause.all.Load()
}

// patience returns how long a command that writes nothing may take from now on.
func (n *Node) patience() time.Duration {
	return n.opts.Timeout + max(0, clock.Time(n.pause.all.Load())-clock.Now())
}
