package backend

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// A hosted service fails over by pointing a name at another server. Open connections stay with the old one,
// which becomes a replica. So when one of them is seen to be on a replica, a new connection is asked for its
// role. If that is a primary, all connections move. If not, the name may be meant to lead to a replica.

const (
	roleInterval = time.Second
	// roleWait is how long a new connection waits to learn whether the others must move first.
	roleWait = 200 * time.Millisecond
	// repointTime is how long a name is expected to move after its server has stopped being a primary.
	// Later only a refused write makes the proxy look.
	repointTime = 5 * time.Minute
)

var errRepointed = errors.New("the address now leads to another server")

type failover struct {
	primaryUntil atomic.Int64 // repointTime after the link was last seen to be on a primary
	looking      atomic.Bool  // because of a refused write

	mu     sync.Mutex   // held while looking
	looked atomic.Int64 // what was seen or dialled before this time is out of date
}

func roleIn(hello []byte) string { return string(resp.Text(resp.Field(hello, "role"))) }

func (n *Node) watchRole(link *tracker) {
	for {
		n.checkRole(link, n.opts.Timeout)
		select {
		case <-time.After(roleInterval):
		case <-link.closed:
			return
		}
	}
}

// checkRole asks with HELLO, which every user may run.
func (n *Node) checkRole(link *tracker, wait time.Duration) {
	if link == nil || link.noRole.Load() {
		return
	}
	protocol := "2"
	if link.mode.tracks {
		protocol = "3"
	}
	asked, done := clock.Now(), make(chan *Request, 1)
	link.Submit(&Request{Commands: resp.Command("HELLO", protocol), Count: 1, own: true}, done)
	select {
	case r := <-done:
		switch reply := r.Reply(0); {
		case roleIn(reply) == "master":
			n.failover.primaryUntil.Store(int64(asked + repointTime))
		case roleIn(reply) == "replica" && asked < clock.Time(n.failover.primaryUntil.Load()):
			n.lookForPrimary(n.opts.Login.Current(), asked)
		case resp.IsError(reply) && !Transient(reply):
			link.noRole.Store(true)
		}
	case <-time.After(wait):
	}
}

// noteError is shown each error that Redis sends on a pipe with this login.
func (n *Node) noteError(reply []byte, p *Pipe, login Login) {
	if !resp.HasCode(reply, "READONLY You can't write") || !p.Open() || n.failover.looking.Swap(true) {
		return
	}
	seen := clock.Now()
	n.running.Go(func() {
		defer n.failover.looking.Store(false)
		n.lookForPrimary(login, seen)
		select {
		case <-time.After(roleInterval / 2):
		case <-n.ctx.Done():
		}
	})
}

// lookForPrimary follows up on a connection that was seen to be on a replica.
func (n *Node) lookForPrimary(login Login, seen clock.Time) {
	f := &n.failover
	f.mu.Lock()
	defer f.mu.Unlock()
	if int64(seen) < f.looked.Load() {
		return
	}
	f.looked.Store(int64(clock.Now()))
	hello, _ := n.Check(Profile{Login: login}, resp.Command("HELLO", "2"))
	if roleIn(hello) != "master" {
		return
	}
	n.opts.Logger.Info("the address leads to a new primary; moving all connections", "node", n.Addr)
	if link := n.tracker.Load(); link != nil {
		link.abort(errRepointed)
	}
	for _, d := range n.openDedicated() {
		d.abort(errRepointed)
	}
	n.retire(func(laneKey, *Lane) bool { return true })
	n.Drop()
	f.looked.Store(int64(clock.Now()))
}
