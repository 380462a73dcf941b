package batch

import (
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// In shadow mode the cache fills and is invalidated as usual, but Redis answers every read. Recall and
// its like give nothing, so each read joins a batch. There it is planned as usual, and if that leaves it
// unsent, it is sent after all. So shadow mode needs to know nothing of the kinds of hit.

// planInShadow is plan for shadow mode.
func (b *Batch) planInShadow(o *Op, mayWait bool) {
	// What would be a pinned hit needs no pin, since it is sent along.
	b.plan(o, mayWait || b.mayPin(o.query.Key))
	if o.state == cached {
		o.shadowed = true
		b.sender.Tally.ShadowHits += o.reads()
		b.sender.Tally.Misses += o.reads()
	}
	if o.state == cached || o.state == joined {
		o.again()
		b.plan(o, false)
	}
}

// supposeFence notes that a hit would have waited for a fence after a script, unless an earlier one had.
func (b *Batch) supposeFence(hit cache.Hit) {
	due := hit.Source.Due(b.now)
	if hit.Proven >= b.since && hit.Proven < due && clock.Time(b.shared.supposedFence.Swap(int64(b.now))) < due {
		b.afterScript = true
	}
}
