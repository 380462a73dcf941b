package proxy

import (
	"bytes"
	"errors"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

var (
	replyCrossSlot  = resp.Error("CROSSSLOT Keys in request don't hash to the same slot")
	replyNoCluster  = resp.Error("ERR This instance has cluster support disabled")
	errNoCommands   = errors.New("keys cannot be placed on nodes, because Redis refuses COMMAND; give --redis a user who may run it")
	errOtherChannel = errors.New("a connection's subscriptions must be on one node, and this shard channel is on another; use another connection")
)

// routeSharded is route for a Cluster or a ring. Whatever names a key travels in a batch, which knows
// how to split, merge and follow redirects; the relay keeps pub/sub and administration.
func (s *session) routeSharded(c *call) {
	verb := c.spec.Verb
	if verb == command.Reset && len(c.args) == 1 {
		s.flush()
		s.shards.reset()
	}
	switch {
	case s.shards.transaction == nil && s.needsRelay(c):
		s.toShardRelay(c)
	case s.relaying && s.relay.mutesNext():
		s.flush()
		kept := len(s.out)
		s.shards.muted = true
		s.place(c)
		s.flush()
		s.out, s.shards.muted = s.out[:kept], false
		if verb == command.Quit {
			s.farewell = nil
		}
	default:
		s.place(c)
	}
}

func (s *session) needsRelay(c *call) bool {
	switch spec := c.spec; spec.Verb {
	case command.Multi, command.Exec, command.Discard, command.Watch, command.Tracking, command.Caching:
		return false
	case command.TrackingInfo:
		return s.shards.tracking == nil
	case command.ClusterOnly:
		return spec.Class == command.Dedicated && s.nodes.Kind == topology.Ring
	default:
		if spec.Class == command.Setting {
			return s.relay != nil
		}
		return spec.Class == command.Dedicated && spec.Spread == command.OneNode &&
			(spec.Verb.Subscribes() || len(spec.Keys(s.keys[:0], c.args)) == 0)
	}
}

func (s *session) toShardRelay(c *call) {
	node := s.nodes.Home()
	verb := c.spec.Verb
	if (verb == command.SSubscribe || verb == command.SUnsubscribe) && s.nodes.Kind == topology.Cluster && len(c.args) > 1 {
		node, _ = s.nodes.Place(c.args[1])
		if s.relay != nil && s.relay.conn.Node != node {
			s.relay.await(0)
			if s.syncRelay(); s.relaying {
				s.reply(backend.Reply(errOtherChannel))
				return
			}
			s.relay.finish()
			s.relay, s.pinned = nil, false
		}
	}
	s.toRelayAt(node, c)
}

// place sends a command to the nodes that it concerns.
func (s *session) place(c *call) {
	spec := c.spec
	switch {
	case spec.Verb == command.Quit, spec.Verb == command.HTTP:
		s.answer(c)
	case s.shards.transaction != nil:
		s.queue(c)
	case spec.Class == command.Local:
		s.answer(c)
	case spec.Class == command.Setting, spec.Class == command.Urgent && spec.Spread == command.OneNode:
		s.check(c)
	case !s.table.Known:
		s.reply(backend.Reply(errNoCommands))
	case !spec.Fits(len(c.args)):
		s.push(op{call: *c}) // any node has the words for that
	case spec.Verb == command.ClusterOnly && s.nodes.Kind == topology.Cluster:
		s.reply(replyNoCluster)
	case spec.Spread >= command.AllSame:
		s.fanOut(c)
	case !s.placeByVerb(c):
		s.placeByKeys(c)
	}
}

func (s *session) placeByVerb(c *call) (placed bool) {
	switch c.spec.Verb {
	case command.Multi:
		if !s.forbidden(c, &s.identity.multiUntil) {
			s.shards.transaction = new(transaction)
			s.reply(replyOK)
		}
	case command.Watch:
		s.watch(c)
	case command.Unwatch:
		s.unwatch()
		return false
	case command.Tracking:
		s.track(c)
	case command.Caching:
		s.caching(c)
	case command.Scan:
		s.scan(c)
	case command.Info:
		c.rewrite = standaloneInfo
		return false
	default:
		if !s.belongsHome(c.spec) {
			return false
		}
		s.push(op{call: *c, node: s.nodes.Home(), fixed: true})
	}
	return true
}

// belongsHome reports whether a command must reach the one shard of a ring that has the subscribers.
func (s *session) belongsHome(spec *command.Spec) bool {
	return s.nodes.Kind == topology.Ring && (spec.Verb == command.Publish || spec.Name == "spublish")
}

func (s *session) placeByKeys(c *call) {
	s.keys = c.spec.Keys(s.keys[:0], c.args)
	keys := s.keys
	if len(keys) > 1 && (!s.together(keys) || s.strays(c.spec, keys)) {
		if c.spec.Spread == command.OneNode {
			s.reply(replyCrossSlot)
		} else {
			s.split(c, keys)
		}
		return
	}
	s.orderAfter(keys, c.spec.Pure)
	var first []byte
	if len(keys) > 0 {
		first = keys[0]
	}
	switch {
	case c.spec.Class == command.Dedicated && len(keys) > 0:
		if c.spec.Name == "xread" && s.nodes.Kind == topology.Cluster {
			s.fixStreamEnds(c, keys)
		}
		s.alone(&op{call: *c, query: cache.Query{Key: first}}, c.spec.Effect, keys)
	case c.spec.Class == command.Cacheable && s.shards.tracking == nil:
		s.read(c)
	default:
		s.hold(c.spec.Effect, keys)
		o := s.stage(c)
		o.query.Key = first
		s.shards.takeCaching(o)
		s.flushIfFull()
	}
}

// together reports whether one command may name all these keys.
func (s *session) together(keys [][]byte) bool {
	var first topology.Group
	for i, key := range keys {
		if _, group := s.nodes.Place(key); i == 0 {
			first = group
		} else if group != first {
			return false
		}
	}
	return true
}

// strays reports whether a pattern among the keys of SORT can match keys of several groups.
func (s *session) strays(spec *command.Spec, keys [][]byte) bool {
	return (spec.Name == "sort" || spec.Name == "sort_ro") && slices.ContainsFunc(keys[1:], func(pattern []byte) bool {
		prefix, _, wild := bytes.Cut(pattern, []byte("*"))
		return wild && !s.nodes.Decides(prefix)
	})
}

// orderAfter flushes the batch if a command on these keys could overtake one in it. While a slot
// moves, a Cluster puts off a command with several of its keys, and goes on to run the next.
func (s *session) orderAfter(keys [][]byte, pure bool) {
	if s.nodes.Kind != topology.Cluster {
		return
	}
	for i := 0; i < len(keys) && len(s.shards.delayable) > 0; i++ {
		if wrote, found := s.shards.delayable[string(keys[i])]; wrote || found && !pure {
			s.flush()
		}
	}
	if len(keys) > 1 {
		for _, key := range keys {
			s.shards.delayable[string(key)] = !pure
		}
	}
}

func standaloneHello(reply []byte) []byte {
	return bytes.Replace(reply, []byte("$4\r\nmode\r\n$7\r\ncluster\r\n"), []byte("$4\r\nmode\r\n$10\r\nstandalone\r\n"), 1)
}

func standaloneInfo(reply []byte) []byte {
	if len(reply) == 0 || resp.IsError(reply) {
		return reply
	}
	text := bytes.Replace(resp.Text(reply), []byte("_mode:cluster\r\n"), []byte("_mode:standalone\r\n"), 1)
	text = bytes.Replace(text, []byte("\ncluster_enabled:1\r\n"), []byte("\ncluster_enabled:0\r\n"), 1)
	return resp.AppendText(nil, text, reply[0] == '=')
}
