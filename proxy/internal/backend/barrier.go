package backend

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// AwaitTurn returns when each node that is up has been through a turn of its loop since now, and so has
// passed on and taken in what was waiting. One PING serves all callers.
func AwaitTurn(nodes []*Node, patience time.Duration) {
	now, timeout := clock.Now(), time.After(patience)
	var pongs []<-chan struct{}
	for _, n := range nodes {
		if n.Up() {
			pongs = append(pongs, n.tracker.Load().ping(now))
		}
	}
	for _, pong := range pongs {
		select {
		case <-pong:
		case <-timeout:
			return
		}
	}
}
