package proxy

import (
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// pin is a cache.Pin, which lasts until the batch's part for the key's node is back.
type pin struct {
	cache.Pin
	node *backend.Node
}

// hitPinned answers a read that has a write after it. Such a read cannot be sent later if its entry
// goes while the batch is away (see resolve), so other clients' writes are made to wait instead.
// That would not stop those from elsewhere, which strict mode must see, and a long batch would stop
// them for too long.
func (s *session) hitPinned(o *op) bool {
	if s.srv.cfg.Consistency == Strict || s.long || s.paused() || s.effects.widest > command.NamedKeys {
		return false
	}
	kept, ok := len(s.pins), false
	if keys := s.wanted[o.from:o.to]; len(keys) > 0 {
		if !slices.ContainsFunc(keys, func(w wanted) bool { return !s.pin(w.query.Key) }) {
			o.reply, ok = s.assemble(nil, keys, nil, s.now, 0)
		}
	} else if s.pin(o.query.Key) {
		var hit cache.Hit
		hit, ok = s.recall(&o.query)
		o.hit = hit.Reply
	}
	if !ok {
		for _, p := range s.pins[kept:] {
			s.srv.cache.Unpin(p.Pin)
		}
		s.pins = s.pins[:kept]
		return false
	}
	o.way, o.pinned = done, true
	s.tally.Hits++
	return true
}

// forgoPinnedHits comes before commands are sent again. The pins have ended, so a hit that must not be
// older than such a command, being behind it and together with its key, is sent along.
func (s *session) forgoPinnedHits() {
	resent := map[topology.Group]bool{}
	for i := range s.ops {
		o := &s.ops[i]
		if _, group := s.nodes.Place(o.query.Key); o.way == forward && (o.query.Key != nil || !s.nodes.Sharded()) {
			resent[group] = true
		} else if o.pinned && resent[group] {
			o.again()
			o.pinned = false
			s.tally.Hits--
		}
	}
}

func (s *session) pin(key []byte) bool {
	p, ok := s.srv.cache.Pin(key)
	if ok {
		s.pins = append(s.pins, pin{p, s.ownerOf(key)})
	}
	return ok
}

// unpin ends the pins on every node that no part is waiting for. Commands for different nodes have
// no order, and one node's silence must not stop writes to another.
func (s *session) unpin(waiting []*part) {
	s.pins = slices.DeleteFunc(s.pins, func(p pin) bool {
		free := !slices.ContainsFunc(waiting, func(w *part) bool { return w.node == p.node && w.away })
		if free {
			s.srv.cache.Unpin(p.Pin)
		}
		return free
	})
}
