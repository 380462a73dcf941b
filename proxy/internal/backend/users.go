package backend

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Redis reports no change of rights, so the rules of each user who has entries are read twice per lease,
// and the entries dropped when they differ.

// unsettledTime is how long rules that have changed are not trusted to stay. A right that is given and
// taken again between two readings shows in neither.
const unsettledTime = 30 * time.Second

// user is what a node has said about one of its users.
type user struct {
	askRules []byte
	// trustedFrom is the time before which an entry of the user must not outlast the lease.
	trustedFrom atomic.Int64
	hasEntries  atomic.Bool
	asking      atomic.Bool
	unreadable  atomic.Bool // the node has no ACLs, or does not let us read them

	rules string // guarded by Node.mu; "" until they are known
}

// userOf returns the user of a login. The caller holds mu.
func (n *Node) userOf(login Login) *user {
	name := login.UserName()
	if n.users[name] == nil {
		n.users[name] = &user{askRules: login.askRights()}
	}
	return n.users[name]
}

// MaxLife returns how long an entry may last that the lane is filling now.
func (l *Lane) MaxLife(now clock.Time) time.Duration {
	if !l.user.hasEntries.Load() {
		l.user.hasEntries.Store(true)
	}
	if now < clock.Time(l.user.trustedFrom.Load()) {
		return l.node.opts.Lease
	}
	return math.MaxInt64
}

// RightsChanges counts the changes that the node has been seen to make to its users.
func (n *Node) RightsChanges() uint64 { return n.rightsChanges.Load() }

// WatchesRights reports whether RightsChanges would count a change to a user.
func (n *Node) WatchesRights(name string) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	u := n.users[name]
	return u != nil && u.hasEntries.Load() && !u.unreadable.Load()
}

// noteRules takes in a reply to ACL GETUSER.
func (n *Node) noteRules(u *user, reply []byte) {
	if reply == nil || Transient(reply) {
		return
	}
	rules, trustedFrom := string(appendTexts([]byte("rules"), reply)), clock.Time(0)
	u.unreadable.Store(resp.IsError(reply))
	if resp.IsError(reply) {
		rules = "unreadable"
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if rules == u.rules {
		return
	}
	if u.rules != "" {
		trustedFrom = clock.Now() + unsettledTime
	}
	if resp.IsError(reply) && !resp.HasCode(reply, "ERR unknown command") {
		trustedFrom = math.MaxInt64
	}
	u.trustedFrom.Store(int64(trustedFrom))
	if u.rules != "" {
		n.rightsChanges.Add(1)
		n.dropEntriesOf(u)
	}
	u.rules = rules
}

// dropEntriesOf needs mu.
func (n *Node) dropEntriesOf(u *user) {
	n.dropUntracked() // such entries outlast their lane
	for _, l := range n.lanes {
		if l.user == u {
			l.drop()
		}
	}
}

// appendTexts appends the strings within a frame, which are the same in RESP2 and RESP3.
func appendTexts(out, frame []byte) []byte {
	for _, element := range resp.Elements(frame) {
		out = appendTexts(out, element)
	}
	return append(append(out, resp.Text(frame)...), '\n')
}

// rereadRules asks for the rules of each user who has entries: over the link, or else as that user.
func (n *Node) rereadRules(link *tracker) {
	for _, l := range n.allLanes() {
		u := l.user
		if u == nil || !u.hasEntries.Load() || u.unreadable.Load() {
			continue
		}
		pipe := l.Pipe
		if n.mayAskRights.Load() {
			pipe = link.Pipe
		}
		if pipe.Open() && u.asking.CompareAndSwap(false, true) {
			n.running.Go(func() {
				defer u.asking.Store(false)
				n.noteRules(u, pipe.Do(u.askRules, 1).Reply(0))
			})
		}
	}
}
