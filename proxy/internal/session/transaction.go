package session

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/batch"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/route"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// maxTransaction is Redis's limit on what it keeps for one client.
const maxTransaction = 1 << 30

var (
	errNotQueueable = errors.New("in front of several nodes, a transaction cannot hold commands about all nodes or about the connection")
	errTooLong      = errors.New("the transaction is larger than 1 GB")
)

// transaction is what a session knows of an open MULTI. One that ends in the batch in which it began,
// and holds plain commands only, shares a lane like any other command.
type transaction struct {
	batch.Transaction

	// What EXEC will do.
	keys       [][]byte // that it names; only those that it writes, except on a Cluster
	written    [][]byte
	effect     command.Effect
	long       bool
	stateful   bool                  // it changes the client's state
	setting    bool                  // it changes the client's Settings
	subscribes bool                  // its reply may have more elements than it declares
	rewrites   []func([]byte) []byte // one for each command that Redis has queued

	refused   bool // Redis has not accepted the MULTI, and runs the commands one by one
	doomed    bool // the client has been given an error that aborts it
	crossSlot bool // its keys are not together
}

func (s *session) multi(c *command.Call) {
	t := new(transaction)
	t.Caching, s.caching = s.caching, nil
	if node := s.confinedTo(); node != nil {
		t.Node, t.Fixed = node, true
	} else if s.watches != nil {
		t.Node, t.Fixed, t.Asking = s.watches[0].node, true, s.watches[0].asking
		t.crossSlot = len(s.watchedNodes()) > 1
	}
	onReply(c, func(reply []byte) []byte {
		t.refused = resp.IsError(reply)
		if t.refused && s.tx == t {
			s.tx = nil
		}
		return reply
	})
	s.tx = t
	s.addQueued(c, nil)
}

func (s *session) addQueued(c *command.Call, keys [][]byte) {
	s.batch.AddTo(&s.tx.Transaction, c, first(keys))
	if s.tx.Open() || s.stateful() || s.sticky || len(c.Raw) >= largeCommand {
		s.batch.Dedicate()
	}
}

// queue deals with a command after MULTI. Until Redis has answered that, it may yet run at once.
func (s *session) queue(c *command.Call) {
	t, spec, nodes := s.tx, c.Spec, s.batch.Nodes
	s.keys = route.Keys(nodes, c, s.keys[:0])
	ends := spec.Verb == command.Exec && len(c.Args) == 1
	plain := (spec.Class == command.Plain || spec.Class == command.Cacheable) && s.mayQueue(spec) && s.fitsTransaction(spec, s.keys)
	if !plain && (!ends || t.subscribes || t.crossSlot) {
		s.flush() // what follows depends on whether the MULTI was accepted
	}
	s.keepOrder(s.keys, false)
	switch {
	case s.tx != t:
		s.redispatch(c)
	case t.Size()+len(c.Raw) > maxTransaction:
		s.end(backend.Reply(errTooLong))
	case spec.Verb == command.Exec:
		s.exec(c)
	case spec.Verb == command.Discard:
		s.discard(c)
	case !spec.Fits(len(c.Args)), spec.Verb == command.Multi, spec.Verb == command.Watch:
		s.queueRefused(c)
	case !s.mayQueue(spec):
		t.doomed = true
		s.queueInstead(backend.Reply(errNotQueueable))
	case !s.fitsTransaction(spec, s.keys):
		t.crossSlot = true
		s.queueInstead(resp.Queued)
	default:
		s.queueAccepted(c, s.keys)
	}
}

// redispatch serves a command that turns out not to be part of a transaction.
func (s *session) redispatch(c *command.Call) {
	if !s.ending {
		s.route(c)
	}
}

// mayQueue reports whether one node of several can carry out a command for all of them.
func (s *session) mayQueue(spec *command.Spec) bool {
	nodes, verb := s.batch.Nodes, spec.Verb
	switch {
	case verb == command.ClusterOnly:
		return nodes.Kind != topology.Cluster
	case !nodes.Sharded():
		return true
	case spec.Class == command.Setting:
		return !s.sticky && s.tracking == nil && !s.listening() // other connections would not follow
	}
	return spec.Spread < command.AllSame && !verb.Subscribes() &&
		verb != command.Scan && verb != command.Tracking && verb != command.Monitor && verb != command.Stream
}

// fitsTransaction reports whether the transaction's node can run a command with these keys.
func (s *session) fitsTransaction(spec *command.Spec, keys [][]byte) bool {
	t, nodes := s.tx, s.batch.Nodes
	if len(keys) == 0 || !nodes.Sharded() && nodes.Kind != topology.Cluster {
		return true
	}
	if t.Key != nil {
		keys = append(keys, t.Key)
	}
	return route.Together(nodes, spec, keys) && (!t.Fixed || t.Asking || s.watchHasMoved() || nodes.Owner(keys[0]) == t.Node)
}

// queueInstead has Redis abort the transaction, and gives the client a reply of ours for its command.
func (s *session) queueInstead(reply []byte) {
	s.addQueued(&command.Call{Raw: batch.Doom, Spec: command.Harmless, Rewrite: func([]byte) []byte { return reply }}, nil)
}

