package proxy

import (
	"time"

	"github.com/tidwall/redcon"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// maxLosses is how many lanes may close under one batch before it fails.
const maxLosses = 2

// tries counts what has gone wrong with one batch.
type tries struct {
	losses, redirects int
	giveUp            clock.Time
}

// reschedule closes the ops that were sent, and reports whether some are to be sent again. That is
// only ever one that did not run, or a pure read with no write after it.
func (s *session) reschedule(t *tries) bool {
	lost, redirected := false, false
	for i := range s.ops {
		switch o := &s.ops[i]; {
		case o.way != sent:
		case o.reply == nil:
			lost = s.failed(o, i >= s.writes, t) || lost
		case o.reply[0] == '-' && s.redirected(o, t):
			redirected = true
		case o.to > o.from && s.partlyCached(o):
			o.way = cached
		default:
			o.way = done
		}
	}
	if lost {
		t.losses++
	}
	if redirected {
		s.rereadBehind()
		s.keepOrder()
		if t.redirects++; t.redirects > quickRedirects {
			time.Sleep(redirectPause)
		}
	}
	if lost || redirected {
		s.forgoPinnedHits()
		s.readClock()
	}
	return lost || redirected
}

// again makes o a plain command that is yet to be sent. Any fill that it still has is another's.
func (o *op) again() { o.way, o.fill, o.from, o.to = forward, nil, 0, 0 }

// failed deals with an op whose reply never came, and reports whether it is to be sent again.
func (s *session) failed(o *op, trailingRead bool, t *tries) bool {
	err, written := o.part.Err, o.part.Written
	o.way = done
	switch failure := backend.FailureOf(err); {
	case failure == backend.Refused:
		s.stranded = err
	case failure == backend.Lost && t.losses < maxLosses && !s.shards.private() && (!written || trailingRead):
		o.again()
		return true
	case written && !o.spec.Pure:
		o.reply = backend.UnknownOutcome(err)
	default:
		o.reply = backend.Reply(err)
	}
	return false
}

// rescue deals with the ops of a client whose login no longer opens a lane, as after a change of
// password. Redis would go on serving a connection that it had let in, so a dedicated one is used
// from now on. Without one the client must connect again.
func (s *session) rescue(ops []op) {
	if s.relay == nil || s.shards != nil {
		s.cutShort(backend.Reply(s.stranded))
		return
	}
	s.send()
	s.relay.keep()
	s.relaying = true
	for i := range ops {
		c := ops[i].call
		if _, c.args, _, _, _ = redcon.ReadNextCommand(c.raw, nil); c.raw == nil || !s.relay.add(&c, false) {
			s.cutShort(backend.Reply(s.stranded))
			return
		}
	}
	// Whoever flushed the batch takes it for answered, and may add a reply of its own.
	s.relay.await(0)
	if s.syncRelay(); s.relay == nil {
		s.cutShort(nil)
	}
}
