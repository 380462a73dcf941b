package backend

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// mode is what the settings ask of a node's connections. When it changes they are replaced. Until then
// a lane only declines the fills that it is not fit for, so no entry depends on how soon that is.
type mode struct {
	fills  bool // the rights of their users are watched
	tracks bool // some entries depend on Redis's invalidations, not on their expiry alone
}

func (n *Node) wantedMode() mode {
	now := n.opts.Cache.Settings()
	return mode{fills: now.Size > 0, tracks: n.opts.Track && now.Tracks()}
}

// mode returns that of the link, with which the lanes must agree.
func (n *Node) mode() mode {
	if link := n.tracker.Load(); link != nil {
		return link.mode
	}
	return n.wantedMode()
}

// AwaitSettings returns when the nodes that are up have links that fit the settings, or after a second.
func AwaitSettings(nodes []*Node) {
	giveUp := clock.Now() + time.Second
	for _, n := range nodes {
		for n.Up() && n.mode() != n.wantedMode() && clock.Now() < giveUp {
			time.Sleep(time.Millisecond)
		}
	}
}
