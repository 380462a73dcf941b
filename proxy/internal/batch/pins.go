package batch

import (
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// pin is a cache.Pin, which lasts until the batch's request for the key's node is back.
type pin struct {
	cache.Pin
	node *backend.Node
}

// hitPinned answers a read that has a write after it. Such a read cannot be sent later if its entry
// goes while the batch is away (see resolve), so other clients' writes are made to wait instead.
// That would not stop those from elsewhere, which strict mode must see, and a long batch would stop
// them for too long.
func (b *Batch) hitPinned(o *Op) bool {
	if !b.mayPin(o.query.Key) {
		return false
	}
	kept, ok := len(b.pins), false
	if o.isSnapshot() {
		if parts := b.partsOf(o); !slices.ContainsFunc(parts, func(p part) bool { return !b.pin(p.query.Key) }) {
			o.reply, ok = b.assemble(o.appendExecHeader(nil), parts, nil, b.now, 0)
		}
	} else if b.pin(o.query.Key) {
		var hit cache.Hit
		hit, ok = b.Recall(&o.query)
		o.hit = hit.Reply()
	}
	if !ok {
		b.unpinFrom(kept)
		return false
	}
	o.state, o.pinned = done, true
	b.sender.Tally.Hits += o.reads()
	return true
}

func (b *Batch) mayPin(key []byte) bool {
	return !b.isStrict(key) && !b.long && !b.shared.Writes.Paused(b.now) && b.pending.Widest() <= command.NamedKeys
}

// pinForJoin lets a read that has a write after it wait for a fill that is ahead on its lane. With the
// pin, no write through the proxy comes between the two.
func (b *Batch) pinForJoin(key []byte) bool {
	if b.submitted > 0 || !b.mayPin(key) {
		return false
	}
	p, ok := b.shared.Cache.Pin(key)
	if ok {
		b.joinPins = append(b.joinPins, p)
	}
	return ok
}

// awaitJoinedBeforeWrites reports whether those reads all got their replies. One that did not is to be
// sent by itself, and its pin lasts until then.
func (b *Batch) awaitJoinedBeforeWrites() (all bool) {
	all = true
	for i := range b.ops[:min(b.writes, len(b.ops))] {
		o := &b.ops[i]
		if o.state != joined {
			continue
		}
		reply, ok := b.shared.Cache.Await(o.fill, b.now, b.sinceFor(o.query.Key))
		o.again()
		if ok {
			o.state, o.hit = done, reply
		}
		all = all && ok
	}
	return all
}

func (b *Batch) endJoinPins() {
	for _, p := range b.joinPins {
		b.shared.Cache.Unpin(p)
	}
	b.joinPins = b.joinPins[:0]
}

// unpinFrom ends all pins but the first so many.
func (b *Batch) unpinFrom(kept int) {
	for _, p := range b.pins[kept:] {
		b.shared.Cache.Unpin(p.Pin)
	}
	b.pins = b.pins[:kept]
}

// forgoPinnedHits comes before commands are sent again. The pins have ended, so a hit that must not be
// older than such a command, being behind it and together with its key, is sent along.
func (b *Batch) forgoPinnedHits() {
	resent := map[topology.Group]bool{}
	for i := range b.ops {
		o := &b.ops[i]
		if _, group := b.Nodes.Place(o.query.Key); o.state == unsent && (o.query.Key != nil || !b.Nodes.Sharded()) {
			resent[group] = true
		} else if o.pinned && resent[group] {
			o.again()
			o.pinned = false
			b.sender.Tally.Hits -= o.reads()
		}
	}
}

func (b *Batch) pin(key []byte) bool {
	if b.isStrict(key) {
		return false
	}
	p, ok := b.shared.Cache.Pin(key)
	if ok {
		b.pins = append(b.pins, pin{p, b.Nodes.Owner(key)})
	}
	return ok
}

// unpin ends the pins on every node that no request is waiting for. Commands for different nodes have
// no order, and one node's silence must not stop writes to another.
func (b *Batch) unpin(waiting []*nodeRequest) {
	b.pins = slices.DeleteFunc(b.pins, func(p pin) bool {
		free := !slices.ContainsFunc(waiting, func(w *nodeRequest) bool { return w.node == p.node && w.away })
		if free {
			b.shared.Cache.Unpin(p.Pin)
		}
		return free
	})
}
