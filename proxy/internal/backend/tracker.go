package backend

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/tracking"
)

// refusalPause is how long a node that refused tracking is left before it is asked again.
const refusalPause = 5 * time.Second

// tracker is a node's invalidation link, for as long as that lasts. It carries the heartbeat even if
// nothing is tracked.
type tracker struct {
	*Pipe
	node     *Node
	source   *cache.Source // behind those of the lanes
	prefixes *tracking.Prefixes
	conn     *Conn
	mode     mode
	tracks   bool        // tracking is wanted, and Redis allows it
	refused  bool        // Redis refused its login, or tracking
	redirect string      // the id under which Redis knows it, or "" if Redis cannot redirect to it
	noRole   atomic.Bool // Redis refuses it HELLO
	pushes   pushMeter

	reportsMisses atomic.Bool // see keymiss.go
	stalled       linkStall
}

// keepLink keeps one connection to the node for as long as the node lives. It carries the
// heartbeat, and is the invalidation link if tracking is wanted and Redis allows it.
func (n *Node) keepLink() {
	for n.ctx.Err() == nil {
		pause := time.After(redialPause)
		own, changed := n.opts.Login.Watch()
		link, err := n.openLink(own)
		n.unreached.Store(err != nil)
		n.markTried()
		if err == nil {
			n.noteBack()
			err = n.beat(link, changed)
		} else {
			n.noteFailedLink(err)
		}
		if err != nil {
			n.Unpause()
			n.noteAway(err)
		}
		select {
		case <-pause:
		case <-n.ctx.Done():
		}
	}
}

func (n *Node) openLink(own Login) (*tracker, error) {
	var h handshake
	mode := n.wantedMode()
	if own.Given {
		h.add(own.command(), optional)
	}
	var id, hello int
	if mode.tracks {
		id = h.add(resp.Command("CLIENT", "ID"), optional)
		hello = h.add(cmdRESP3, optional)
		h.add(cmdTrackNothing, optional)
	}
	needed := len(h.commands)
	h.add(resp.Command("CLIENT", "SETNAME", "nearcache-link"), optional)
	var rights int
	if mode.fills {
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

	link := &tracker{node: n, conn: conn, mode: mode, source: cache.NewRoot(&n.origin), prefixes: new(tracking.Prefixes)}
	link.Pipe = newPipe(pipeOptions{addr: n.Addr, timeout: n.opts.Timeout, shared: true, pausedUntil: &n.pause.all}, link)
	link.stall.sitOut = link.sitOut
	link.source.Prove(n.asOf(sent))
	link.tracks, link.refused = mode.tracks && refusal == nil, refusal != nil
	if !own.Given || !n.noteLogin(h.replies[0]) {
		n.noteRefusal(refusal)
	}
	n.notePong(h.replies[pong], sent)
	n.running.Go(link.run)
	if link.tracks {
		link.tryRedirect(string(resp.Text(h.replies[id])))
	}
	if mode.fills && refusal == nil {
		n.startTrackingMonitor(link, h.replies[rights], h.replies[hello])
	}
	if former := n.tracker.Swap(link); former != nil {
		former.Close()
	}
	n.retire(func(_ laneKey, l *Lane) bool { return n.outdated(l) })
	n.running.Go(func() { n.watchRole(link) })
	return link, nil
}

func (t *tracker) connect() (*Conn, error) { return t.conn, nil }

func (t *tracker) beforeWrite(flush []*Request) []*Request {
	t.askSlotsWithPings(flush)
	return flush
}

func (t *tracker) take(frame []byte, _ *Request) bool {
	if frame[0] == '>' {
		t.invalidate(frame, &t.pushes, nil)
	}
	return frame[0] == '>'
}

func (t *tracker) answered(r *Request, now clock.Time) {
	defer r.handBack()
	t.resume()
	t.node.countExtra(r)
	if !r.Heartbeat() {
		return
	}
	if t.tracks { // a change that Redis made when the PING left has been applied by now, since its report came first
		t.node.invalidationDelay.Observe(now - r.sent)
	}
	proven := r.sent
	// Redis broadcasts at the end of a turn of its loop, so only earlier turns are proven. A script that
	// runs long puts that end off.
	if t.prefixes.Len() > 0 {
		proven = r.turn
		if resp.HasCode(r.replies, "BUSY ") {
			t.node.dropBroadcast()
		}
	}
	t.checkSlots(r)
	t.source.Prove(t.node.asOf(proven))
	if t == t.node.tracker.Load() {
		t.node.notePong(r.replies, r.sent)
	}
}

func (n *Node) notePong(pong []byte, sent clock.Time) {
	loading := resp.HasCode(pong, "LOADING", ownPrefix)
	if !loading {
		n.origin.Hear(n.asOf(sent))
	}
	n.loading.Store(loading)
}

func (t *tracker) ended(e ending) {
	n := t.node
	n.opts.Cache.Lose(t.source)
	if FailureOf(e.err) != Silent {
		n.pipeEnded(e)
		return
	}
	n.noteLoss(e)
	n.running.Go(func() { t.stalled.awaitSignOfLife(e.conn) })
}

// trackingCommands returns what makes another connection track, with these options. The last one says whether it does.
func (t *tracker) trackingCommands(options ...string) [][]byte {
	args := []string{"CLIENT", "TRACKING", "ON"}
	if t.redirect == "" {
		return [][]byte{cmdRESP3, resp.Command(append(args, options...)...)}
	}
	return [][]byte{resp.Command(append(append(args, "REDIRECT", t.redirect), options...)...)}
}

// tryRedirect finds out whether Redis can report to a link what other connections have read. Some hosted
// services cannot. Each lane then hears of its own keys, which takes RESP3 or else a side lane.
func (t *tracker) tryRedirect(id string) {
	reply := t.Do(resp.Command("CLIENT", "TRACKING", "ON", "REDIRECT", id, "OPTIN"), 1).Reply(0)
	if !resp.IsError(reply) || Transient(reply) {
		t.redirect = id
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
func (n *Node) beat(link *tracker, loginChanged <-chan struct{}) error {
	interval := min(n.opts.Lease/4, time.Second)
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	askAgain := time.NewTicker(refusalPause)
	defer askAgain.Stop()
	renewed := true
	for beats := 1; ; beats++ {
		settingsChanged := n.opts.Cache.SettingsChanged()
		if link.mode != n.wantedMode() {
			return nil
		}
		select {
		case <-settingsChanged:
			continue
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
			l.heartbeat(recently)
		}
	}
}

// currentTracker returns the invalidation link, or nil if there is none that tracks.
func (n *Node) currentTracker() *tracker {
	if t := n.tracker.Load(); t != nil && t.tracks && t.Open() {
		return t
	}
	return nil
}
