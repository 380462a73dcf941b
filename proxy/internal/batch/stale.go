package batch

import (
	"math"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Serving stale is tried twice: when a read is planned for a node that is known to be away, and when
// a read has failed, since that is how the first moment of an outage shows. A read behind another command for
// its node has only the second try: Redis may yet answer that command, and the read must then be no older.

// staleSearch is the state of one try.
type staleSearch struct {
	on, used bool
	proven   clock.Time // all entries so far are, up to this time; stale ones only pass for more
}

func (b *Batch) mayServeStale() bool {
	return b.Settings.ServesStale(0) && !b.sender.Checks && !b.shared.Overlap.Load()
}

func (b *Batch) awayAndUnasked(node *backend.Node) bool {
	return node.Away() && !slices.ContainsFunc(b.requests, func(r *nodeRequest) bool { return r.node == node })
}

// turnedAway reports whether a node that is away has said so in its reply to o, or to the last read that o queues.
func (o *Op) turnedAway() bool {
	reply := o.request.Reply(o.end - min(2, o.commands()))
	return (backend.Transient(reply) || resp.HasCode(reply, "CLUSTERDOWN")) && o.Node.Away()
}

// answerStale gives a read its reply from entries of which at least one is stale, and reports whether it could.
func (b *Batch) answerStale(o *Op) bool {
	var reply []byte
	var hit cache.Hit
	ok := false
	b.stale = staleSearch{on: true, proven: math.MaxInt64}
	parts := b.partsOf(o)
	if !o.isSnapshot() {
		parts = b.parts[o.hadFrom:o.hadTo]
	}
	if len(parts) > 0 {
		reply, ok = b.assemble(o.appendExecHeader(nil), parts, nil, b.now, 0)
	} else if o.query.Variant != 0 {
		hit, ok = b.lookup(&o.query)
	}
	ok, b.stale = ok && b.stale.used, staleSearch{}
	if ok {
		o.state, o.reply, o.hit = done, reply, hit.Reply()
		b.sender.Tally.Hits += o.reads()
		b.sender.Tally.StaleHits += o.reads()
	}
	return ok
}

// lookup is the cache's Lookup, except within answerStale.
func (b *Batch) lookup(q *cache.Query) (cache.Hit, bool) {
	hit, ok := b.shared.Cache.Lookup(q, b.now)
	if !b.stale.on {
		return hit, ok
	}
	if !ok || hit.Proven < b.due(q.Key, hit) {
		b.stale.used = true
		hit, ok = b.shared.Cache.LookupStale(q, b.now, b.Nodes.Owner(q.Key).Heard())
	}
	if ok {
		b.stale.proven = min(b.stale.proven, hit.Source.Proven())
	}
	return hit, ok
}
