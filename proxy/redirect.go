package proxy

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tidwall/redcon"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

const (
	quickRedirects = 3 // before each further one costs a pause
	redirectPause  = 5 * time.Millisecond
	// blockedAfter is the wait that shows that a node had accepted a blocking command.
	blockedAfter = 100 * time.Millisecond
)

var (
	errSlotMoving  = errors.New("the key's slot is being moved and the command was not run; try again")
	errUnconfirmed = errors.New("the script was answered with a redirect that the node does not repeat")
	replyAborted   = [...][]byte{[]byte("*-1\r\n"), []byte("_\r\n")}
)

func isRedirect(reply []byte) bool { return resp.HasCode(reply, "MOVED ", "ASK ", "TRYAGAIN ") }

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
		reply := o.part.Reply(i)
		if o.spec.Script && resp.HasCode(reply, "MOVED ", "ASK ") {
			if reply = s.confirm(o); reply == nil {
				break
			}
		}
		to, ok := s.srv.topology.Follow(o.node, reply)
		if !ok {
			continue
		}
		if now := clock.Now(); t.giveUp == 0 || o.spec.Blocks && now-s.now > blockedAfter {
			t.giveUp, t.redirects = now+s.srv.cfg.RedisTimeout, 0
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

// confirm returns the redirect that o's node gives for o's keys without the script, or nil. One that a
// script made up would otherwise have it run twice, and send everyone's logins to an address of its choice.
func (s *session) confirm(o *op) []byte {
	_, slot := s.nodes.Place(o.query.Key)
	if o.query.Key == nil || !resp.HasCode(o.reply, fmt.Sprintf("MOVED %d ", slot), fmt.Sprintf("ASK %d ", slot)) {
		return nil
	}
	_, args, _, _, _ := redcon.ReadNextCommand(o.raw, nil)
	args[1] = nil
	p := backend.Profile{Login: s.Login}
	if o.asking {
		p.Extras = [][]byte{cmdAsking}
	}
	reply, err := o.node.Check(p, resp.AppendCommand(nil, args[:3+len(o.spec.Keys(nil, args))]...))
	if err == nil && isRedirect(reply) {
		return reply
	}
	o.reply = backend.UnknownOutcome(cmp.Or(err, errUnconfirmed))
	return nil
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

// rereadBehind sends a read again if a command before it, on the same key, is to be sent again.
func (s *session) rereadBehind() {
	resent := map[string]bool{}
	for i := range s.ops {
		o := &s.ops[i]
		read := (o.way == done || o.way == cached) && o.part != nil && o.spec.Pure && len(resent) > 0
		if !read && o.way != forward {
			continue
		}
		keys := s.keysIn(o.raw)
		if read && !slices.ContainsFunc(keys, func(key []byte) bool { return resent[string(key)] }) {
			continue
		}
		// Sent side by side, to two nodes, the two could change places again.
		if o.again(); read && i >= s.writes {
			o.way = behind
		}
		for _, key := range keys {
			resent[string(key)] = true
		}
	}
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