var asWatch = strings.NewReplacer("MULTI calls can not be nested", "WATCH inside MULTI is not allowed", "'multi'", "'watch'")

// queueRefused sends a command that Redis will not queue, for its own words and its own consequences.
func (s *session) queueRefused(c *command.Call) {
	s.tx.doomed = s.tx.doomed || c.Spec.Verb != command.Multi && c.Spec.Verb != command.Watch
	if nodes := s.batch.Nodes; c.Spec.Verb == command.Watch && len(c.Args) > 1 && nodes.Kind == topology.Cluster && nodes.Sharded() {
		// A Cluster would look at the key first. MULTI has none, and is refused in the same way.
		c.Raw, c.Rewrite = resp.Command("MULTI"), func(reply []byte) []byte { return []byte(asWatch.Replace(string(reply))) }
	}
	s.addQueued(c, nil)
}

func (s *session) queueAccepted(c *command.Call, keys [][]byte) {
	t, spec := s.tx, c.Spec
	t.effect, t.long = max(t.effect, spec.Effect), t.long || spec.Long && !spec.Blocks
	if spec.Verb.Subscribes() {
		t.subscribes = true
		s.hasSubscribed.Store(true)
	}
	for _, key := range keys {
		key = bytes.Clone(key)
		t.keys = append(t.keys, key)
		if spec.Effect != command.NoEffect {
			t.written = append(t.written, key)
		}
	}
	if t.Key == nil {
		t.Key = first(t.keys)
	}
	s.adapt(c)
	if spec.Verb == command.Wait && s.Unwaited.Any(spec.Name) {
		c.Rewrite = claimNothing
	}
	if changesState(spec) && spec.Verb != command.Wait {
		s.follow(c)
		t.stateful = true
		t.setting = t.setting || spec.Class == command.Setting
	}
	atExec := c.Rewrite
	c.Rewrite = func(reply []byte) []byte {
		switch {
		case bytes.Equal(reply, resp.Queued):
			t.rewrites = append(t.rewrites, atExec)
		case resp.IsError(reply):
			t.doomed = true
		case atExec != nil: // the MULTI was refused
			return atExec(reply)
		}
		return reply
	}
	if !t.Open() {
		s.hold(spec.Effect, keys)
	}
	s.addQueued(c, keys)
}

func (s *session) exec(c *command.Call) {
	t := s.tx
	t.Moved = t.Moved || s.watchHasMoved()
	subscribes := t.subscribes && !t.doomed && !t.crossSlot && !t.Moved
	if subscribes && t.stateful { // its results cannot be told apart, so the state is lost from sight
		s.openTunnel(t.Node, t.effect)
		s.pipe(c)
		return
	}
	if t.crossSlot || t.Moved {
		s.batch.AddTo(&t.Transaction, &command.Call{Raw: batch.Doom, Spec: command.Harmless}, nil).Hidden = true
	}
	spec := *c.Spec
	spec.Effect, spec.Long = t.effect, t.long
	c.Spec, c.Rewrite = &spec, func(reply []byte) []byte { return s.executed(t, reply) }
	if subscribes {
		marker, done := s.Dedicated.ExpectExec(t.Node)
		t.Fixed, c.Raw = true, slices.Concat(c.Raw, marker)
		c.Rewrite = func([]byte) []byte {
			done() // before the connection can go to another client
			return nil
		}
	}
	s.batch.NoteDelayable(t.keys, false)
	s.hold(t.effect, t.written)
	s.addQueued(c, t.keys)
	s.tx = nil
	if s.watches != nil || t.stateful || subscribes || !spec.Fits(len(c.Args)) {
		s.flush()
	}
	if !t.refused {
		s.endWatches(t.Node)
	}
}

// executed returns what the client gets for Redis's reply to EXEC.
func (s *session) executed(t *transaction, reply []byte) []byte {
	switch {
	case t.doomed && resp.HasCode(reply, "EXECABORT"):
		return reply
	case t.crossSlot && !t.Moved:
		s.warnOfCrossSlot("exec")
		return route.CrossSlot
	case t.Moved: // nobody can say that the watched keys are unchanged
		return resp.NullArray(s.Settings.RESP3)
	case !slices.ContainsFunc(t.rewrites, func(f func([]byte) []byte) bool { return f != nil }):
		return reply
	}
	results := resp.Elements(reply)
	if len(results) != len(t.rewrites) {
		return reply
	}
	for _, node := range s.Dedicated.Nodes() {
		if t.setting && node != t.Node { // the transaction has left it, so it has not seen the change
			s.Dedicated.Discard(node)
		}
	}
	for i, rewrite := range t.rewrites {
		if rewrite != nil {
			results[i] = rewrite(results[i])
		}
	}
	return resp.Array(results...)
}

func (s *session) discard(c *command.Call) {
	t := s.tx
	c.Rewrite = func(reply []byte) []byte {
		if resp.IsError(reply) {
			t.doomed = true
		} else {
			s.tx = nil
		}
		return reply
	}
	s.addQueued(c, nil)
	s.flush()
	if s.tx == nil {
		s.endWatches(t.Node)
	}
}
