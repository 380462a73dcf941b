package session

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/dedicated"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// This file keeps a subscriber from missing messages: when it has only just subscribed, and when the nodes change.

// feedPause is the time between two tries to get the notifications of a node that is away.
const feedPause = 200 * time.Millisecond

// subscriber is what a session keeps for that.
type subscriber struct {
	// onLookout means that the client is likely to subscribe: it has done so before, or has not yet used a key.
	onLookout     bool
	hasSubscribed atomic.Bool
	endSetup      func() // set while others' writes wait for its subscriptions
	awaitsFeeds   bool   // another try is due
}

// lookAt is shown each command of a client that is on the lookout.
func (s *session) lookAt(spec *command.Spec) {
	switch {
	case spec.Verb.Subscribes():
		s.beginSetup()
	case !s.hasSubscribed.Load() && spec.Class != command.Setting && spec.Name != "ping" && spec.Verb != command.Info:
		s.leaveLookout()
	}
	s.conn.Seen()
}

func (s *session) joinLookout() {
	s.onLookout = true
	s.host.lookout.Add(s.conn, s.hasSubscribed.Load())
}

func (s *session) leaveLookout() {
	if s.onLookout {
		s.onLookout = false
		s.host.lookout.Remove(s.conn)
	}
}

// beginSetup has other clients' writes wait until finishSetup.
func (s *session) beginSetup() {
	s.hasSubscribed.Store(true)
	nodes := s.host.Topology.Current()
	if s.endSetup != nil || s.conn == nil || nodes == nil || !nodes.Home().Up() || s.tx != nil {
		return
	}
	s.endSetup = s.Dedicated.BeginSetup()
	s.joinLookout()
}

func (s *session) finishSetup() {
	if s.endSetup != nil {
		s.endSetup()
		s.endSetup = nil
	}
}

// catchUp comes before a command that may publish. A SUBSCRIBE that arrived earlier has then begun its setup.
func (s *session) catchUp(spec *command.Spec) {
	if !s.host.lookout.Empty() && !s.caughtUp && (spec.Verb == command.Publish || spec.Script || spec.Name == "spublish") {
		s.caughtUp = true
		s.host.lookout.CatchUp(s.conn)
	}
}

// NodesChanging has each subscriber follow a change of the nodes, which is about to take effect. Writes wait for them.
// A change of slots alone concerns only shard channels.
func (h *Host) NodesChanging(slotsAlone bool) {
	for _, s := range h.clients.all() {
		if !s.hasSubscribed.Load() { // even one without a subscription may have one on its way
			continue
		}
		if _, _, shardChannels := s.Dedicated.Subscriptions(); slotsAlone && shardChannels == 0 {
			continue
		}
		endSetup := func() {}
		if s.Dedicated.Subscribed(command.Other) != nil {
			endSetup = s.Dedicated.BeginSetup()
		}
		s.later(func() { s.followNodes(endSetup) })
	}
}

// serves reports whether subscriptions can stay on a node.
func serves(nodes *topology.Map, node *backend.Node) bool {
	return slices.Contains(nodes.Nodes, node) && (nodes.Kind != topology.Ring || node == nodes.Home())
}

// followNodes moves the subscriptions that are on the wrong node. The client sees nothing of that, or is closed.
func (s *session) followNodes(subscribed func()) {
	nodes, primaries := s.host.Topology.Primaries()
	s.batch.Nodes = nodes
	awaitTried(primaries)
	again, ok := s.Dedicated.BeginHandover(func(node *backend.Node) bool { return serves(nodes, node) }, primaries)
	if !ok {
		subscribed()
		s.end(nil)
		return
	}
	s.giveBack()
	for _, subscription := range again {
		s.subscribeAgain(subscription)
	}
	if nodes.Kind == topology.Cluster {
		for _, subscription := range s.Dedicated.Misplaced(nodes.Owner) {
			s.subscribeAgain(subscription)
		}
	}
	s.syncFeeds()
	subscribed()
	s.send() // so that messages are not held back during the handover
	s.Dedicated.EndHandover()
	s.pushesHeld = true // it has had replies of its own
	s.batch.ReadClock()
}

// awaitTried gives the nodes that have just joined a moment to be up.
func awaitTried(nodes []*backend.Node) {
	timeout := time.After(feedPause)
	for _, node := range nodes {
		select {
		case <-node.Tried():
		case <-timeout:
			return
		}
	}
}

var subscribeNames = map[command.Verb]string{
	command.Subscribe: "SUBSCRIBE", command.PSubscribe: "PSUBSCRIBE", command.SSubscribe: "SSUBSCRIBE",
}

// subscribeAgain renews a subscription without a word to the client, which is closed if that fails.
func (s *session) subscribeAgain(subscription dedicated.Subscription) {
	var c command.Call
	name := s.batch.Table.NameOf(subscribeNames[subscription.Verb])
	c.Replace(append([][]byte{[]byte(name)}, subscription.Names...)...)
	c.Spec = s.batch.Table.Lookup(c.Args)
	c.Rewrite = func(reply []byte) []byte {
		if resp.IsError(reply) {
			s.end(nil)
		}
		return nil
	}
	s.addSubscribe(&c, false, true)
	s.flush()
}

// resubscribe follows a shard channel whose slot has moved.
func (s *session) resubscribe(channel []byte) {
	endSetup := s.Dedicated.BeginSetup()
	s.later(func() {
		defer endSetup()
		if s.Dedicated.WantsShardChannel(channel) {
			s.subscribeAgain(dedicated.Subscription{Verb: command.SSubscribe, Names: [][]byte{channel}})
		}
	})
}

// syncFeeds gives the client the keyspace notifications of every node, if it wants any.
func (s *session) syncFeeds() {
	if !s.Dedicated.HearsOfKeys() || s.ending {
		return
	}
	_, primaries := s.host.Topology.Primaries()
	if s.Dedicated.SyncFeeds(primaries, s.batch.Table) || s.awaitsFeeds {
		return
	}
	s.awaitsFeeds = true
	time.AfterFunc(feedPause, func() {
		s.later(func() {
			s.awaitsFeeds = false
			s.followNodes(func() {})
		})
	})
}
