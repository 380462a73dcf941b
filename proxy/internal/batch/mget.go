package batch

import (
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// MaxCachedMGet is the most keys of an MGET that uses the cache.
const MaxCachedMGet = 4096

// mgetKey is one key of an MGET, which shares GET's entries.
type mgetKey struct {
	query   cache.Query
	fetched bool
	fill    *cache.Fill
}

// RecallMGet appends the reply to an MGET if all of its keys are cached. The batch must be empty.
func (b *Batch) RecallMGet(out []byte, keys [][]byte) ([]byte, bool) {
	if b.shadow || !b.addMGetKeys(keys) {
		return out, false
	}
	longer, ok := b.assemble(out, b.mgetKeys, nil, b.now, b.shared.Lanes)
	clear(b.mgetKeys)
	b.mgetKeys = b.mgetKeys[:0]
	if !ok {
		return out, false
	}
	return longer, true
}

// CacheMGet makes o, an MGET of these keys, use the cache if it may.
func (b *Batch) CacheMGet(o *Op, keys [][]byte) {
	from := len(b.mgetKeys)
	if b.addMGetKeys(keys) {
		o.state, o.from, o.to = undecided, from, len(b.mgetKeys)
	}
}

func (b *Batch) addMGetKeys(keys [][]byte) bool {
	identity := b.sender.Identity
	if len(keys) > MaxCachedMGet || !b.shared.Cache.On() || !b.shared.Identities.MayShareEntries(identity, b.now) {
		return false
	}
	variant := cache.NewVariant(identity.Number, command.GetID)
	for _, key := range keys {
		b.mgetKeys = append(b.mgetKeys, mgetKey{query: cache.Query{Key: key, Variant: variant}})
	}
	return true
}

// planMGet asks Redis, in one MGET, for the keys that are not cached.
func (b *Batch) planMGet(o *Op, mayWait bool) {
	keys, missing := b.mgetKeys[o.from:o.to], 0
	for i := range keys {
		keys[i].fetched = !mayWait || !b.expectHit(&keys[i].query)
		if keys[i].fetched {
			missing++
		}
	}
	if missing == 0 {
		o.state = cached
		return
	}
	// Without tracking, nothing could show that the cached keys go with the fetched ones. For a replica's, that takes too long.
	for i := range keys {
		if k := &keys[i]; !k.fetched && (!b.shared.Writes.Tracked || b.router != nil && b.cachedFromReplica(&k.query)) {
			k.fetched = true
			missing++
		}
	}
	b.sender.Tally.Misses++
	r := b.requestFor(o, mayWait)
	b.enlist(o, r)
	for i := range keys {
		if k := &keys[i]; k.fetched {
			k.fill, _ = b.beginFill(o, &k.query, r, cache.JoinNone)
		} else if b.shadow {
			k.fetched = true
			missing++
		}
	}
	askLives := func() {
		for i := range keys {
			if keys[i].fill != nil {
				r.AskLife(keys[i].fill)
			}
		}
	}
	askLives()
	r.Commands = resp.AppendBulk(resp.AppendHeader(r.Commands, '*', 1+missing), "MGET")
	for i := range keys {
		if keys[i].fetched {
			r.Commands = resp.AppendBulk(r.Commands, keys[i].query.Key)
		}
	}
	r.Count++
	o.end = r.Count
	if !b.shared.Writes.Tracked {
		askLives()
	}
}

func (b *Batch) finishMGet(o *Op, reply []byte) {
	values, fills := resp.Elements(reply), 0
	for i := o.from; i < o.to; i++ {
		k := &b.mgetKeys[i]
		var value []byte
		if k.fetched && len(values) > 0 {
			value, values = values[0], values[1:]
		}
		if k.fill == nil {
			continue
		}
		// MGET answers null for a key of another type too, where GET gives an error.
		if resp.IsNull(value) && !backend.Absent(o.request.Reply(o.at+fills)) {
			value = nil
		}
		fill := k.fill
		k.fill = nil
		b.finishFill(o, fill, value, fills)
		fills++
	}
}

// partlyCached reports whether an MGET's reply is yet to be completed from the cache.
func (b *Batch) partlyCached(o *Op) bool {
	return !resp.IsError(o.reply) && slices.ContainsFunc(b.mgetKeys[o.from:o.to], func(k mgetKey) bool { return !k.fetched })
}

func (b *Batch) resolveMGet(o *Op, planned clock.Time) bool {
	reply, ok := b.assemble(nil, b.mgetKeys[o.from:o.to], resp.Elements(o.reply), planned, b.shared.Lanes)
	if ok && o.request == nil {
		b.sender.Tally.Hits++
	}
	o.state, o.reply = done, reply
	return ok
}

// assemble appends an MGET's reply, made of the fetched values and of entries filled by the given
// time. It fails unless all are true of one moment. Redis reports the keys of an MSET one by one, so
// without that one key could be new while another's invalidation is still on its way. The moment is
// that of the newest value, and the others must be proven since, by so many fences at most.
func (b *Batch) assemble(out []byte, keys []mgetKey, fetched [][]byte, filledBy clock.Time, fences int) ([]byte, bool) {
	start := len(out)
	for ; ; fences-- {
		out = resp.AppendHeader(out[:start], '*', len(keys))
		moment, weakest, newest, values := b.since, cache.Hit{}, cache.Hit{}, fetched
		oneSource := len(fetched) == 0
		if len(fetched) > 0 {
			moment = b.now
		}
		for i := range keys {
			if keys[i].fetched && len(values) > 0 {
				out, values = append(out, values[0]...), values[1:]
				continue
			}
			hit, ok := b.shared.Cache.Lookup(&keys[i].query, b.now)
			if !ok || hit.Filled > filledBy || !b.leased(hit) {
				return nil, false
			}
			out = append(out, hit.Reply...)
			moment = max(moment, b.due(hit))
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
		if len(keys) > 1 && (!oneSource || !ordered) {
			moment = max(moment, newest.Filled)
		}
		if weakest.Proven >= moment {
			return out, true
		}
		if fences == 0 || ordered && !oneSource { // a refill would most likely overtake the fence
			return nil, false
		}
		b.fence(weakest, moment)
	}
}
