package proxy

import (
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// maxCachedMGet is the most keys of an MGET that uses the cache.
const maxCachedMGet = 4096

// wanted is one key of an MGET, which shares GET's entries.
type wanted struct {
	query   cache.Query
	fetched bool
	fill    *cache.Fill
}

func (s *session) readMany(c *call) {
	o := op{call: *c, query: cache.Query{Key: c.args[1]}}
	if !s.wantKeys(&o, c.args[1:]) {
		s.push(o)
		return
	}
	if len(s.ops) == 0 {
		if out, ok := s.assemble(s.out, s.wanted, nil, s.now, s.srv.cfg.PoolSize); ok {
			s.out, s.wanted = out, s.wanted[:0]
			s.tally.Hits++
			return
		}
	}
	s.push(o)
}

// wantKeys makes o an MGET that uses the cache, if it may.
func (s *session) wantKeys(o *op, keys [][]byte) bool {
	if len(keys) > maxCachedMGet || s.srv.cfg.Size == 0 || !s.mayShareEntries() {
		return false
	}
	o.way, o.from = undecided, len(s.wanted)
	for _, key := range keys {
		s.wanted = append(s.wanted, wanted{query: cache.Query{Key: key, Variant: cache.NewVariant(s.identity.number, command.GetID)}})
	}
	o.to = len(s.wanted)
	return true
}

// planMany asks Redis, in one MGET, for the keys that are not cached.
func (s *session) planMany(o *op, mayWait bool) {
	keys, missing := s.wanted[o.from:o.to], 0
	for i := range keys {
		if keys[i].fetched = !mayWait || !s.expectHit(&keys[i].query); keys[i].fetched {
			missing++
		}
	}
	if missing == 0 {
		o.way = cached
		return
	}
	if !s.srv.tracks() { // nothing could show that the cached keys go with the fetched ones
		for i := range keys {
			keys[i].fetched = true
		}
		missing = len(keys)
	}
	s.tally.Misses++
	p := s.partFor(o)
	s.enlist(o, p)
	for i := range keys {
		if w := &keys[i]; w.fetched {
			w.fill, _ = s.beginFill(&w.query, p, cache.JoinNone)
		}
	}
	askLives := func() {
		for i := range keys {
			if keys[i].fill != nil {
				p.addPTTL(keys[i].query.Key)
			}
		}
	}
	askLives()
	p.Commands = resp.AppendBulk(resp.AppendHeader(p.Commands, '*', 1+missing), "MGET")
	for i := range keys {
		if keys[i].fetched {
			p.Commands = resp.AppendBulk(p.Commands, keys[i].query.Key)
		}
	}
	p.Count++
	if o.end = p.Count; !s.srv.tracks() {
		askLives()
	}
}

func (s *session) finishMany(o *op, reply []byte) {
	values, fills := resp.Elements(reply), 0
	for i := o.from; i < o.to; i++ {
		w := &s.wanted[i]
		var value []byte
		if w.fetched && len(values) > 0 {
			value, values = values[0], values[1:]
		}
		if w.fill == nil {
			continue
		}
		// MGET answers null for a key of another type too, where GET gives an error.
		if resp.IsNull(value) && resp.Int(o.part.Reply(o.at+fills)) != absent {
			value = nil
		}
		fill := w.fill
		w.fill = nil
		s.finishFill(fill, value, o.part, o.at+fills, o.end+fills)
		fills++
	}
}

// partlyCached reports whether an MGET's reply is yet to be completed from the cache.
func (s *session) partlyCached(o *op) bool {
	return !resp.IsError(o.reply) && slices.ContainsFunc(s.wanted[o.from:o.to], func(w wanted) bool { return !w.fetched })
}

func (s *session) resolveMany(o *op, planned clock.Time) bool {
	reply, ok := s.assemble(nil, s.wanted[o.from:o.to], resp.Elements(o.reply), planned, s.srv.cfg.PoolSize)
	if ok && o.part == nil {
		s.tally.Hits++
	}
	o.way, o.reply = done, reply
	return ok
}

// assemble appends an MGET's reply, made of the fetched values and of entries filled by the given
// time. It fails unless all are true of one moment. Redis reports the keys of an MSET one by one, so
// without that one key could be new while another's invalidation is still on its way. The moment is
// that of the newest value, and the others must be proven since, by so many fences at most.
func (s *session) assemble(out []byte, keys []wanted, fetched [][]byte, filledBy clock.Time, fences int) ([]byte, bool) {
	start := len(out)
	for ; ; fences-- {
		out = resp.AppendHeader(out[:start], '*', len(keys))
		moment, weakest, values := s.since, cache.Hit{}, fetched
		if len(fetched) > 0 {
			moment = s.now
		}
		for i := range keys {
			if keys[i].fetched && len(values) > 0 {
				out, values = append(out, values[0]...), values[1:]
				continue
			}
			hit, ok := s.srv.cache.Lookup(&keys[i].query, s.now)
			if !ok || hit.Filled > filledBy || !s.leased(hit) {
				return nil, false
			}
			if out = append(out, hit.Reply...); len(keys) > 1 {
				moment = max(moment, hit.Filled)
			}
			if weakest.Source == nil || hit.Proven < weakest.Proven {
				weakest = hit
			}
		}
		if weakest.Proven >= moment {
			return out, true
		}
		if fences == 0 {
			return nil, false
		}
		weakest.Source.Fence(moment)
	}
}
