package backend

import (
	"errors"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// refusalPause is how long a node that refused tracking is left before it is asked again.
const refusalPause = 5 * time.Second

// keepLink keeps one connection to the node for as long as the node lives. It carries the
// heartbeat, and is the invalidation link if tracking is wanted and Redis allows it.
func (n *Node) keepLink() {
	away := false
	for n.ctx.Err() == nil {
		pause := time.After(redialPause)
		link, err := n.openLink()
		n.markTried()
		if err == nil {
			if away {
				n.opts.Logger.Info("Redis is back", "node", n.Addr)
			}
			err = n.beat(link)
		}
		if err != nil && (!away || link != nil) && n.ctx.Err() == nil {
			n.opts.Logger.Warn("Redis is away; trying again", "error", err)
		}
		away = err != nil
		select {
		case <-pause:
		case <-n.ctx.Done():
		}
	}
}

func (n *Node) openLink() (*Lane, error) {
	var h handshake
	if n.opts.Login.Given {
		h.add(n.opts.Login.command(), optional)
	}
	var id int
	if n.opts.Track {
		id = h.add(resp.Command("CLIENT", "ID"), optional)
		h.add(resp.Command("CLIENT", "TRACKING", "OFF"), optional) // asks only whether we may
		h.add(resp.Command("HELLO", "3"), optional)
	}
	needed := len(h.commands)
	h.add(resp.Command("CLIENT", "SETNAME", "nearcache-link"), optional)
	pong := h.add(cmdPing, optional)
	sent := clock.Now()
	conn, err := n.connect(&h)
	if err != nil {
		return nil, err
	}
	var refusal error
	for _, reply := range h.replies[:needed] {
		if refusal = RefusalError(n.Addr, reply); refusal != nil {
			break
		}
	}
	if FailureOf(refusal) == NotReady {
		conn.giveBack()
		return nil, refusal
	}

	link := n.newLane()
	link.Source, link.owns, link.onPush = cache.NewSource(nil, nil), true, n.invalidate
	link.Source.Prove(sent)
	if n.opts.Track && refusal == nil {
		link.redirect = string(resp.Text(h.replies[id]))
	}
	n.noteRefusal(refusal)
	n.loading.Store(resp.HasCode(h.replies[pong], "LOADING", ownPrefix))
	if former := n.link.Swap(link); former != nil {
		former.Close()
	}
	n.retire(func(_ laneKey, l *Lane) bool { return n.outdated(l) })
	n.running.Go(func() { link.run(func() (*Conn, error) { return conn, nil }) })
	return link, nil
}

// noteRefusal warns once, however often Redis is asked again.
func (n *Node) noteRefusal(refusal error) {
	if refusal == nil || n.warned.Swap(true) {
		return
	}
	cause := refusal
	if e, ok := errors.AsType[*Error](refusal); ok {
		cause = e.Cause
	}
	if !n.opts.Track {
		n.opts.Logger.Warn("Redis refuses the proxy's own login", "node", n.Addr, "cause", cause)
		return
	}
	n.opts.Logger.Warn("Redis refuses tracking, so nothing is cached; give --redis a user who may run "+
		"CLIENT ID and CLIENT TRACKING on Redis 6 or later, or cache by expiry alone with --consistency ttl",
		"node", n.Addr, "cause", cause)
}

// beat sends heartbeats until the link ends, and returns why it did, or nil if it is to be replaced.
func (n *Node) beat(link *Lane) error {
	interval := min(n.opts.Lease/4, time.Second)
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	var askAgain <-chan time.Time
	if n.opts.Track && link.redirect == "" {
		askAgain = time.After(refusalPause)
	}
	for {
		select {
		case <-link.closed:
			return link.err
		case <-askAgain:
			return nil
		case <-ticker.C:
		}
		recently := clock.Now() - interval/2
		link.ping(recently)
		for _, l := range n.allLanes() {
			if !l.long {
				l.ping(recently)
			}
		}
	}
}

func (n *Node) invalidate(push []byte) {
	parts := resp.Elements(push)
	if len(parts) != 2 || string(resp.Text(parts[0])) != "invalidate" {
		return
	}
	if resp.IsNull(parts[1]) { // a flush
		n.Drop()
	}
	for _, key := range resp.Elements(parts[1]) {
		n.opts.Cache.Invalidate(resp.Text(key))
	}
}

// trackingLink returns the invalidation link, or nil if there is none.
func (n *Node) trackingLink() *Lane {
	if link := n.link.Load(); link != nil && link.redirect != "" && link.is(laneOpen) {
		return link
	}
	return nil
}
