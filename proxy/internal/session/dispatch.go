package session

import (
	"bytes"
	"cmp"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/batch"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/route"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// route chooses the way of a command that is not served as a cacheable read.
func (s *session) route(c *command.Call) {
	if s.keeping() && s.keep(c) {
		return
	}
	if c.Spec.Unlisted() && s.tunnel == nil && !s.resolve(c) {
		return
	}
	spec := c.Spec
	switch {
	case spec.Class == command.Plain && spec.Verb == command.Other && s.tx == nil && !s.stateful():
		s.place(c)
	case spec.Verb == command.HTTP:
		s.answer(c)
	case s.tunnel != nil:
		s.pipe(c)
	case spec.Verb == command.Renamed:
		s.refuseRenamed(c)
	case spec.Verb == command.Quit:
		s.flush()
		s.end(resp.OK)
	case spec.Verb == command.Reset && len(c.Args) == 1:
		s.changeSetting(c)
	case s.tx != nil:
		s.queue(c)
	case spec.Class == command.Setting:
		s.changeSetting(c)
	default:
		s.routeByVerb(c)
	}
}

// adapt makes a command and its reply fit what the client takes for one standalone Redis.
func (s *session) adapt(c *command.Call) {
	route.HideCluster(s.batch.Nodes, c)
	if c.Spec.Verb == command.Tracking {
		s.translateRedirect(c)
		return
	}
	s.noteUse(c.Spec)
	s.addOwnClients(c)
	s.followEvents(c)
}

// followEvents tells the nodes at once of a CONFIG SET that turns keymiss events on or off.
func (s *session) followEvents(c *command.Call) {
	for i := 2; c.Spec.Name == "config|set" && i+1 < len(c.Args); i += 2 {
		if !resp.Is(c.Args[i], backend.EventsSetting) {
			continue
		}
		classes := bytes.Clone(c.Args[i+1])
		onReply(c, func(reply []byte) []byte {
			if !resp.IsError(reply) {
				for _, node := range s.batch.Nodes.Nodes {
					node.NoteEvents(classes)
				}
			}
			return reply
		})
	}
}

func (s *session) routeByVerb(c *command.Call) {
	spec, nodes := c.Spec, s.batch.Nodes
	s.adapt(c)
	if changesState(spec) {
		s.follow(c)
		defer s.flush()
	}
	switch verb := spec.Verb; {
	case !spec.Fits(len(c.Args)):
		s.place(c)
	case verb.Subscribes():
		s.subscribe(c)
	case verb == command.Multi && s.beginKeeping(c):
	case verb == command.Multi:
		s.multi(c)
	case verb == command.Monitor && s.monitoring != nil: // Redis does not answer it
	case verb == command.Stream:
		s.openTunnel(cmp.Or(s.confinedTo(), nodes.Any()), command.NoEffect)
		s.pipe(c)
	case s.confinedTo() != nil:
		s.place(c)
	case spec.Class == command.Local:
		s.answer(c)
	case spec.Class == command.Urgent:
		s.check(c, route.Everywhere(nodes, spec)...)
	case verb == command.ClusterOnly && nodes.Kind == topology.Cluster:
		s.refuseClusterCommand(c)
	case verb == command.Watch:
		s.watch(c)
	case verb == command.Unwatch && s.watches != nil:
		s.unwatch(c)
	case verb == command.Tracking:
		s.track(c)
	case verb == command.Caching && nodes.Sharded():
		s.keepCaching(c)
	case verb == command.Wait:
		s.wait(c)
	case verb == command.ClientUnblock && len(c.Args) > 2:
		s.unblock(c)
	case verb == command.Scan:
		s.addAt(s.host.cursors.Scan(nodes, c), c)
	default:
		s.place(c)
	}
}

// refuseClusterCommand answers as a standalone Redis would. A command that can do no harm is run all the
// same, since a refusal for lack of rights comes first.
func (s *session) refuseClusterCommand(c *command.Call) {
	if strings.HasPrefix(c.Spec.Name, "cluster") && !c.Spec.Pure {
		s.reply(route.NoCluster)
		return
	}
	standalone := c.Spec.Standalone
	c.Rewrite = func(reply []byte) []byte {
		if standalone || resp.HasCode(reply, "NOPERM") {
			return reply
		}
		return route.NoCluster
	}
	s.check(c, s.batch.Nodes.Any())
}

// place sends a command to the nodes that own its keys, or to all if it concerns them all.
func (s *session) place(c *command.Call) {
	spec, nodes := c.Spec, s.batch.Nodes
	s.keys = route.Keys(nodes, c, s.keys[:0])
	switch {
	case s.listening() && s.confinedTo() != nil:
		s.confine(c)
	case spec.Spread >= command.AllSame && nodes.Sharded() && spec.Fits(len(c.Args)):
		s.fanOut(c, route.Everywhere(nodes, spec))
	case len(s.keys) < 2 || route.Together(nodes, spec, s.keys) || !spec.Fits(len(c.Args)):
		s.forward(c, s.keys)
	case spec.Spread != command.OneNode:
		s.split(c, s.keys)
	default: // not left to a Cluster, which fails to check some commands
		s.warnOfCrossSlot(spec.Name)
		s.reply(route.CrossSlot)
	}
}

// warnOfCrossSlot logs the first CROSSSLOT of each command, since frameworks tend to bury the error.
func (s *session) warnOfCrossSlot(name string) {
	if _, warned := s.host.crossSlots.LoadOrStore(name, true); !warned {
		s.host.Logger.Warn("a client got CROSSSLOT, because the keys of a command or transaction are not together; "+
			"give the application a key prefix with a hash tag, such as {jobs}:", "command", name)
	}
}

// mayBlock reports whether a command's reply may never come. A module's need not say that it blocks.
func mayBlock(spec *command.Spec) bool { return spec.Class == command.Dedicated && spec.Long }

// forward sends a command to one node as it is.
func (s *session) forward(c *command.Call, keys [][]byte) {
	blocks := mayBlock(c.Spec)
	if blocks {
		s.fixStreamEnds(c, keys)
		s.beforeBlocking()
	}
	if len(c.Raw) >= largeCommand && len(keys) > 0 {
		s.batch.NoteLargeValue(keys[0])
	}
	s.prepare(c.Spec, keys)
	s.add(c, keys)
	if blocks {
		s.flush()
	}
}

// beforeBlocking gives the client its replies so far, and makes the next op a batch of its own.
func (s *session) beforeBlocking() {
	s.flush()
	s.send()
	s.batch.ReadClock()
	if s.conn != nil {
		s.batch.Block()
		s.clientInfo.blocked.Store(s.last.Blocks)
	}
}

// prepare comes before a command's ops are added.
func (s *session) prepare(spec *command.Spec, keys [][]byte) {
	s.keepOrder(keys, spec.Pure)
	if len(keys) > 1 {
		s.batch.NoteDelayable(keys, spec.Pure)
	}
	s.hold(spec.Effect, keys)
}

func (s *session) keepOrder(keys [][]byte, pure bool) {
	if s.batch.MustWait(keys, pure) {
		s.flush()
	}
}

func (s *session) hold(effect command.Effect, keys [][]byte) {
	if effect == command.NoEffect {
		return
	}
	if len(keys) > 0 {
		if ahead := s.lookAhead(keys[0]); ahead != nil {
			s.host.Cache.PrefetchChanges(ahead, false)
		}
	}
	s.batch.Hold(effect, keys)
}

// add puts one op into the batch, for the node of its first key.
func (s *session) add(c *command.Call, keys [][]byte) *batch.Op {
	o := s.batch.Add(c, first(keys))
	s.chooseConnection(c)
	if c.Spec.Form != command.OneEntry && s.usesCache(c) {
		s.batch.CacheSnapshot(o, c)
	}
	if s.caching != nil {
		o.Caching, s.caching = s.caching, nil
	}
	return o
}

func first(keys [][]byte) []byte {
	if len(keys) == 0 {
		return nil
	}
	return keys[0]
}

// chooseConnection takes the batch off the shared lanes if c cannot use one.
func (s *session) chooseConnection(c *command.Call) {
	class := c.Spec.Class
	shares := class == command.Cacheable || class == command.Plain && !s.sticky
	if !shares || s.stateful() || len(c.Raw) >= largeCommand {
		s.batch.Dedicate()
	}
}

// addAt puts one op into the batch, for a given node.
func (s *session) addAt(node *backend.Node, c *command.Call) *batch.Op {
	o := s.add(c, nil)
	o.Node, o.Fixed = node, true
	return o
}

// addHidden adds a command of our own, whose reply the client does not get.
func (s *session) addHidden(node *backend.Node, raw []byte) *batch.Op {
	o := s.batch.Add(&command.Call{Raw: raw, Spec: command.Harmless}, nil)
	o.Node, o.Fixed, o.Hidden = node, true, true
	return o
}

// split serves a command whose keys are apart, as one piece for each group of them.
func (s *session) split(c *command.Call, keys [][]byte) {
	pieces, merge := route.Split(s.batch.Nodes, c, keys)
	if pieces == nil {
		c.Replace(c.Args[0], keys[0], nil, keys[0]) // a value is missing, which any node has the words for
		s.forward(c, keys[:1])
		return
	}
	s.prepare(c.Spec, keys)
	caching := s.caching
	for i := range pieces {
		s.caching = caching
		s.add(&pieces[i], pieces[i].Args[1:])
	}
	s.batch.MergeLast(len(pieces), merge).Rewrite = c.Rewrite
}

// fanOut runs a command on several nodes, as a batch of its own so that no redirect changes the order.
func (s *session) fanOut(c *command.Call, nodes []*backend.Node) {
	s.flush()
	s.hold(c.Spec.Effect, nil)
	s.addEverywhere(c, nodes)
	s.flush()
}

// addEverywhere adds an op for each node, and returns the first, which stands for all.
func (s *session) addEverywhere(c *command.Call, nodes []*backend.Node) *batch.Op {
	for _, node := range nodes {
		s.addAt(node, c)
	}
	return s.batch.MergeLast(len(nodes), route.MergeFor(c.Spec.Spread))
}

// fixStreamEnds replaces each $ of an XREAD by the ID that it stands for now. Sent again to the
// key's next owner, $ would pass over what was added meanwhile. It stays if the user may not run XREVRANGE.
func (s *session) fixStreamEnds(c *command.Call, keys [][]byte) {
	if c.Spec.Name != "xread" || s.batch.Nodes.Kind == topology.Single {
		return
	}
	ids := c.Args[len(c.Args)-len(keys):]
	for i, id := range ids {
		if string(id) != "$" {
			continue
		}
		last := command.Call{Raw: resp.Command("XREVRANGE", string(keys[i]), "+", "-", "COUNT", "1"), Spec: command.Harmless}
		last.Rewrite = func(reply []byte) []byte {
			if entries := resp.Elements(reply); len(entries) > 0 {
				ids[i] = bytes.Clone(resp.Text(resp.Elements(entries[0])[0]))
			} else if !resp.IsError(reply) {
				ids[i] = []byte("0-0")
			}
			return nil
		}
		s.batch.Add(&last, keys[i]).Hidden = true
	}
	s.flush()
	c.Raw = resp.AppendCommand(nil, c.Args...)
}
