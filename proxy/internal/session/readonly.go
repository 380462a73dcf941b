package session

import (
	"bytes"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/batch"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
)

// A transaction is kept here for as long as it has only cacheable reads. If its EXEC comes then, it is served
// like one read. Any other command makes it an ordinary transaction (transaction.go), from its MULTI on.

// keptRoom is the most room for a kept transaction that a round keeps from one use to the next.
const keptRoom = 64 << 10

func (s *session) keeping() bool { return s.kept.Commands != nil }

// beginKeeping reports whether it has taken a MULTI.
func (s *session) beginKeeping(c *command.Call) bool {
	b := &s.batch
	if !s.mayHit() || s.sticky || s.overseen() || !s.host.Cache.On() || b.Settings.Caching == settings.Off || b.Table.LacksTransactions ||
		slices.ContainsFunc(b.Nodes.Nodes, func(node *backend.Node) bool { return node.Full(b.Now()) }) {
		return false
	}
	s.kept.Commands, s.room = append(s.room[:0], c.Raw...), nil
	return true
}

// keep reports whether it has taken a command. If not, the kept ones have gone on their way.
func (s *session) keep(c *command.Call) bool {
	fits := c.Spec.Fits(len(c.Args)) && len(s.kept.Commands)+len(c.Raw) < largeCommand
	switch {
	case fits && c.Spec.Class == command.Cacheable:
		s.kept.Commands = append(s.kept.Commands, c.Raw...)
		s.kept.Reads++
		s.rereadEach(c)
		return true
	case fits && c.Spec.Verb == command.Exec && s.execKept(c):
		return true
	}
	s.release()
	return s.ending
}

func (s *session) execKept(c *command.Call) bool {
	t, hit, before := s.kept, false, len(s.out)
	t.Commands = append(t.Commands, c.Raw...)
	room := t.Commands
	if s.batch.Empty() {
		s.out, hit = s.batch.RecallTransaction(s.out, &t)
	}
	if hit {
		s.Tally.Hits += uint64(t.Reads)
		s.countKept(t.Commands, true, (len(s.out)-before)/t.Reads)
	} else {
		t.Commands = bytes.Clone(t.Commands)
		s.prepare(command.ReadOnlyTransaction, s.batch.Table.KeysIn(t.Commands))
		if !s.batch.AddTransaction(&t) {
			return false
		}
		s.countKept(t.Commands, false, 0)
	}
	if cap(room) <= keptRoom {
		s.room = room
	}
	s.endKeeping()
	return true
}

func (s *session) endKeeping() {
	shown := s.kept.Answered > 0
	s.kept = batch.ReadOnly{}
	if shown {
		s.showState()
	}
}

// answerKept comes at the end of a round, since the client may wait for its replies before it goes on.
// They can be given here only if Redis is sure to queue whatever the reads are.
func (s *session) answerKept() {
	if s.ending || !s.batch.Nodes.Any().Up() || !s.host.Identities.Grants(s.Identity, s.batch.Now()).ReadsAll() {
		s.release()
		return
	}
	s.reply(s.kept.AppendQueued(nil))
	s.kept.Answered = 1 + s.kept.Reads
	s.showState()
}

// release sends the kept commands the way of any transaction.
func (s *session) release() {
	t, rest := s.kept, s.kept.Commands
	s.kept = batch.ReadOnly{}
	s.countReleased()
	if t.Answered > 0 {
		s.flush()
		s.silenced = true
	}
	for i := 0; len(rest) > 0; i++ {
		var c command.Call
		rest = c.Next(rest)
		c.Spec = s.batch.Table.Lookup(c.Args)
		switch {
		case i > 0:
			s.route(&c)
		case t.Answered > 0:
			c.Rewrite = s.requireMulti
			fallthrough
		default:
			s.multi(&c)
		}
		if i+1 == t.Answered {
			s.flush()
			s.silenced = false
		}
		if s.cut {
			return
		}
	}
}

// requireMulti closes a client that was told OK, if Redis refuses the MULTI after all. Its further commands would run at once.
func (s *session) requireMulti(reply []byte) []byte {
	if resp.IsError(reply) {
		s.end(bytes.Clone(reply))
		s.cut = true
	}
	return reply
}
