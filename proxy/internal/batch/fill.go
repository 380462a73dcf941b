package batch

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

func (b *Batch) beginFill(o *Op, q *cache.Query, r *nodeRequest, join cache.Join) (f *cache.Fill, joined bool) {
	needs := command.Harmless
	if b.fieldsMatter(o) {
		needs = o.Spec
	}
	if r.Long || b.dedicated || b.sender.Checks || b.exclusive > exclusiveLaneCount || !b.sender.Identity.MayFill(needs, b.now) ||
		b.raisesMiss(q.Key, r) {
		b.sender.Tally.Skipped[stats.Untracked]++
		o.skip = stats.Untracked
		return nil, false
	}
	f, skip := r.lane.BeginFill(&r.Request, q, b.now, join)
	if skip == stats.InFlight && join == cache.JoinNone && !o.isSnapshot() && b.pinForJoin(q.Key) {
		f, skip = r.lane.BeginFill(&r.Request, q, b.now, cache.JoinAhead)
	}
	b.sender.Tally.Skipped[skip]++
	o.skip = max(o.skip, skip)
	return f, f != nil && skip == stats.InFlight
}

// finishFills stores what reply holds, which may be nothing.
func (b *Batch) finishFills(o *Op, reply []byte) {
	if resp.IsError(reply) {
		reply = nil
	}
	if o.isSnapshot() {
		b.finishSnapshot(o, reply)
	} else if fill := o.fill; fill != nil {
		o.fill = nil
		b.finishFill(o, fill, reply)
	}
}

// finishFill ends a fill of o. Its key's PTTL came before the read and, without tracking, after it as well.
func (b *Batch) finishFill(o *Op, f *cache.Fill, reply []byte) {
	r, before, after := o.request, o.at, o.end
	now := b.filledAt()
	var life time.Duration
	if reply != nil {
		life = min(b.life(f.Key(), r.Reply(before)), r.lane.MaxLife(now))
		if o.Spec.Unreported {
			life = min(life, b.now-b.sinceFor(f.Key()))
		}
		if !b.tracks(f.Key()) {
			life = min(life, b.life(f.Key(), r.Reply(after)))
		}
		if life > 0 && b.fieldsMatter(o) {
			life = min(life, b.fieldLife(o))
		}
		b.sender.Identity.NoteFill()
		if life > 0 {
			r.lane.NoteFill(f.Key())
		}
	}
	b.shared.Cache.Finish(f, reply, life, now)
}

// filledAt returns a time after the request in hand came back.
func (b *Batch) filledAt() clock.Time {
	if b.filled == 0 {
		b.filled = clock.Now()
	}
	return b.filled
}

func (b *Batch) life(key, pttl []byte) time.Duration {
	if resp.HasCode(pttl, "NOPERM", "ERR unknown command") {
		b.sender.Identity.NoteRefusedPTTL(b.now)
	}
	return backend.KeyLife(pttl, b.absentLife(b.isStrict(key)))
}

// absentLife returns how long the absence of a key may be cached. If its slot moves, the key can appear
// on a node that does not know that we asked.
func (b *Batch) absentLife(strict bool) time.Duration {
	switch {
	case b.Nodes.Kind != topology.Cluster:
		return backend.Endless
	case strict:
		return 0
	}
	return topology.SlotsInterval
}
