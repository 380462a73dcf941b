package backend

import (
	"cmp"
	"errors"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/tracking"
)

// refusalPause is how long a node that refused tracking is left before it is asked again.
const refusalPause = 5 * time.Second

// keepLink keeps one connection to the node for as long as the node lives. It carries the
// heartbeat, and is the invalidation link if tracking is wanted and Redis allows it.
func (n *Node) keepLink() {
	away := false
	for n.ctx.Err() == nil {
		pause := time.After(redialPause)
		own, changed := n.opts.Login.Watch()
		link, err := n.openLink(own)
		n.markTried()
		if err == nil {
			if away {
				n.opts.Logger.Info("Redis is back", "node", n.Addr)
			}
			err = n.beat(link, changed)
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

func (n *Node) openLink(own Login) (*Lane, error) {
	var h handshake
	if own.Given {
		h.add(own.command(), optional)
	}
	var id, hello int
	if n.opts.Track {
		id = h.add(resp.Command("CLIENT", "ID"), optional)
		hello = h.add(resp.Command("HELLO", "3"), optional)
		h.add(cmdTrackNothing, optional)
	}
	needed := len(h.commands)
	h.add(resp.Command("CLIENT", "SETNAME", "nearcache-link"), optional)
	var rights int
	if n.opts.Cache.On() {
		rights = h.add(own.askRights(), optional)
	}
	pong := h.add(cmdPing, optional)
	sent := clock.Now()
	conn, err := n.connect(&h)
	if err != nil {
		return nil, err
	}
	var refusal error
	for _, reply := range h.replies[:needed] {
		refusal = RefusalError(n.Addr, reply)
		if refusal != nil {
			break
		}
	}
	if FailureOf(refusal) == NotReady {
		conn.giveBack()
		return nil, refusal
	}

	link := n.newLane()
	link.Source, link.owns, link.prefixes = cache.NewSource(nil, nil), true, new(tracking.Prefixes)
	link.Source.Prove(sent)
	link.tracks, link.refused = n.opts.Track && refusal == nil, refusal != nil
	if !own.Given || !n.noteLogin(h.replies[0]) {
		n.noteRefusal(refusal)
	}
	n.loading.Store(resp.HasCode(h.replies[pong], "LOADING", ownPrefix))
	n.running.Go(func() { link.run(func() (*Conn, error) { return conn, nil }) })
	if link.tracks {
		link.tryRedirect(string(resp.Text(h.replies[id])))
	}
	if n.opts.Cache.On() && refusal == nil {
		n.startTrackingMonitor(link, h.replies[rights], h.replies[hello])
	}
	if former := n.link.Swap(link); former != nil {
		former.Close()
	}
	n.retire(func(_ laneKey, l *Lane) bool { return n.outdated(l) })
	n.running.Go(func() { n.watchRole(link) })
	return link, nil
}

// tryRedirect finds out whether Redis can report to a link what other connections have read. Some hosted
// services cannot. Each lane then hears of its own keys, which takes RESP3 or else a side lane.
func (l *Lane) tryRedirect(id string) {
	reply := l.Do(resp.Command("CLIENT", "TRACKING", "ON", "REDIRECT", id, "OPTIN"), 1).Reply(0)
	if !resp.IsError(reply) || Transient(reply) {
		l.redirect = id
	}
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
	n.opts.Logger.Warn("Redis refuses tracking, so nothing is cached; give --redis a user who may run "+
		"CLIENT ID and CLIENT TRACKING on Redis 6 or later, or cache by expiry alone with --consistency ttl",
		"node", n.Addr, "cause", cause)
}

// beat sends heartbeats until the link ends, and returns why it did, or nil if it is to be replaced.
func (n *Node) beat(link *Lane, loginChanged <-chan struct{}) error {
	interval := min(n.opts.Lease/4, time.Second)
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	askAgain := time.NewTicker(refusalPause)
	defer askAgain.Stop()
	renewed := true
	for beats := 1; ; beats++ {
		select {
		case <-link.closed:
			if errors.Is(link.aborted, errRepointed) {
				return nil
			}
			return link.err
		case <-loginChanged:
			if link.refused {
				return nil
			}
			_, loginChanged = n.opts.Login.Watch()
			renewed = n.renewLogin(link)
		case <-askAgain.C:
			if link.refused {
				return nil
			}
			if !renewed || n.loginRefused.Load() {
				renewed = n.renewLogin(link)
			}
		case <-ticker.C:
		}
		if beats%2 == 0 {
			n.rereadRules(link)
			n.probeReads()
		}
		recently := clock.Now() - interval/2
		link.ping(recently)
		for _, l := range n.allLanes() {
			if !l.long {
				l.heartbeat(recently)
			} else if l.owner == nil {
				l.KeepAlive(clock.Now())
			}
			if side := l.side.Load(); side != nil {
				side.ping(recently)
			}
		}
	}
}

// invalidate takes in a push, on the link or on a lane that is not redirected.
func (l *Lane) invalidate(push []byte) {
	n, link := l.node, cmp.Or(l.link, l)
	parts := resp.Elements(push)
	if link.prefixes == nil || len(parts) != 2 || string(resp.Text(parts[0])) != "invalidate" {
		return
	}
	if resp.IsNull(parts[1]) { // a flush
		n.Drop()
		n.budget.Clear()
	}
	l.chargePush()
	keys := resp.Elements(parts[1])
	if len(keys) > 0 && !link.prefixes.Reported(resp.Text(keys[0]), len(keys)) {
		n.budget.Release()
	}
	for _, key := range keys {
		n.opts.Cache.Invalidate(resp.Text(key))
	}
}

// trackingLink returns the invalidation link, or nil if there is none.
func (n *Node) trackingLink() *Lane {
	if link := n.link.Load(); link != nil && link.tracks && link.is(laneOpen) {
		return link
	}
	return nil
}
