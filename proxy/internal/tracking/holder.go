package tracking

import (
	"hash/maphash"
	"math/bits"
	"sync"
	"sync/atomic"
)

// Redis tracks a key until it changes, long after its entry has expired or been evicted here. To fill
// it again over the same connection takes no memory. So a Budget lists, for each key's hash, the
// connections that Redis tracks it for. The list only guides the budget: every fill still asks Redis
// to track its key, so a wrong answer cannot make a reply stale.
const (
	listShards  = 256
	maxListed   = 1 << 19 // at about 16 bytes each
	everyHolder = ^uint32(0)
)

type listShard struct {
	mu      sync.Mutex        // guards holders
	holders map[uint32]uint32 // a bit for each Holder
}

type keyList struct {
	seed   maphash.Seed
	shards [listShards]listShard
	inUse  atomic.Uint32 // the bits that Holders have
	listed atomic.Int64  // the bits in all shards
	// unlisted counts the keys that were taken and are not listed, and that Redis may yet report.
	unlisted atomic.Int64
}

// lock returns the locked shard of key, and the key's name there.
func (l *keyList) lock(key []byte) (*listShard, uint32) {
	hash := maphash.Bytes(l.seed, key)
	shard := &l.shards[hash%listShards]
	shard.mu.Lock()
	return shard, uint32(hash >> 32)
}

// strike removes the given holders of a key, and returns how many there were. The shard is locked.
func (l *keyList) strike(shard *listShard, name, holders uint32) int {
	all := shard.holders[name]
	if all&holders == 0 {
		return 0
	}
	if all&^holders == 0 {
		delete(shard.holders, name)
	} else {
		shard.holders[name] = all &^ holders
	}
	struck := bits.OnesCount32(all & holders)
	l.listed.Add(-int64(struck))
	return struck
}

func (l *keyList) strikeAll(holders uint32) {
	for i := range l.shards {
		shard := &l.shards[i]
		shard.mu.Lock()
		for name := range shard.holders {
			l.strike(shard, name, holders)
		}
		shard.mu.Unlock()
	}
}

// claimBit returns a bit that no Holder has, or 0.
func (l *keyList) claimBit() uint32 {
	for {
		inUse := l.inUse.Load()
		bit := ^inUse & (inUse + 1)
		if l.inUse.CompareAndSwap(inUse, inUse|bit) {
			return bit
		}
	}
}

// Holder is one connection that has Redis track keys. The keys of 32 at a time are listed; the others pay
// for each fill. It is safe for concurrent use.
type Holder struct {
	budget *Budget

	mu     sync.Mutex // guards the fields below, and is held while a key is listed
	bit    uint32     // claimed at the first Take, since many connections never fill
	closed bool
}

// NewHolder returns a Holder that has no keys. It must be closed with its connection.
func (b *Budget) NewHolder() *Holder { return &Holder{budget: b} }

// Has reports whether Redis still tracks key for the connection, so that a fill takes no budget.
func (h *Holder) Has(key []byte) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	shard, name := h.budget.list.lock(key)
	defer shard.mu.Unlock()
	return shard.holders[name]&h.bit != 0
}

// Take reports whether the budget has room for key, and lists it if so.
func (h *Holder) Take(key []byte) bool {
	if !h.budget.Take(len(key)) {
		return false
	}
	list := &h.budget.list
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.bit == 0 && !h.closed {
		h.bit = list.claimBit()
	}
	shard, name := list.lock(key)
	defer shard.mu.Unlock()
	if h.bit == 0 || len(shard.holders) >= maxListed/listShards || shard.holders[name]&h.bit != 0 {
		list.unlisted.Add(1)
		return true
	}
	if shard.holders == nil {
		shard.holders = map[uint32]uint32{}
	}
	shard.holders[name] |= h.bit
	list.listed.Add(1)
	return true
}

// Reset records that the connection was replaced by a new one. What Redis tracked for the old one
// goes on taking its memory.
func (h *Holder) Reset() { h.end(false) }

// Close records that the connection has ended.
func (h *Holder) Close() { h.end(true) }

func (h *Holder) end(forGood bool) {
	h.mu.Lock()
	bit := h.bit
	h.bit, h.closed = 0, h.closed || forGood
	h.mu.Unlock()
	if bit != 0 {
		h.budget.list.strikeAll(bit)
		h.budget.list.inUse.And(^bit)
	}
}

// Forget records that Redis does not track key: it has reported a change, or refused to track it.
// broadcast says that the report may have come for a prefix.
func (b *Budget) Forget(key []byte, broadcast bool) {
	shard, name := b.list.lock(key)
	struck := b.list.strike(shard, name, everyHolder)
	shard.mu.Unlock()
	if struck == 0 && !broadcast && b.list.unlisted.Load() > 0 {
		b.list.unlisted.Add(-1)
		struck = 1
	}
	for range struck {
		b.release()
	}
}
