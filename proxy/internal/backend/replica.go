package backend

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// A replica is a Node like any other, with its own link, lanes and budget. Two things differ. What it says at one
// time proves only an earlier time of its primary. And what ends a primary's entries must end its replicas' too.

var (
	cmdReadOnly    = resp.Command("READONLY")
	cmdReplication = resp.Command("INFO", "replication")

	errNoLink = errors.New("there is no connection")
)

// Replica makes a Node a replica.
type Replica struct {
	Number  uint32 // from 1, and unique in the process
	Cluster bool
	// AsOf returns the time up to which the replica was known, at time t, to have its primary's writes.
	AsOf func(t clock.Time) clock.Time
	// CatchUp waits briefly until it has those up to since, and reports whether it does.
	CatchUp func(since clock.Time) bool
}

// family ties a primary to its replicas.
type family struct {
	primary atomic.Pointer[Node] // of a replica
	changed atomic.Int64         // see ChangedAnyKey

	mu       sync.Mutex // guards replicas, which is replaced and never changed
	replicas []*Node
}

// IsReplica reports whether the node was made as one.
func (n *Node) IsReplica() bool { return n.opts.Replica != nil }

// Follow says whose replica the node is, which may be nobody's. What it has from before is dropped.
func (n *Node) Follow(primary *Node) {
	if former := n.family.primary.Swap(primary); former != nil {
		former.family.mu.Lock()
		former.family.replicas = slices.DeleteFunc(slices.Clone(former.family.replicas), func(r *Node) bool { return r == n })
		former.family.mu.Unlock()
	}
	if primary != nil {
		primary.family.mu.Lock()
		primary.family.replicas = append(slices.Clone(primary.family.replicas), n)
		primary.family.mu.Unlock()
	}
	n.retire(func(laneKey, *Lane) bool { return true })
	n.Drop()
}

func (n *Node) replicas() []*Node {
	n.family.mu.Lock()
	defer n.family.mu.Unlock()
	return n.family.replicas
}

// anyKeyChanged records that any key may have changed, and has each replica do the same about its entries.
func (n *Node) anyKeyChanged(do func(*Node)) {
	n.family.mu.Lock()
	n.family.changed.Store(int64(clock.Now()))
	replicas := n.family.replicas
	n.family.mu.Unlock()
	for _, replica := range replicas {
		do(replica)
	}
}

// ChangedAnyKey returns the time of the last RequireFence or Drop.
func (n *Node) ChangedAnyKey() clock.Time { return clock.Time(n.family.changed.Load()) }

// asOf returns the time that the node proves by answering what was sent at the given time.
func (n *Node) asOf(sent clock.Time) clock.Time {
	if n.IsReplica() {
		return n.opts.Replica.AsOf(sent)
	}
	return sent
}

// replicaNumber returns 0 for a primary.
func (n *Node) replicaNumber() uint32 {
	if n.IsReplica() {
		return n.opts.Replica.Number
	}
	return 0
}

// touch is touches.add for the node that evicts this one's keys. A replica evicts none.
func (n *Node) touch(lane laneKey, key []byte) time.Duration {
	primary := n.family.primary.Load()
	if primary == nil {
		return n.touches.add(lane, key)
	}
	again := primary.touches.add(laneKey{identity: lane.identity}, key)
	if again > 0 {
		primary.Lane(lane.identity, 0) // no read may have opened it
	}
	return again
}

// TouchAtPrimary tells the primary of a read that this lane of a replica has served.
func (l *Lane) TouchAtPrimary(key []byte) { l.node.touch(laneKey{identity: l.identity}, key) }

// ConnectedBefore reports whether the lane had its connection by the given time.
func (l *Lane) ConnectedBefore(t clock.Time) bool {
	connected := clock.Time(l.connected.Load())
	return connected != 0 && connected < t
}

// Replication is what a node says of its place in replication.
type Replication struct {
	Primary bool
	// Offset counts the bytes of the history ID that the node has applied.
	ID     string
	Offset int64
	// Of a replica: it is connected to its primary; it is getting or reading a snapshot.
	Linked, Loading bool
	// Replicas are the addresses that a primary's replicas have announced.
	Replicas []string
	// Rules has those of each user that was asked about, or "" if they cannot be had.
	Rules []string
}

// AskReplication asks over the link, so that one server has given all the answers. The error is Refused
// if the proxy's user lacks the right.
func (n *Node) AskReplication(ctx context.Context, users []string) (Replication, error) {
	link := n.tracker.Load()
	if link == nil {
		return Replication{}, errNoLink
	}
	commands := slices.Clone(cmdReplication)
	for _, name := range users {
		commands = append(commands, Login{User: name}.askRights()...)
	}
	count, last := 1+len(users), 0
	if n.IsReplica() && n.opts.Replica.Cluster { // a lane that is refused this gets nothing but MOVED
		commands, count, last = append(commands, cmdReadOnly...), count+1, count
	}
	r, done := &Request{Commands: commands, Count: count, own: true}, make(chan *Request, 1)
	link.Submit(r, done)
	select {
	case <-done:
	case <-ctx.Done():
		return Replication{}, ctx.Err()
	}
	if err := cmp.Or(r.Err, RefusalError(n.Addr, r.Reply(0)), RefusalError(n.Addr, r.Reply(last))); err != nil {
		return Replication{}, err
	}
	state := serverInfo(resp.Text(r.Reply(0))).replication()
	state.Loading = state.Loading || n.loading.Load()
	for i := range users {
		rules := ""
		if reply := r.Reply(1 + i); !resp.IsError(reply) {
			rules = string(appendTexts([]byte("rules"), reply))
		} else if resp.HasCode(reply, "ERR unknown command") {
			rules = "none"
		}
		state.Rules = append(state.Rules, rules)
	}
	return state, nil
}

func (i serverInfo) replication() Replication {
	r := Replication{
		Primary: i.field("role") == "master", ID: i.field("master_replid"), Offset: i.number("slave_repl_offset"),
		Linked: i.field("master_link_status") == "up", Loading: i.number("master_sync_in_progress") == 1,
	}
	if !r.Primary {
		return r
	}
	r.Offset = i.number("master_repl_offset")
	for number := range int(i.number("connected_slaves")) {
		fields := map[string]string{}
		for pair := range strings.SplitSeq(i.field("slave"+strconv.Itoa(number)), ",") {
			name, value, _ := strings.Cut(pair, "=")
			fields[name] = value
		}
		if fields["ip"] != "" && fields["port"] != "0" { // a tool that takes a snapshot has no port
			r.Replicas = append(r.Replicas, net.JoinHostPort(fields["ip"], fields["port"]))
		}
	}
	return r
}
