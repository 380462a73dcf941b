package replica

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

const (
	slotCount = 1 << 16
	// stuckTime is how long reads alone may keep a key from the replica that it belongs on.
	stuckTime = 100 * time.Millisecond
)

// slot is the recent past of the keys whose hash leads to it. Keys that share one only send each other to the primary.
type slot struct {
	mu      sync.Mutex // guards the fields below
	writes  int32      // under way
	replica uint32     // the number of the replica that served the last read, or 0 for the primary
	seen    clock.Time // when that read, or a later write, was answered
	passed  clock.Time // what that replica had to be proven past, to take the keys over
	run     clock.Time // since when that node has been serving them without a pause or a write
}

type slots struct {
	seed maphash.Seed
	all  [slotCount]slot
}

func (t *slots) index(key []byte) uint16 { return uint16(maphash.Bytes(t.seed, key)) }

func (t *slots) of(key []byte) *slot { return &t.all[t.index(key)] }

// admits reports whether a replica in this state shows all that clients have seen of the keys. It needs mu.
func (s *slot) admits(state *State) bool {
	if s.replica == state.replica.number {
		return s.writes == 0 && state.proven > s.passed
	}
	return s.writes == 0 && state.proven > s.seen
}

func (t *slots) admit(state *State, keys [][]byte) bool {
	for _, key := range keys {
		s := t.of(key)
		s.mu.Lock()
		ok := s.admits(state)
		s.mu.Unlock()
		if !ok {
			return false
		}
	}
	return true
}

// readAtReplica records a read, if the slot still admits the state in which the replica was chosen.
func (s *slot) readAtReplica(state *State, now clock.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.admits(state) {
		return false
	}
	if s.replica != state.replica.number {
		s.passed = s.seen
	}
	s.read(state.replica.number, now)
	return true
}

func (s *slot) readAtPrimary(now clock.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.read(0, now)
}

// read needs mu.
func (s *slot) read(replica uint32, now clock.Time) {
	if s.replica != replica || now-s.seen > stuckTime {
		s.replica, s.run = replica, now
	}
	s.seen = max(s.seen, now)
}

func (s *slot) beginWrite() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writes++
}

func (s *slot) endWrite(now clock.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writes--
	s.replica, s.run, s.seen = 0, now, max(s.seen, now)
}

// stuck reports whether the keys are read so often that no other node is ever proven past the last
// read. If so, it returns the time of that read.
func (s *slot) stuck(now clock.Time) (clock.Time, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.seen, s.writes == 0 && now-s.run > stuckTime && now-s.seen < stuckTime
}

// stayStuck puts off the next attempt to move the keys.
func (s *slot) stayStuck(now clock.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.run = now
}
