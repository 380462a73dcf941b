package stats

import (
	"hash/maphash"
	"math"
	"math/rand/v2"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// Some of the sampled reads are followed until the next read of the same key. What happens in between
// gives the size curve, and the reason if that next read misses.
//
// Each key has one place, by its hash, and a newcomer always takes it. Were it turned away, the keys
// that are read least would keep the places, and the sample would lean to them.

const followSlots = 1 << 12

// A tag is a part of the key's hash, and two flags.
const (
	awaitsRead   = 1
	awaitsChange = 2
)

// Moment is a time by the clock, and by the count of cacheable reads.
type Moment struct {
	Time  clock.Time
	Reads uint64
}

// followed is a read that has not come again.
type followed struct {
	start     Moment
	read      uint64     // a hash of its command and other arguments
	number    uint64     // how many were followed before it
	weight    float64    // 0 if the place is free
	expires   clock.Time // of the entry that it found or left; 0 until it is answered
	changedAt uint64     // the count of reads at the key's first change, or 0
	stored    bool       // it found or left an entry
	futile    bool       // it could have left none at any size
	passed    bool       // the key has since been read in another way
}

// end returns for how many reads a large enough cache would have held the key, and whether it still would.
func (f *followed) end(now Moment) (age float64, loss Reason, held bool) {
	age = float64(int64(now.Reads - f.start.Reads)) // clients hand in their counts late, so it may be below 0
	switch {
	case f.futile:
		return 0, KeyNew, false
	case f.changedAt > 0:
		return float64(int64(f.changedAt - f.start.Reads)), KeyWritten, false
	case f.expires > 0 && now.Time >= f.expires:
		return age * float64(f.expires-f.start.Time) / float64(now.Time-f.start.Time+1), KeyExpired, false
	}
	return age, KeyNew, true
}

// abandon records a read that is followed no further.
func (f *followed) abandon(l *lives, now Moment) {
	if f.weight == 0 {
		return
	}
	how := spoiled
	age, _, held := f.end(now)
	if held {
		how = unseen
	}
	f.record(l, age, how)
}

func (f *followed) record(l *lives, age float64, how outcome) {
	if !f.passed {
		l.keys.add(age, how, f.weight)
	}
	l.reads.add(age, how, f.weight)
}

var seed = maphash.MakeSeed()

func locate(key []byte) (slot, tag uint32) {
	hash := maphash.Bytes(seed, key)
	return uint32(hash % followSlots), uint32(hash>>32) | awaitsRead | awaitsChange
}

// Awaits reports whether Reread wants to hear of a read of key. It takes no lock.
func (t *Traffic) Awaits(key []byte) bool {
	slot, tag := locate(key)
	return t.tags[slot].Load()|awaitsChange == tag
}

// Follow may begin to follow a sampled read, which stands for weight reads, in a cache of so many keys.
// Count must then be given its Sample.
func (t *Traffic) Follow(key []byte, read uint64, weight int, now Moment, size int) {
	// Each read that is followed pushes another out, and some must last until a cache of eight times the size evicts.
	gap := max(min(float64(now.Reads)/followSlots, float64(size)/64), float64(weight))
	if rand.Float64()*gap >= float64(weight) || !t.mu.TryLock() {
		return
	}
	defer t.mu.Unlock()
	slot, tag := locate(key)
	t.followed[slot].abandon(&t.lives, now)
	t.followed[slot] = followed{start: now, read: read, number: t.follows, weight: gap}
	t.follows++
	t.tags[slot].Store(tag)
}

func (t *Traffic) answered(s *Sample) {
	slot, tag := locate(s.Key)
	if f := &t.followed[slot]; t.tags[slot].Load()|awaitsChange == tag && f.expires == 0 {
		f.expires, f.stored = s.Expires, s.Stored
		f.futile = !s.Hit && s.Reason > KeyUnprofitable && s.Reason != SameInFlight
	}
}

// Changed is told of each write that ends a key's entries, from here or from elsewhere.
func (t *Traffic) Changed(key []byte) {
	slot, tag := locate(key)
	if t.tags[slot].Load() != tag || !t.mu.TryLock() {
		return
	}
	defer t.mu.Unlock()
	f := &t.followed[slot]
	// Redis reports an expiry as it does a write.
	if t.tags[slot].CompareAndSwap(tag, tag&^awaitsChange) && (f.expires == 0 || clock.Now() < f.expires) {
		f.changedAt = max(t.Counters.Reads(), f.start.Reads, 1)
	}
}

// Found is what the cache holds for a read.
type Found struct {
	Reply        bool
	OtherReplies bool // of its key
	Changing     bool // keys like it change before they are read again
	KeepsMissing bool
	Full         bool
	Room         int // how many keys fit
}

// outlasts reports whether an LRU with so much room would have evicted a key of this age. It needs t.mu.
func (t *Traffic) outlasts(age float64, room int) bool {
	const rereadsPerEstimate = 128
	if t.rereads%rereadsPerEstimate == 0 {
		t.evictionAge = bucketStart(int(t.lives.keys.evictsAt(float64(room))))
	}
	t.rereads++
	return age >= max(t.evictionAge, float64(room))
}

// Reread records a read for which Awaits holds.
func (t *Traffic) Reread(command string, key []byte, read uint64, found Found, now Moment) {
	if !t.mu.TryLock() {
		return
	}
	defer t.mu.Unlock()
	slot, tag := locate(key)
	if t.tags[slot].Load()|awaitsChange != tag {
		return
	}
	f := t.followed[slot]
	age, loss, held := f.end(now)
	if held && !f.passed && f.expires == 0 && !found.Reply && !found.OtherReplies { // the first read is still on its way
		t.patterns.find(key).alongside += f.weight
		t.command(command).alongside += f.weight
	}
	// Another read of the key, so soon that no size on the curve has evicted it, says nothing of whether this one will hit.
	if held && read != f.read && age < float64(found.Room)/4 {
		if !f.passed {
			t.lives.keys.add(age, reread, f.weight)
		}
		t.followed[slot].passed = true
		return
	}
	t.followed[slot] = followed{}
	t.tags[slot].Store(0)

	how := spoiled
	switch {
	case found.Reply:
		age, loss, how = float64(int64(now.Reads-f.start.Reads)), KeyNew, reread
	case !held, f.expires == 0, found.OtherReplies: // Count explains the last
	case !f.stored && found.Changing: // Redis does not report a key that was not filled
		loss = KeyWritten
	case f.stored && found.Full, !f.stored && t.outlasts(age, found.Room):
		loss, how = KeyEvicted, reread
	case f.stored:
		loss = KeyDropped
	case found.KeepsMissing: // it would have fitted each time, so no size helps
		loss = KeyUnprofitable
	default:
		loss, how = KeyUnprofitable, reread // the room that it left has gone to another key, which hits in its place
	}
	f.record(&t.lives, age, how)
	if loss != KeyNew && !f.passed {
		weight := f.weight * t.pushedOut(&f)
		t.patterns.find(key).losses[loss] += weight
		t.command(command).losses[loss] += weight
	}
}

// pushedOut returns how many followed reads of its age f stands for, as the one that has kept its place.
// Without it, the misses that come long after a key's last read would pass for first reads. It needs t.mu.
func (t *Traffic) pushedOut(f *followed) float64 {
	const mostTurnovers = 4 // so that no single read decides a row
	return math.Exp(min(float64(t.follows-f.number)/followSlots, mostTurnovers))
}

// SizeCurve returns the hit ratio to expect from a quarter to eight times size.
func (t *Traffic) SizeCurve(size int, now Moment) []SizePoint {
	t.mu.Lock()
	all := t.lives
	for i := range t.followed {
		t.followed[i].abandon(&all, now)
	}
	t.mu.Unlock()
	return all.curve(size)
}
