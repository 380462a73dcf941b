package backend

import (
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/tracking"
)

// Lane is a pipe on which the requests of many clients of one identity are batched, and whose reads may fill.
type Lane struct {
	*Pipe
	// Source is what the lane's fills depend on. It is lost from the start if the lane may not fill.
	Source *cache.Source

	id       uint64 // unique in the process
	node     *Node
	identity *Identity
	heard    atomic.Int64 // when the last request that was answered was sent
	pushes   pushMeter

	connected atomic.Int64 // when its handshake ended

	// For fills: see fill.go, side.go, health.go and touch.go.
	tracker           *tracker      // while Redis reports changes to what the lane reads
	broadcast         *cache.Source // in place of Source, for keys that a prefix covers
	holder            *tracking.Holder
	expiring, lasting *cache.Source // in place of Source, for keys that are not tracked: see Node
	mode              mode
	user              *user
	chooseSource      cache.ChooseSource
	untracked         atomic.Bool // Redis refused it tracking
	side              side
	probe             probe
	mayTouch          permission
}

// laneName is how CLIENT LIST shows a lane.
const laneName = "nearcache-lane"

var lanesMade atomic.Uint64

func (n *Node) newLane(key laneKey) *Lane {
	l := &Lane{id: lanesMade.Add(1), node: n, identity: key.identity, Source: n.nowhere}
	l.Pipe = newPipe(pipeOptions{
		addr: n.Addr, timeout: n.opts.Timeout, shared: true, long: key.number == LongLane, pausedUntil: &n.pause.writes,
	}, l)
	if !l.long {
		l.giveSources(key)
	}
	if key.number == orderedLane {
		l.makeOrdered()
	}
	return l
}

// Submit is Pipe.Submit for a request that may have fills.
func (l *Lane) Submit(r *Request, done chan<- *Request) {
	if len(r.optIns) > 0 && l.side.needed.Load() {
		go l.submitAside(r, done)
		return
	}
	l.Pipe.Submit(r, done)
}

func (l *Lane) connect() (*Conn, error) {
	// A RESP2 lane that cannot redirect leaves the tracking to its side lane.
	tracking := [][]byte{cmdPing}
	if t := l.tracker; t != nil && (t.redirect != "" || l.identity.RESP3) {
		tracking = t.trackingCommands("OPTIN")
	}
	return l.open(l.Pipe, laneName, tracking, optional)
}

// open connects the lane's own pipe or its side lane's. It turns tracking on with the proxy's rights,
// which the client's user may lack, and then gives those up for the client's.
func (l *Lane) open(pipe *Pipe, name string, tracking [][]byte, needed need) (*Conn, error) {
	n, own := l.node, l.node.opts.Login.Current()
	p := Profile{Login: l.identity.Login, DB: l.identity.DB, RESP3: l.identity.RESP3, Modes: l.identity.Modes}
	var h handshake
	asksRules := l.user != nil && pipe == l.Pipe
	asksAsProxy := asksRules && n.mayAskRights.Load()
	readOnly := n.IsReplica() && n.opts.Replica.Cluster
	asProxy := own.Given && (l.tracker != nil || asksAsProxy || readOnly)
	if asProxy {
		h.add(own.command(), optional)
		if !p.Login.Given {
			p.Login = anonymousLogin
		}
	}
	h.add(resp.Command("CLIENT", "SETNAME", name), optional)
	if readOnly {
		h.add(cmdReadOnly, optional)
	}
	var tracked, rights int
	if l.tracker != nil {
		for _, command := range tracking {
			tracked = h.add(command, needed)
		}
	}
	if asksAsProxy {
		rights = h.add(l.user.askRules, optional)
	}
	h.adopt(p)
	if asksRules && !asksAsProxy && !l.user.unreadable.Load() {
		rights = h.add(l.user.askRules, optional)
	}
	h.add(cmdPing, loggedIn)
	sent := clock.Now()
	conn, err := n.connect(&h)
	if pipe == l.Pipe {
		l.connected.Store(int64(clock.Now()))
	}
	loginRefused := asProxy && h.replies != nil && n.noteLogin(h.replies[0])
	if err == nil && rights > 0 && !loginRefused {
		n.noteRules(l.user, h.replies[rights])
	}
	if err != nil || l.tracker == nil || pipe != l.Pipe {
		return conn, err
	}
	l.noteTracking(h.replies[tracked], sent, loginRefused)
	if rights > 0 && !mayTry(h.replies[rights], rightToOptIn) {
		l.side.needed.Store(true)
	}
	return conn, nil
}

// noteTracking takes in the reply to the lane's CLIENT TRACKING.
func (l *Lane) noteTracking(reply []byte, sent clock.Time, loginRefused bool) {
	switch {
	case !resp.IsError(reply):
		l.heard.Store(int64(sent))
		l.prove()
	case Transient(reply) || resp.HasCode(reply, "ERR The client ID"):
		l.retire() // it serves those who wait, and the next lane tries again
	default:
		l.untracked.Store(true)
		l.disown()
		if !loginRefused {
			l.node.noteRefusal(RefusalError(l.addr, reply))
		}
	}
}

func (l *Lane) beforeWrite(flush []*Request) []*Request {
	if l.side.needed.Load() {
		l.trackAside(flush...) // those that came before the need was known
	}
	return flush
}

func (l *Lane) take(frame []byte, r *Request) bool {
	switch frame[0] {
	case '>':
		if l.tracker != nil {
			l.tracker.invalidate(frame, &l.pushes, nil)
		}
		return true
	case '-':
		l.node.noteIfFull(frame)
		l.node.noteError(frame, l.Pipe, l.identity.Login)
	}
	return r != nil && len(r.optIns) > 0 && l.takeOptIn(r, frame)
}

func (l *Lane) answered(r *Request, now clock.Time) {
	l.heard.Store(int64(r.sent))
	if r.Heartbeat() {
		l.prove()
	}
	if !r.own {
		l.node.observe(now - r.sent)
	}
	l.node.countExtra(r)
	r.handBack()
}

func (l *Lane) ended(e ending) {
	l.disown()
	l.closeSide()
	l.node.pipeEnded(e)
}

// retire takes the lane out of use without failing what is under way.
func (l *Lane) retire() {
	l.disown()
	l.Pipe.retire()
}
