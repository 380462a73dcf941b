package dedicated

import (
	"bytes"
	"hash/maphash"
	"slices"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// When a node stops being a primary, its subscriptions move. The new ones begin before the old ones end, so
// that no message is lost, and both bring the same messages for a while:
//
//	old connection   1 2 3 4          passed on, and counted
//	new connection       3 4 5 6      held back; at the end, those that were not counted are passed on

// overlap is how long a message may take from one node to another. On the Cluster's bus, one can wait
// 40 ms for a delayed ACK.
const overlap = 100 * time.Millisecond

var (
	cmdPing     = resp.Command("PING")
	messageSeed = maphash.MakeSeed()
)

// handover is guarded by the set's mu.
type handover struct {
	nodes  []*backend.Node // between which messages travel
	conns  []*conn         // those that are leaving
	feeds  []*feed
	passed map[uint64]int // by the hash of a message
	// brought counts them for each node, since one that has become a replica repeats its primary's notifications.
	brought map[broughtBy]int
	held    [][]byte
	bytes   int
}

type broughtBy struct {
	node *backend.Node
	hash uint64
}

// Subscription is some channels or patterns of one kind.
type Subscription struct {
	Verb  command.Verb
	Names [][]byte
}

// BeginHandover sets aside the subscriptions on the nodes that no longer serve them. It returns those that the
// caller must make again before EndHandover, or false if the client cannot go on as if nothing had happened.
func (s *Set) BeginHandover(serves func(*backend.Node) bool, primaries []*backend.Node) (again []Subscription, ok bool) {
	again, ok = s.setAside(serves, primaries)
	if len(again) > 0 {
		s.handover.awaitMessages() // one that was passed on before the count began must not come again
	}
	return again, ok
}

func (s *Set) setAside(serves func(*backend.Node) bool, primaries []*backend.Node) (again []Subscription, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := &handover{nodes: slices.Clone(primaries), passed: map[uint64]int{}, brought: map[broughtBy]int{}}
	for _, c := range s.conns {
		if !c.subscribed() || serves(c.node) {
			continue
		}
		if !s.portable() || !c.node.Up() { // a node that is silent has kept messages from it
			return nil, false
		}
		h.conns = append(h.conns, c)
		again = append(again, s.subscriptionsOn(c)...)
	}
	if h.conns == nil && !slices.ContainsFunc(s.feeds, func(f *feed) bool { return !slices.Contains(primaries, f.node) }) {
		return nil, true
	}
	for _, c := range h.conns {
		c.leaving, h.nodes = true, append(h.nodes, c.node)
	}
	for _, f := range s.feeds {
		f.leaving, h.nodes = true, append(h.nodes, f.node)
	}
	s.conns = slices.DeleteFunc(s.conns, func(c *conn) bool { return c.leaving })
	h.feeds, s.feeds, s.handover = s.feeds, nil, h
	return again, true
}

// subscriptionsOn needs mu.
func (s *Set) subscriptionsOn(c *conn) (all []Subscription) {
	channels, patterns := Subscription{Verb: command.Subscribe}, Subscription{Verb: command.PSubscribe}
	for t := range s.topics {
		if t.pattern {
			patterns.Names = append(patterns.Names, []byte(t.name))
		} else {
			channels.Names = append(channels.Names, []byte(t.name))
		}
	}
	if c.channels > 0 {
		all = append(all, channels)
	}
	if c.patterns > 0 {
		all = append(all, patterns)
	}
	for channel, node := range s.shardChannels {
		if node == c.node {
			all = append(all, Subscription{Verb: command.SSubscribe, Names: [][]byte{[]byte(channel)}})
		}
	}
	return all
}

// Misplaced returns the shard channels that have another owner than the node on which they were subscribed,
// once the messages that it has sent for them are in.
func (s *Set) Misplaced(owner func(channel []byte) *backend.Node) (again []Subscription) {
	var former []*conn
	s.mu.Lock()
	for channel, node := range s.shardChannels {
		if owner([]byte(channel)) == node {
			continue
		}
		again = append(again, Subscription{Verb: command.SSubscribe, Names: [][]byte{[]byte(channel)}})
		if c := s.find(node); c != nil && !slices.Contains(former, c) {
			former = append(former, c)
		}
	}
	s.mu.Unlock()
	catchUp(former, nil)
	return again
}

// EndHandover closes the connections that were set aside, once they have brought what the new ones came too late for.
func (s *Set) EndHandover() {
	h := s.handover
	if h == nil {
		return
	}
	h.awaitMessages()
	catchUp(h.conns, h.feeds)
	s.mu.Lock()
	for _, c := range h.conns {
		c.holder.Store(nil)
		c.pipe.Close()
	}
	for _, f := range h.feeds {
		f.closed = true
		f.pipe.Close()
	}
	s.mu.Unlock()

	h.awaitMessages()
	catchUp(s.conns, s.feeds)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handover = nil
	for _, frame := range h.held {
		if hash := maphash.Bytes(messageSeed, frame); h.passed[hash] > 0 {
			h.passed[hash]--
		} else {
			s.deliver(frame, nil)
		}
	}
}

// awaitMessages lets every node send the messages that it has, lets them travel, and lets every node take them in.
func (h *handover) awaitMessages() {
	backend.AwaitTurn(h.nodes, setupPatience)
	time.Sleep(overlap)
	backend.AwaitTurn(h.nodes, setupPatience)
}

// catchUp returns when the connections have brought all that their nodes had sent. A refusal shows that too.
func catchUp(conns []*conn, feeds []*feed) {
	for _, c := range conns {
		c.pipe.Do(cmdPing, 1)
	}
	for _, f := range feeds {
		f.pipe.Do(cmdPing, 1)
	}
}

// deliverMessage is deliver for a push that may be a message, and has come from a node. The caller holds mu.
func (s *Set) deliverMessage(frame []byte, r *backend.Request, from *backend.Node, leaving bool) {
	h, isMessage := s.handover, false
	if h != nil {
		_, _, isMessage = parseMessage(frame)
	}
	switch {
	case !isMessage:
		s.deliver(frame, r)
	case leaving:
		m := broughtBy{node: from, hash: maphash.Bytes(messageSeed, frame)}
		h.brought[m]++
		if h.brought[m] > h.passed[m.hash] {
			h.passed[m.hash]++
			s.deliver(frame, nil)
		}
	default:
		h.held, h.bytes = append(h.held, bytes.Clone(frame)), h.bytes+len(frame)
		s.client.Limit(h.bytes)
	}
}
