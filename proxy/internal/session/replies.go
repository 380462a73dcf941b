package session

import (
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/batch"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// flush runs the batch and gathers its replies, in order.
func (s *session) flush() {
	b := &s.batch
	if b.Empty() {
		return
	}
	if s.subscribing {
		defer s.endSubscribing()
	}
	if s.cut {
		s.dropSamples()
		b.Reset(0)
		return
	}
	if s.tx != nil {
		b.Dedicate()
	}
	if s.pushesHeld {
		s.out = s.Dedicated.AppendPushes(s.out, nil, 0)
	}
	sent := clock.Now()
	ops := b.Run()
	s.timeBatch(ops, sent)
	s.countSamples(ops)
	if s.clientInfo.blocked.Load() {
		s.clientInfo.blocked.Store(false)
	}
	dedicated := b.Dedicated()
	s.pushesHeld = s.pushesHeld || dedicated
	b.Reset(s.gather(ops))
	if dedicated {
		s.out = s.Dedicated.AppendPushes(s.out, nil, 0)
		s.giveBack()
	}
}

// gather moves the replies of a batch to out, and returns their size.
func (s *session) gather(ops []batch.Op) (size int) {
	size = -len(s.out)
	for i := 0; i < len(ops); i++ {
		if len(s.out) > sendSize && s.conn != nil {
			size += len(s.out)
			s.conn.Write(s.out)
			s.sent()
		}
		o, at := &ops[i], i
		if o.Repeats > 0 {
			o.Repeats--
			i--
		}
		if o.Err == nil && o.Merge == nil && o.Rewrite == nil && !o.Hidden && !s.batch.Dedicated() && !s.muted() {
			s.out = o.AppendReply(s.out)
			continue
		}
		pieces := ops[at : at+max(1, o.Pieces)]
		i += len(pieces) - 1
		if !s.gatherOne(pieces) {
			break
		}
	}
	return size + len(s.out)
}

// gatherOne makes one reply of a command's pieces. It reports false if the client gets no more.
func (s *session) gatherOne(pieces []batch.Op) bool {
	o, reply := &pieces[0], pieces[0].Reply()
	for i := range pieces {
		if s.batch.Dedicated() {
			s.out = s.batch.AppendPushes(s.out, &pieces[i])
		}
		if pieces[i].Err != nil && !s.survives(&pieces[i]) {
			s.ending, s.cut = true, true
			return false
		}
	}
	if o.Merge != nil {
		replies := make([][]byte, len(pieces))
		for i := range pieces {
			replies[i] = pieces[i].Reply()
		}
		reply = o.Merge(replies)
		sets := o.Spec.Class == command.Setting || o.Spec.Verb == command.Tracking
		if sets && resp.IsError(reply) && slices.ContainsFunc(replies, func(r []byte) bool { return !resp.IsError(r) }) {
			s.end(nil) // its connections now differ, and there is no way back
		}
	}
	if o.Spec.Verb == command.Watch {
		s.watched(o)
	}
	if !o.Hidden {
		s.deliver(reply, o.Rewrite)
	} else if o.Rewrite != nil {
		o.Rewrite(reply)
	}
	return true
}

// survives reports whether the replies go on after one that Redis never gave. Losing a dedicated
// connection is, to the client, losing Redis.
func (s *session) survives(o *batch.Op) bool {
	switch failure := backend.FailureOf(o.Err); {
	case !s.batch.Dedicated():
		return true
	case failure == backend.Lost && s.conn != nil:
		s.farewell = nil
		return false
	case failure == backend.Silent:
		s.end(nil)
		return true
	case failure == backend.Refused, s.tx != nil, needed(o.Spec.Verb):
		s.farewell = o.Reply()
		return false
	}
	s.Dedicated.Discard(o.Node) // it never connected
	return true
}

// needed reports whether the commands behind one count on its effect, and so must not run without.
func needed(verb command.Verb) bool {
	switch verb {
	case command.Select, command.Reset, command.Watch, command.Reply, command.Tracking:
		return true
	default:
		return false
	}
}

// deliver gives the client one command's reply, unless it has asked for silence.
func (s *session) deliver(reply []byte, rewrite func([]byte) []byte) {
	s.skipsThis, s.skipsNext = s.skipsNext, false
	if rewrite != nil {
		reply = rewrite(reply)
	}
	if !s.skipsThis && !s.silenced && !s.cut {
		s.out = append(s.out, reply...)
	}
}

// reply adds a reply of our own after those of the batch.
func (s *session) reply(frame []byte) {
	if s.batch.Empty() {
		s.deliver(frame, nil)
	} else {
		s.batch.AddReply(frame)
	}
}

// onReply has f see the reply to c, before any other change to it.
func onReply(c *command.Call, f func(reply []byte) []byte) {
	then := c.Rewrite
	c.Rewrite = f
	if then != nil {
		c.Rewrite = func(reply []byte) []byte { return then(f(reply)) }
	}
}
