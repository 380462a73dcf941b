package batch

import (
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// A batch that writes a hot key, or reads one between other commands, goes to that key's node over the
// ordered lane (backend/ordered.go). Every other reply must look out for the writes on those lanes.

// verdict is whether a batch may use ordered lanes.
type verdict uint8

const (
	unjudged verdict = iota
	allowed
	refused
)

// ordering is a batch's use of ordered lanes. It is the batch's cache.Writer.
type ordering struct {
	batch   *Batch
	verdict verdict
	nodes   []*backend.Node
	lanes   []*backend.OrderedLane // one for each of nodes
	sources []*cache.Source        // likewise
	planned int                    // how many of the batch's written keys have their place in a request
}

func (g *ordering) Identity() uint64 { return g.batch.sender.Identity.Number }

func (g *ordering) OrderedLane(key []byte) *cache.Source {
	b := g.batch
	if g.verdict == unjudged {
		g.verdict = refused
		if b.mayOrder() {
			g.verdict = allowed
		}
	}
	if g.verdict == refused {
		return nil
	}
	node := b.Nodes.Owner(key)
	if lane := g.laneTo(node); lane != nil {
		return lane.Source
	}
	lane := node.OrderedLane(&b.sender.Identity.Identity)
	if lane == nil {
		return nil
	}
	g.nodes, g.lanes, g.sources = append(g.nodes, node), append(g.lanes, lane), append(g.sources, lane.Source)
	return lane.Source
}

func (g *ordering) laneTo(node *backend.Node) *backend.OrderedLane {
	if i := slices.Index(g.nodes, node); i >= 0 {
		return g.lanes[i]
	}
	return nil
}

// stop keeps further requests off the ordered lanes.
func (g *ordering) stop() {
	clear(g.nodes)
	clear(g.lanes)
	clear(g.sources)
	*g = ordering{batch: g.batch, verdict: refused, nodes: g.nodes[:0], lanes: g.lanes[:0], sources: g.sources[:0]}
}

// mayOrder needs Redis 7 if it tracks: earlier ones can put an invalidation into the middle of a reply.
func (b *Batch) mayOrder() bool {
	if !b.Settings.Caches() || b.dedicated || b.exclusive > 0 || b.long || b.effect > command.NamedKeys || b.since == b.now ||
		b.shared.Writes.Paused(b.now) || b.Settings.Tracks() && !b.Table.Since70() ||
		!b.sender.Identity.MayFill(command.Harmless, b.now) {
		return false
	}
	for i := range b.ops {
		o := &b.ops[i]
		if o.state == done {
			continue
		}
		// The reply to EXEC holds those of all its commands.
		if shape := o.Spec.Shape(o.raw); shape == resp.UnknownShape || o.Fixed || o.tx != nil && shape != resp.Plain {
			return false
		}
	}
	return true
}

// beginWrites takes the holds, and chooses the ordered lanes.
func (b *Batch) beginWrites() {
	b.order.batch, b.order.verdict = b, unjudged
	var writer cache.Writer
	if b.sender.Identity != nil {
		writer = &b.order
	}
	if b.effect != command.NoEffect {
		b.shared.Writes.Begin(&b.pending, b.effect, b.written, writer)
	}
	if writer == nil || !b.shared.Cache.AnyHot() {
		return
	}
	for i := range b.ops {
		o := &b.ops[i]
		if o.state == undecided && !o.isSnapshot() && b.order.laneTo(b.Nodes.Owner(o.query.Key)) == nil && b.shared.Cache.Busy(&o.query) {
			b.order.OrderedLane(o.query.Key)
		}
	}
}

// leaveOrder comes before any exchange but a first one on the same map of nodes. A write that is yet to be
// sent takes another way than was chosen for it, and so needs a hold after all.
func (b *Batch) leaveOrder() {
	if len(b.order.lanes) > 0 && slices.ContainsFunc(b.ops, func(o Op) bool { return o.state == unsent && !o.pure() }) {
		b.endJoinPins()
		for i, key := range b.written {
			if b.pending.Writes[i].Hot != nil {
				b.pending.Writes = append(b.pending.Writes, b.shared.Cache.Hold(key))
			}
		}
	}
	b.order.stop()
}

// dropFailedWrites drops the hot keys of a batch that has failed. No refill ends their entries if the write was never
// sent, and they would be served stale.
func (b *Batch) dropFailedWrites() {
	if !b.shared.Cache.AnyUnsettled() || !slices.ContainsFunc(b.requests, func(r *nodeRequest) bool { return r.Err != nil }) {
		return
	}
	for _, w := range b.pending.Writes {
		if w.Hot != nil {
			b.shared.Cache.Invalidate(w.Hot.Key())
		}
	}
}

// planOrderedWrites gives their turn to the hot keys that the i-th op writes.
func (b *Batch) planOrderedWrites(i int) {
	g := &b.order
	for ; g.planned < len(b.written) && b.writtenBy[g.planned] <= i; g.planned++ {
		if hot := b.pending.Writes[g.planned].Hot; hot != nil {
			b.requestTo(b.Nodes.Owner(hot.Key())).NoteOrderedWrite(hot)
		}
	}
}

// planOrderedRead gives a read of a hot key its turn among the writes, and reports whether it could.
func (b *Batch) planOrderedRead(o *Op) bool {
	node := b.Nodes.Owner(o.query.Key)
	if b.order.laneTo(node) == nil {
		return false
	}
	p, ok := b.shared.Cache.PinOrdered(&o.query, &b.order)
	if !ok {
		return false
	}
	b.pins = append(b.pins, pin{p, node})
	o.Node = node // never a replica
	r := b.requestTo(node)
	b.enlist(o, r)
	o.turn = r.AddOrderedRead(p.Hot, &o.query, o.raw)
	o.end = r.Count
	return true
}

// countOrderedRead comes when the lane has decided.
func (b *Batch) countOrderedRead(o *Op) {
	tally := &b.sender.Tally
	if o.request.Omitted(o.turn) && o.reply != nil && !resp.IsError(o.reply) {
		tally.Forwarded--
		tally.Hits += o.reads()
		o.pinned = true
	} else {
		tally.Misses += o.reads()
		tally.Skipped[stats.Changing] += uint32(o.reads())
	}
	o.turn = 0
}

// beginReads counts the reads that are about to be sent and the hits between them, unless there is just one: see
// writes/reads.go. While no key is hot, one count stands for all of them.
func (b *Batch) beginReads() {
	keeper, byKey := b.shared.Writes, b.blocking || b.shared.Cache.AnyHot()
	for i := range b.ops {
		switch o := &b.ops[i]; {
		case o.state != sent && !o.pinned:
		case b.mayShowAnyKey(o) && !b.blocking:
			keeper.BeginAnyRead(&b.pending)
			return
		case o.Spec.Effect != command.NoEffect, len(b.ops) == 1 && o.Spec.OneKey():
		case !byKey:
			keeper.BeginAnyRead(&b.pending)
			return
		default:
			b.everyKey(o, func(key []byte) bool {
				keeper.BeginRead(&b.pending, key)
				return true
			})
		}
	}
}

// expose comes before anyone is shown what the ops from this one on have got from Redis: see cache/refill.go.
func (b *Batch) expose(from int) {
	if b.shared.Cache.Unsettled(b.order.sources) {
		for i := from; i < len(b.ops); i++ {
			if o := &b.ops[i]; o.request != nil && b.exposeFor(o, b.order.sources) {
				break
			}
		}
	}
	b.shared.Writes.EndReads(&b.pending)
}

// exposeFor spares the writes on the given lanes, with which o's reply is in order.
func (b *Batch) exposeFor(o *Op, lanes []*cache.Source) (exposed bool) {
	exposed = b.shared.Cache.AnyUnsettled() && b.mayShowOthersWrites(o)
	if exposed {
		b.shared.Cache.Expose(lanes)
	}
	return exposed
}

// mayShowOthersWrites reports whether o's reply could tell of a write that another client has under way. Any such
// write counts, since it may follow an ordered one in its pipeline, or copy from its key. If o writes, so does a read.
func (b *Batch) mayShowOthersWrites(o *Op) bool {
	keeper := b.shared.Writes
	return b.mayShowAnyKey(o) || !b.everyKey(o, func(key []byte) bool {
		return keeper.Undisturbed(&b.pending, key) && (o.Spec.Pure || keeper.Unread(&b.pending, key))
	})
}

func (b *Batch) mayShowAnyKey(o *Op) bool {
	return !o.Spec.KeepsToItsKeys() || o.tx != nil && b.dedicated
}

// everyKey reports whether test holds for all keys that o names.
func (b *Batch) everyKey(o *Op, test func(key []byte) bool) bool {
	if o.Spec.OneKey() && o.query.Key != nil {
		return test(o.query.Key)
	}
	return !slices.ContainsFunc(b.Table.KeysIn(o.raw), func(key []byte) bool { return !test(key) })
}
