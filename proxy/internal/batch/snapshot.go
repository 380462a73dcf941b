package batch

import (
	"slices"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// A snapshot is an op whose reply is put together from entries, its parts (parts.go): an MGET, a TTL, a read
// of several keys, or a transaction that only reads. It is a hit only if all parts are true of one moment.

// refillSpell is how long after a refill a hot key is taken to be written without pause.
const refillSpell = time.Millisecond

// RecallSnapshot appends the reply to a read whose Form is not OneEntry, if it is cached. The batch must be empty.
func (b *Batch) RecallSnapshot(out []byte, c *command.Call) ([]byte, bool) {
	longer, ok := out, !b.shadow && b.addParts(c)
	if ok {
		longer, ok = b.assemble(out, b.parts, nil, b.now, b.shared.Lanes)
	}
	b.dropParts(0)
	if !ok {
		return out, false
	}
	return longer, true
}

// CacheSnapshot makes o, which is such a read, use the cache if it may.
func (b *Batch) CacheSnapshot(o *Op, c *command.Call) {
	from := len(b.parts)
	if b.addParts(c) {
		o.state, o.from, o.to = undecided, from, len(b.parts)
	}
}

func (b *Batch) partsOf(o *Op) []part { return b.parts[o.from:o.to] }

// markMissing returns how many of the parts need a fill.
func (b *Batch) markMissing(parts []part) (missing int) {
	var bond bond
	for i := range parts {
		p := &parts[i]
		hit, ok := b.expect(&p.query)
		if ok {
			_, ok = bond.admit(p, hit.Reply())
		}
		p.missing = !ok
		if p.missing && p.role != alone {
			return missing + b.markBond(parts, i)
		}
		if p.missing {
			missing++
		}
	}
	return missing
}

// markBond is markMissing from the i-th part on, which is missing, and so are those that are bound to it.
func (b *Batch) markBond(parts []part, i int) int {
	from, to := i, i
	for from > 0 && parts[from-1].role == follows {
		from--
	}
	for parts[to].role != leads {
		to++
	}
	markAll(parts[from : to+1])
	return to + 1 - from + b.markMissing(parts[to+1:])
}

func markAll(parts []part) {
	for i := range parts {
		parts[i].missing = true
	}
}

// planSnapshot sends the op whole, and fills the parts that are missing. Of an MGET it sends only those.
func (b *Batch) planSnapshot(o *Op, mayWait bool) {
	parts := b.partsOf(o)
	if b.markMissing(parts) == 0 && mayWait {
		o.state = cached
		return
	}
	// Without tracking, nothing could show that the cached keys go with the fetched ones. For a replica's, that takes too long.
	for i := 0; i < len(parts) && o.Spec.Form == command.PerKey; i++ {
		p := &parts[i]
		p.missing = p.missing || !b.tracked(p) || b.router != nil && b.cachedFromReplica(&p.query)
	}
	o.partial = o.Spec.Form == command.PerKey && mayWait && !b.shadow
	b.sender.Tally.Misses += o.reads()
	r := b.requestFor(o)
	b.enlist(o, r)
	b.beginPartFills(o, r)
	for i := range parts {
		if p := &parts[i]; p.fill != nil {
			p.at = r.Count
			r.AskLife(p.fill)
			if read := o.readOf(p); b.fieldsMatter(&read) {
				r.askFieldLives(&read)
			}
		}
	}
	if o.partial {
		r.addMGet(parts)
	} else {
		r.add(o.raw, o.commands())
	}
	o.end = r.Count
	for i := range parts {
		if p := &parts[i]; p.fill != nil && !b.tracked(p) {
			p.after = r.Count
			r.AskLife(p.fill)
		}
	}
}

func (r *nodeRequest) addMGet(parts []part) {
	missing := 0
	for i := range parts {
		if parts[i].missing {
			missing++
		}
	}
	r.Commands = resp.AppendBulk(resp.AppendHeader(r.Commands, '*', 1+missing), "MGET")
	for i := range parts {
		if parts[i].missing {
			r.Commands = resp.AppendBulk(r.Commands, parts[i].query.Key)
		}
	}
	r.Count++
}

func (b *Batch) beginPartFills(o *Op, r *nodeRequest) {
	parts, from := b.partsOf(o), 0
	for i := range parts {
		if parts[i].role == follows {
			continue
		}
		if parts[i].missing {
			b.beginBoundFills(o, r, parts[from:i+1])
		}
		from = i + 1
	}
}

// beginBoundFills begins a fill for all of some parts or for none. The last one decides whether that pays.
func (b *Batch) beginBoundFills(o *Op, r *nodeRequest, parts []part) {
	join, stamp := cache.JoinNone, uint64(0)
	if parts[0].role != alone {
		stamp = b.shared.stamps.Add(1)
	}
	for i := len(parts) - 1; i >= 0; i-- {
		p := &parts[i]
		read := o.readOf(p)
		p.fill, _ = b.beginFill(&read, &p.query, r, join)
		o.skip = max(o.skip, read.skip)
		if p.fill == nil {
			for j := i + 1; j < len(parts); j++ {
				b.shared.Cache.Finish(parts[j].takeFill(), nil, 0, b.now)
			}
			return
		}
		p.stamp, join = stamp, cache.Follow
	}
}

// readOf returns one part of o as the op that it would be alone.
func (o *Op) readOf(p *part) Op {
	return Op{Spec: p.spec, raw: p.raw, query: p.query, request: o.request, at: p.at, end: p.after, from: o.from, to: o.to}
}

// finishSnapshot stores what reply holds, which may be nothing.
func (b *Batch) finishSnapshot(o *Op, reply []byte) {
	replies := [][]byte{reply}
	if o.queuedReads > 0 {
		replies = resp.Elements(reply)
	}
	var values [][]byte // of the read in hand
	parts := b.partsOf(o)
	for i := range parts {
		p := &parts[i]
		if p.width > 0 {
			reply, replies = shift(replies)
			if p.spec.Form == command.PerKey {
				values = resp.Elements(reply)
			}
		}
		value := reply
		if p.spec.Form == command.PerKey && (p.missing || !o.partial) {
			value, values = shift(values)
		}
		if p.fill != nil {
			read := o.readOf(p)
			read.reply = value
			b.finishFill(&read, p.takeFill(), b.entryOf(p, &read))
		}
	}
}

func shift(frames [][]byte) (first []byte, rest [][]byte) {
	if len(frames) == 0 {
		return nil, nil
	}
	return frames[0], frames[1:]
}

// entryOf returns what is stored for a part, or nil.
func (b *Batch) entryOf(p *part, read *Op) []byte {
	if read.reply == nil || resp.IsError(read.reply) {
		return nil
	}
	pttl := read.request.Reply(p.at)
	// MGET answers null for a key of another type too, where GET gives an error.
	if p.spec.Form == command.PerKey && resp.IsNull(read.reply) && !backend.Absent(pttl) {
		return nil
	}
	return p.encode(read.reply, pttl, b.now, b.filledAt())
}

// partlyCached reports whether an MGET's reply is yet to be completed from the cache.
func (b *Batch) partlyCached(o *Op) bool {
	return o.partial && !resp.IsError(o.reply) && slices.ContainsFunc(b.partsOf(o), func(p part) bool { return !p.missing })
}

func (b *Batch) resolveSnapshot(o *Op, planned clock.Time) bool {
	reply, ok := b.assemble(o.appendExecHeader(nil), b.partsOf(o), resp.Elements(o.reply), planned, b.shared.Lanes)
	if ok && o.request == nil {
		b.sender.Tally.Hits += o.reads()
	}
	o.state, o.reply = done, reply
	return ok
}

// assemble appends the replies that the parts make, of the fetched values and of entries filled by the given
// time. It fails unless all are true of one moment. Redis reports the keys of an MSET one by one, so
// without that one key could be new while another's invalidation is still on its way. The moment is
// that of the newest value, and the others must be proven since, by so many fences at most.
func (b *Batch) assemble(out []byte, parts []part, fetched [][]byte, filledBy clock.Time, fences int) ([]byte, bool) {
	start := len(out)
	for ; ; fences-- {
		out = out[:start]
		moment, weakest, newest, values := b.since, cache.Hit{}, cache.Hit{}, fetched
		oneSource, anyOrdered, fills := len(fetched) == 0, false, 0
		if len(fetched) > 0 {
			moment = b.now
		}
		var bond bond
		for i := range parts {
			p := &parts[i]
			if p.width > 0 && p.spec.Form == command.PerKey {
				out = resp.AppendHeader(out, '*', p.width)
			}
			if p.role != follows {
				fills++
			}
			if p.missing && len(values) > 0 {
				p.filled = 0
				out, values = append(out, values[0]...), values[1:]
				continue
			}
			hit, ok := b.lookup(&p.query)
			if !ok || hit.Filled > filledBy || !b.leased(hit) {
				return nil, false
			}
			stored, ok := bond.admit(p, hit.Reply())
			if !ok {
				return nil, false
			}
			out, p.filled = p.appendReply(out, stored, b.now), hit.Filled
			anyOrdered = anyOrdered || hit.Source.Ordered
			moment = max(moment, b.due(p.query.Key, hit))
			oneSource = oneSource && (newest.Source == nil || newest.Source == hit.Source)
			if hit.Filled >= newest.Filled {
				newest = hit
			}
			if weakest.Source == nil || hit.Proven < weakest.Proven {
				weakest = hit
			}
		}
		// An ordered lane applies the changes in Redis's order, so its entries always go together.
		ordered := newest.Source != nil && newest.Source.Ordered
		if fills > 1 && (!oneSource || !ordered) {
			moment = max(moment, newest.Filled)
			if b.stale.on && b.stale.proven < newest.Filled {
				return nil, false
			}
		}
		if weakest.Proven >= moment {
			return out, !anyOrdered || b.stillStand(parts)
		}
		// If a key has just been refilled, the next refill would most likely overtake the fence.
		if fences == 0 || ordered && !oneSource && b.now-newest.Filled < refillSpell {
			return nil, false
		}
		b.fence(weakest, moment)
	}
}

// stillStand reports whether the entries that assemble has read are all still there. A refill gets its time
// before it is swapped in, so that time cannot show that it came between two of the lookups.
func (b *Batch) stillStand(parts []part) bool {
	return len(parts) == 1 || !slices.ContainsFunc(parts, func(p part) bool { return p.filled != 0 && !b.shared.Cache.Stands(&p.query, p.filled) })
}
