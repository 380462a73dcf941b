package session

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/route"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// subscribe serves a command of the SUBSCRIBE family, whose confirmations reach the client as pushes.
//
// A pipeline of them is one batch, which holds nothing else. Clients such as Celery do not wait for a
// confirmation before they cause the message, so a round trip for each command would lose it.
func (s *session) subscribe(c *command.Call) {
	if !s.subscribing {
		s.flush()
		s.runTasks()
		s.beginSetup()
	}
	if s.goesBySlot(c.Spec.Verb) {
		s.subscribeBySlot(c)
		return
	}
	alone := s.skipsNext || s.caching != nil // these concern one command only
	c.Rewrite = func(reply []byte) []byte {
		if resp.IsError(reply) {
			return reply
		}
		return nil
	}
	s.addSubscribe(c, s.confirmsAloud(), false)
	if alone {
		s.flush()
	}
}

func (s *session) goesBySlot(verb command.Verb) bool {
	return verb.Shards() && s.batch.Nodes.Kind == topology.Cluster
}

func (s *session) confirmsAloud() bool { return !s.muted() || s.batch.Table.Since70() }

// joinsSubscribing reports whether c may be added to a batch that subscribes.
func (s *session) joinsSubscribing(c *command.Call) bool {
	return c.Spec.Verb.Subscribes() && c.Spec.Fits(len(c.Args)) && !s.goesBySlot(c.Spec.Verb)
}

func (s *session) endSubscribing() {
	s.subscribing = false
	s.Dedicated.ExpectNothing()
	s.syncFeeds()
	s.finishSetup()
}

// subscribeBySlot runs a command for shard channels on a Cluster, one slot at a time, since any may be redirected.
func (s *session) subscribeBySlot(c *command.Call) {
	var refusal []byte
	c.Rewrite = func(reply []byte) []byte {
		if resp.IsError(reply) {
			refusal = bytes.Clone(reply)
		}
		return nil
	}
	name, channels := c.Args[0], slices.Clone(c.Args[1:])
	for first := true; (first || len(channels) > 0) && refusal == nil; first = false {
		count := route.LeadingTogether(s.batch.Nodes, channels)
		c.Replace(append([][]byte{name}, channels[:count]...)...)
		s.beginSetup()
		s.addSubscribe(c, s.confirmsAloud(), true)
		s.flush()
		channels = channels[count:]
	}
	s.deliver(refusal, nil)
}

// addSubscribe adds c to a batch that is empty or subscribes. shown is for its confirmations, and hidden for its ops.
func (s *session) addSubscribe(c *command.Call, shown, hidden bool) {
	s.Dedicated.Expect(c.Spec.Verb, slices.Clone(c.Args[1:]), shown)
	if s.subscribing {
		s.batch.AddAlongside(c)
		return
	}
	s.subscribing = true
	nodes := s.batch.Nodes
	s.keys = route.Keys(nodes, c, s.keys[:0])
	switch held := s.Dedicated.Subscribed(c.Spec.Verb); {
	case s.monitoring != nil:
		s.addAt(s.monitoring, c).Hidden = hidden
	case len(s.keys) > 0:
		s.add(c, s.keys).Hidden = hidden
	case len(held) > 0: // several only if it goes by slot
		for _, node := range held {
			s.addAt(node, c).Hidden = hidden
		}
	default:
		s.addAt(cmp.Or(s.subscribed, nodes.Any()), c).Hidden = hidden
	}
}

// confine sends a command to the connection that is a subscriber's or a monitor's, where most are refused.
func (s *session) confine(c *command.Call) {
	name, subscriber := c.Spec.Name, s.monitoring == nil
	onReply(c, func(reply []byte) []byte {
		switch {
		case !route.IsRedirect(reply):
			return reply
		case subscriber: // a Cluster looks at the key first
			return resp.Error("ERR Can't execute '" + name +
				"': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context")
		}
		return backend.Reply(route.ErrSlotMoving)
	})
	s.hold(c.Spec.Effect, s.keys)
	s.addAt(s.confinedTo(), c)
}
