package cache

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

const forever = clock.Time(math.MaxInt64)

// Source is something that entries depend on: the lane that filled them, and behind it the
// invalidation link. Redis forgets a lane's keys when the lane closes and says nothing, so the
// entries must go with it. They point here, which makes dropping them all one store.
type Source struct {
	// OnUse, if set, is told of a hit on an entry now and then. It returns how soon it wants to hear
	// of that entry again, or 0 if it does not care. It is called on the client's goroutine.
	OnUse func(key []byte) time.Duration
	// OnSample, if set, is told of a sample of the hits, each of which stands for so many.
	OnSample func(key []byte, hits int)

	// Ordered means that it is an ordered lane's, which hears of changes in their place among its replies.
	Ordered bool
	// Replica is the number of the replica whose lane it is, or 0.
	Replica uint32

	parent *Source
	origin *Origin // nil if nothing that depends on it is served stale
	fence  func(since clock.Time)

	proven  atomic.Int64 // every change that Redis made before this time has been reported
	due     atomic.Int64 // a client of ours may have changed any key up to this time
	dropped atomic.Int64 // fills begun up to this time are void
	wrong   atomic.Int64 // and those up to this time are not served stale either
	lost    atomic.Int64 // when Redis stopped reporting on the others; see stale.go
}

// NewRoot returns a Source that is yet to be proven, for others to have as their parent.
func NewRoot(origin *Origin) *Source { return &Source{origin: origin} }

// NewSource returns a Source that is yet to be proven. parent, which may be nil, has no parent
// itself. fence tries to have both proven since a given time.
func NewSource(parent *Source, fence func(since clock.Time)) *Source {
	s := &Source{parent: parent, fence: fence}
	if parent != nil {
		s.origin = parent.origin
	}
	return s
}

// Trusted returns a Source that needs no proof, for entries that rely on their expiry alone.
// parent may be nil.
func Trusted(parent *Source) *Source {
	s := NewSource(parent, func(clock.Time) {})
	s.Prove(forever)
	return s
}

// TrustedRoot is NewRoot for the parent of such sources.
func TrustedRoot(origin *Origin) *Source {
	s := Trusted(nil)
	s.origin = origin
	return s
}

// Prove records that a PING sent at the given time was answered.
func (s *Source) Prove(sent clock.Time) { raise(&s.proven, sent) }

// RequireFence records that a command through this proxy may have changed keys that it does not name. A read that
// comes later gets a hit only once the source's children are proven since now. Until then that costs nothing.
func (s *Source) RequireFence() { raise(&s.due, clock.Now()) }

// Due returns the time since which the source must be proven, for a read that had arrived by now.
func (s *Source) Due(now clock.Time) clock.Time {
	if s.parent == nil {
		return 0
	}
	return min(now, clock.Time(s.parent.due.Load()))
}

// Fence waits, for the lease at most, until the source is proven since the given time.
func (s *Source) Fence(since clock.Time) { s.fence(since) }

// Proven returns the time up to which the source and its parent are proven.
func (s *Source) Proven() clock.Time {
	proven := s.proven.Load()
	if s.parent != nil {
		proven = min(proven, s.parent.proven.Load())
	}
	return clock.Time(proven)
}

// Tracked reports whether the source's entries depend on Redis's invalidations.
func (s *Source) Tracked() bool { return s.proven.Load() != int64(forever) }

// Lost reports whether nothing that depends on the source will ever be served.
func (s *Source) Lost() bool { return s.voids(forever) }

func (s *Source) voids(begun clock.Time) bool {
	return int64(begun) <= s.dropped.Load() || s.parent != nil && int64(begun) <= s.parent.dropped.Load()
}

func raise(v *atomic.Int64, to clock.Time) {
	for {
		old := v.Load()
		if old >= int64(to) || v.CompareAndSwap(old, int64(to)) {
			return
		}
	}
}
