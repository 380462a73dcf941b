package backend

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// fullFor is how long a node counts as full after it has said so.
const fullFor = 10 * time.Second

func (n *Node) noteIfFull(reply []byte) {
	if resp.HasCode(reply, "OOM ") {
		n.fullUntil.Store(int64(clock.Now() + fullFor))
	}
}

// Full reports whether the node has lately been out of memory. It then queues nothing in a transaction, not even a read.
func (n *Node) Full(now clock.Time) bool { return now < clock.Time(n.fullUntil.Load()) }
