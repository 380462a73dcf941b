package proxy

import (
	"bytes"
	"errors"
	"time"

	"github.com/tidwall/redcon"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

const (
	maxLosses      = 2 // lanes that may close under one batch before it fails
	quickRedirects = 3 // before each further one costs a pause
	redirectPause  = 5 * time.Millisecond
)

var (
	errSlotMoving = errors.New("the key's slot is being moved and the command was not run; try again")
	replyAborted  = [...][]byte{[]byte("*-1\r\n"), []byte("_\r\n")}
)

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

// redirected follows a Cluster's redirect, and reports whether the op is to be sent again.
func (s *session) redirected(o *op, t *tries) bool {
	if s.nodes.Kind != topology.Cluster {
		if resp.HasCode(o.reply, "MOVED ") && !s.srv.warnedOfMoved.Swap(true) {
			s.srv.log.Warn("this Redis is part of a Cluster, but is not used as one, so clients see MOVED; "+
				"name it in --redis, with a login that may run CLUSTER SLOTS", "node", o.node.Addr)
		}
		return false
	}
	for i := o.at; i < o.end; i++ { // within a transaction, it is the reply to a queued command
		to, ok := s.srv.topology.Follow(o.node, o.part.Reply(i))
		if !ok {
			continue
		}
		if t.giveUp == 0 || o.spec.Blocks && t.redirects < quickRedirects {
			t.giveUp = clock.Now() + s.srv.cfg.RedisTimeout
		}
		switch {
		case o.fixed: // a transaction whose watched keys have moved
			o.reply = s.aborted()
		case clock.Now() > t.giveUp:
			o.reply = backend.Reply(errSlotMoving)
		default:
			o.again()
			o.node, o.asking = to.To, to.Asking
			return true
		}
		break
	}
	return false
}

// fixStreamEnds replaces each $ of an XREAD by the ID that it stands for now. Sent again after a redirect,
// $ would pass over what was added while the slot moved. It stays if the user may not run XREVRANGE.
func (s *session) fixStreamEnds(c *call, keys [][]byte) {
	ids := c.args[len(c.args)-len(keys):]
	for i, id := range ids {
		if string(id) != "$" {
			continue
		}
		last := call{raw: resp.Command("XREVRANGE", string(keys[i]), "+", "-", "COUNT", "1"), spec: &answered}
		last.rewrite = func(reply []byte) (unseen []byte) {
			if entries := resp.Elements(reply); len(entries) > 0 {
				ids[i] = bytes.Clone(resp.Text(resp.Elements(entries[0])[0]))
			} else if !resp.IsError(reply) {
				ids[i] = []byte("0-0")
			}
			return nil
		}
		s.push(op{call: last, query: cache.Query{Key: keys[i]}})
	}
	s.flush()
	c.raw = resp.AppendCommand(nil, c.args...)
}

func (s *session) aborted() []byte {
	if s.RESP3 {
		return replyAborted[1]
	}
	return replyAborted[0]
}

// keepOrder fails a redirected op if a later one on the same key has run, as can happen when a node
// gains a slot between the two. Sending it again would turn their order round.
func (s *session) keepOrder() {
	ranLater := map[string]bool{} // whether it was a write
	for i := len(s.ops) - 1; i >= 0; i-- {
		o := &s.ops[i]
		ran := o.way == done && o.part != nil && !resp.IsError(o.reply)
		if !ran && o.way != forward {
			continue
		}
		for _, key := range s.keysIn(o.raw) {
			wrote, found := ranLater[string(key)]
			if ran {
				ranLater[string(key)] = wrote || !o.spec.Pure
			} else if wrote || found && !o.spec.Pure {
				o.way, o.reply = done, backend.Reply(errSlotMoving)
			}
		}
	}
}

func (s *session) keysIn(commands []byte) (keys [][]byte) {
	for len(commands) > 0 {
		var args [][]byte
		_, args, _, commands, _ = redcon.ReadNextCommand(commands, nil)
		keys = s.table.Lookup(args).Keys(keys, args)
	}
	return keys
}
