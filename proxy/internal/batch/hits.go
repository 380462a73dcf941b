package batch

import (
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/settings"
)

// Recall returns the cached reply to q, if it is recent enough. In strict mode and after a script that
// takes a fence, which then serves the rest of the round too.
func (b *Batch) Recall(q *cache.Query) (cache.Hit, bool) {
	if b.shadow {
		return cache.Hit{}, false
	}
	hit, ok := b.shared.Cache.Lookup(q, b.now)
	if !ok || !b.ruled && hit.Proven >= max(b.since, hit.Source.Due(b.now)) { // due, without the call
		return hit, ok
	}
	if hit.Proven >= b.due(q.Key, hit) {
		return hit, true
	}
	if b.leased(hit) {
		b.fence(hit, b.due(q.Key, hit))
		hit, ok = b.shared.Cache.Lookup(q, b.now)
	}
	return hit, ok && hit.Proven >= b.due(q.Key, hit)
}

// fence waits until a hit's source is proven since the given time.
func (b *Batch) fence(hit cache.Hit, since clock.Time) {
	b.afterScript = b.afterScript || hit.Proven >= b.since && hit.Proven < hit.Source.Due(b.now)
	hit.Source.Fence(since)
}

// due returns the time since which a hit must be proven.
func (b *Batch) due(key []byte, hit cache.Hit) clock.Time {
	return max(b.sinceFor(key), hit.Source.Due(b.now))
}

// sinceFor is since, or what the key's rule makes of it.
func (b *Batch) sinceFor(key []byte) clock.Time {
	switch {
	case !b.ruled:
		return b.since
	case b.Settings.PolicyOf(key).Consistency == settings.Strict:
		return b.now
	}
	return b.now - b.shared.Lease
}

func (b *Batch) isStrict(key []byte) bool { return b.sinceFor(key) == b.now }

func (b *Batch) tracks(key []byte) bool { return b.Settings.PolicyOf(key).Tracked() }

func (b *Batch) leased(hit cache.Hit) bool { return hit.Proven >= b.now-b.shared.Lease }

func (b *Batch) expectHit(q *cache.Query) bool {
	_, ok := b.expect(q)
	return ok
}

// expect returns the entry for q, if it will do once it is proven.
func (b *Batch) expect(q *cache.Query) (cache.Hit, bool) {
	hit, ok := b.shared.Cache.Lookup(q, b.now)
	if ok && b.shadow {
		b.supposeFence(hit)
	}
	return hit, ok && b.leased(hit)
}

// resolve gives the cached and joined ops their replies. They were not answered when they were
// planned, because a read must see what happened before the commands ahead of it ran:
//
//	this client's pipeline      another client, who has the lock
//	                            (data is cached)
//	                            SET data, DEL lock
//	SET lock NX succeeds
//	GET data                    must not be the value cached before
//
// An entry that has stood since the batch was planned is right at any point in between. If one has
// not, that read and all after it, which are reads too, must be forwarded, and resolve reports false.
func (b *Batch) resolve(planned clock.Time) bool {
	for i := b.writes; i < len(b.ops); i++ {
		if o := &b.ops[i]; b.stillRight(o) && (o.state == done || o.state != behind && b.resolveOne(o, i == 0, planned)) {
			continue
		}
		for first := i; i < len(b.ops); i++ {
			// A replica's reply stays, since it is looked at again after the others.
			if o := &b.ops[i]; o.raw != nil && (i == first || o.replica == nil || o.state != done) {
				o.again()
			}
		}
		return false
	}
	return true
}

func (b *Batch) resolveOne(o *Op, first bool, planned clock.Time) bool {
	if o.isSnapshot() {
		return b.resolveSnapshot(o, planned)
	}
	fill := o.fill
	o.fill = nil
	if fill != nil {
		// Nothing ran before the first op, so the fill serves it even if it has been outdated since.
		reply, ok := b.shared.Cache.Await(fill, planned, planned-(b.now-b.sinceFor(o.query.Key)))
		if ok && first {
			b.exposeFor(o, nil) // the fill may have taken any lane
			o.state, o.hit = done, reply
			return true
		}
		b.ReadClock()
	}
	hit, ok := b.Recall(&o.query)
	inTime := hit.Filled <= planned
	if fill != nil {
		inTime = fill.Gave(hit)
	}
	if !ok || !inTime {
		return false
	}
	if o.state == cached {
		b.sender.Tally.Hits += o.reads()
	}
	o.state, o.hit = done, hit.Reply()
	return true
}
