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

// maxTransaction is Redis's limit on what it keeps for one client.
const maxTransaction = 1 << 30

var (
	cmdMulti         = resp.Command("MULTI")
	cmdUnwatch       = resp.Command("UNWATCH")
	replyNestedMulti = resp.Error("ERR MULTI calls can not be nested")
	replyLateWatch   = resp.Error("ERR WATCH inside MULTI is not allowed")
	replyExecAbort   = resp.Error("EXECABORT Transaction discarded because of previous errors.")
	errNotQueueable  = errors.New("before several nodes, a transaction cannot hold administration, or commands about all nodes or the connection")
	errTooLong       = errors.New("the transaction is larger than 1 GB")
)

// transaction is a MULTI before a Cluster or a ring. Its node is known only from its keys, so it is
// kept here, and sent whole at EXEC.
type transaction struct {
	queued
	commands []byte
	rewrites []func([]byte) []byte // one for each command
	named    [][]byte              // all its keys, read or written
	doomed   bool
	strays   bool // it may touch keys beyond the group of those that it names
}

// watched is where a client's WATCH is in force.
type watched struct {
	key    []byte
	node   *backend.Node
	lane   *backend.Lane
	asking bool
	broken bool // its keys ended up on two connections
}

func (s *session) queue(c *call) {
	t, spec := s.shards.transaction, c.spec
	fits := spec.Known && spec.Fits(len(c.args))
	switch {
	case !fits && (spec.Known || spec.Verb == command.Other):
		t.doomed = true
		if spec.Verb == command.Exec {
			s.endTransaction()
		}
		s.check(c) // for Redis to refuse
	case spec.Verb == command.Multi:
		s.reply(replyNestedMulti)
	case spec.Verb == command.Watch:
		s.reply(replyLateWatch)
	case spec.Verb == command.Discard && s.forbidden(c, &s.identity.discardUntil):
		t.doomed = true
	case spec.Verb == command.Discard:
		s.endTransaction()
		s.reply(replyOK)
	case spec.Verb == command.Exec:
		s.exec(c)
	default:
		s.keys = spec.Keys(s.keys[:0], c.args)
		stateless := spec.Class == command.Plain || spec.Class == command.Cacheable || len(s.keys) > 0 && !spec.Verb.Subscribes()
		if !stateless || spec.Spread >= command.AllSame || spec.Verb == command.Scan || spec.Verb == command.ClusterOnly {
			t.doomed = true
			s.reply(backend.Reply(errNotQueueable))
			return
		}
		if len(t.commands)+len(c.raw) > maxTransaction {
			s.end(backend.Reply(errTooLong))
			return
		}
		if s.belongsHome(spec) {
			s.keys = append(s.keys[:0], []byte(topology.HomeKey))
		} else if spec.Verb == command.Info {
			c.rewrite = standaloneInfo
		}
		t.strays = t.strays || s.strays(spec, s.keys)
		t.add(spec, s.keys)
		for _, key := range s.keys {
			t.named = append(t.named, bytes.Clone(key))
		}
		t.commands, t.rewrites = append(t.commands, c.raw...), append(t.rewrites, c.rewrite)
		s.reply(replyQueued)
	}
}

func (s *session) endTransaction() {
	s.shards.transaction = nil
	s.unwatch()
}

func (s *session) exec(c *call) {
	sh := s.shards
	t, w := sh.transaction, sh.watched
	if w != nil {
		t.named = append(t.named, w.key)
	}
	var refusal []byte
	switch {
	case t.doomed:
		refusal = replyExecAbort
	case t.strays || !s.together(t.named):
		refusal = replyCrossSlot
	case w != nil && (w.broken || !w.lane.Open() || !w.asking && s.ownerOf(w.key) != w.node):
		refusal = s.aborted() // nobody can say that the keys are unchanged
	}
	if refusal != nil {
		s.endTransaction()
		s.reply(refusal)
		return
	}

	sh.transaction, sh.watched = nil, nil
	o := op{hidden: 1 + len(t.rewrites), call: call{
		raw:     slices.Concat(cmdMulti, t.commands, c.raw),
		spec:    &command.Spec{Effect: t.effect, Long: t.long},
		rewrite: t.rewrite,
	}}
	if len(t.named) > 0 {
		o.query = cache.Query{Key: t.named[0]}
	}
	if w != nil {
		o.node, o.fixed, o.asking, o.lane = w.node, true, w.asking, w.lane
	}
	if w != nil {
		s.alone(&o, t.effect, t.keys)
		return
	}
	s.orderAfter(t.named, false)
	s.effects.begin(s.srv.cache, t.effect, t.keys)
	sh.takeCaching(&o)
	s.push(o)
}

func (s *session) ownerOf(key []byte) *backend.Node {
	node, _ := s.nodes.Place(key)
	return node
}

func (t *transaction) rewrite(reply []byte) []byte {
	if !slices.ContainsFunc(t.rewrites, func(f func([]byte) []byte) bool { return f != nil }) {
		return reply
	}
	results := resp.Elements(reply)
	if len(results) != len(t.rewrites) {
		return reply
	}
	for i, rewrite := range t.rewrites {
		if rewrite != nil {
			results[i] = rewrite(results[i])
		}
	}
	return resp.Array(results...)
}

func (s *session) watch(c *call) {
	sh, keys := s.shards, slices.Clone(c.args[1:])
	if sh.watched != nil {
		keys = append(keys, sh.watched.key)
	}
	if !s.together(keys) {
		if s.reply(replyCrossSlot); sh.watched != nil {
			sh.watched.broken = true
		}
		return
	}
	s.flush()
	o := op{call: *c, query: cache.Query{Key: keys[0]}}
	// The rewrite is the one place where the op is seen with its reply and with the lane that gave it.
	o.rewrite = func(reply []byte) []byte {
		last := &s.ops[0]
		w := &watched{key: bytes.Clone(keys[0]), node: last.node, lane: last.part.lane, asking: last.asking}
		if former := sh.watched; former != nil {
			former.broken = former.broken || former.lane != w.lane || resp.IsError(reply)
		} else if w.broken = backend.Transient(reply); w.broken || !resp.IsError(reply) {
			sh.watched = w
		}
		return reply
	}
	s.alone(&o, command.NoEffect, nil)
}

// unwatch ends a WATCH without a word to the client.
func (s *session) unwatch() {
	w := s.shards.watched
	if s.shards.watched = nil; w != nil {
		w.lane.Submit(&backend.Request{Commands: cmdUnwatch, Count: 1}, make(chan *backend.Request, 1))
	}
}
