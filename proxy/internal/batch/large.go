package batch

import (
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

const (
	// largeReply is the size from which a reply holds up those behind it for too long.
	largeReply = 256 << 10
	// largeMemory is how long a command stays known for its large reply.
	largeMemory = time.Hour
	// suspected is set in the hash of a command whose large reply was never seen.
	suspected = 1 << 63
)

// largeReplies remembers which commands on which keys have had large replies. It is a fixed table without
// locks: a newcomer takes the place of another, and a mistake only puts a command on the wrong lane.
type largeReplies struct {
	latest atomic.Int64 // when one was last noted
	hashes [1024]atomic.Uint64
}

var largeSeed = maphash.MakeSeed()

func hashCommand(name string, key []byte) uint64 {
	return (maphash.String(largeSeed, name) ^ maphash.Bytes(largeSeed, key)) &^ suspected
}

func (l *largeReplies) slot(hash uint64) *atomic.Uint64 { return &l.hashes[hash%uint64(len(l.hashes))] }

func (l *largeReplies) note(name string, key []byte) {
	hash := hashCommand(name, key)
	l.slot(hash).Store(hash)
	l.latest.Store(int64(clock.Now()))
}

// suspect is note for an op that was lost with a lane of its own. An outage does that too, so it lasts only until a small reply.
func (l *largeReplies) suspect(o *Op) {
	hash := hashCommand(o.Spec.Name, o.query.Key)
	if known := l.slot(hash).Load(); known != hash {
		l.slot(hash).CompareAndSwap(known, hash|suspected)
	}
	l.latest.Store(int64(clock.Now()))
}

func (l *largeReplies) noteSmall(o *Op) {
	hash := hashCommand(o.Spec.Name, o.query.Key)
	l.slot(hash).CompareAndSwap(hash|suspected, 0)
}

func (l *largeReplies) knows(o *Op) bool {
	hash := hashCommand(o.Spec.Name, o.query.Key)
	return l.slot(hash).Load()&^suspected == hash
}

// NoteLargeValue records that a client is writing a large value to a key.
func (b *Batch) NoteLargeValue(key []byte) { b.shared.large.note("get", key) }

func (b *Batch) expectsLargeReply() bool {
	large := &b.shared.large
	if latest := clock.Time(large.latest.Load()); latest == 0 || b.now-latest > largeMemory {
		return false
	}
	for i := range b.ops {
		if large.knows(&b.ops[i]) {
			return true
		}
	}
	return false
}

// laneNumber chooses among an identity's lanes. Redis closes a connection whose reply passes its
// client-output-buffer-limit, so reads, which can be sent again, do not share one with others' writes.
func (b *Batch) laneNumber(long bool) int {
	switch {
	case b.exclusive > 0:
		return 2*b.shared.Lanes + b.exclusive
	case long:
		return backend.LongLane
	case b.writes > 0:
		return b.shared.Lanes + b.sender.Number%b.shared.Lanes
	}
	return b.sender.Number % b.shared.Lanes
}
