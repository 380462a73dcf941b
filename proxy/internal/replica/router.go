// Package replica says when a replica may serve a read in place of its primary.
//
// The proxy asks a primary for its replication offset at time T. Once a replica has reached that offset, it is
// proven up to T: it has every write from before then. Each key has a last moment at which a client wrote it,
// or read it from some node. The next read goes to that same node, or to one that is proven past that moment.
// So nobody misses a write that the proxy has acknowledged, and no key goes back in time.
package replica

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// patience is how long a read waits for a replica to catch up, before it goes to the primary.
const patience = 10 * time.Millisecond

// Router is the state of one spell of reading from replicas. It is safe for concurrent use.
type Router struct {
	opts    Options
	named   []string // the replicas' addresses, if they are not to be found
	cancel  context.CancelFunc
	running sync.WaitGroup

	primaries atomic.Pointer[map[*backend.Node]*primary]
	replicas  atomic.Pointer[[]*replica] // by address
	slots     slots
	wide      atomic.Int32 // writes under way that may change keys that they do not name
	reset     atomic.Int64 // what was known of data or rights up to this time no longer counts
	reads     atomic.Uint64
}

// Choose returns the state of the replica that is to serve a user's read of keys, which owner has, or nil
// if owner must. It may wait, until a moment after now.
func (r *Router) Choose(owner *backend.Node, user string, keys [][]byte, now clock.Time) *State {
	p := (*r.primaries.Load())[owner]
	if p == nil {
		return nil
	}
	poke(p.wanted)
	first := r.slots.index(keys[0])
	for {
		var chosen, nearest *State // the best that may serve, and the best that soon could
		for _, replica := range *p.replicas.Load() {
			state := replica.state.Load()
			if state.primary != p || !state.serves(user, now) || !r.recent(state) {
				continue
			}
			if state.outweighs(chosen, first) && r.slots.admit(state, keys) {
				chosen = state
			}
			if state.lag < patience && state.outweighs(nearest, first) {
				nearest = state
			}
		}
		if nearest == nil || !nearest.outweighs(chosen, first) || len(keys) > 1 {
			return chosen
		}
		// The readers of a stuck key all wait here, which gives a replica the chance to pass the last of their reads.
		s := &r.slots.all[first]
		seen, stuck := s.stuck(now)
		if !stuck {
			return chosen
		}
		if clock.Now() > now+patience || !nearest.replica.catchUp(seen+1, now+patience) {
			s.stayStuck(now)
			return chosen
		}
	}
}

// outweighs gives each slot its own order of the replicas, so that one that comes or goes moves only its share of the keys.
func (s *State) outweighs(other *State, slot uint16) bool {
	weight := func(s *State) uint64 {
		x := (uint64(s.replica.number)<<16 | uint64(slot)) * 0x9e3779b97f4a7c15
		return (x ^ x>>32) * 0xd6e8feb86659fd93
	}
	return other == nil || weight(s) > weight(other)
}

// recent reports whether a state is past all that may have changed any key.
func (r *Router) recent(s *State) bool {
	reset := clock.Time(r.reset.Load())
	return r.wide.Load() == 0 && s.proven > max(reset, s.primary.node.ChangedAnyKey()) && s.rights.asked > reset
}

// Accept takes a replica's reply to a read of keys, and reports whether anyone may be shown it. It must come after
// the read's fills have begun, and before they are finished: a write that does not show here will unregister them.
func (s *State) Accept(lane *backend.Lane, keys [][]byte, now clock.Time) bool {
	replica, r := s.replica, s.replica.router
	// A new connection may lead to a server that has restarted, and would answer from an empty database.
	if current := replica.state.Load(); current.primary != s.primary || current.out != "" || !lane.ConnectedBefore(current.asked) {
		return false
	}
	if !r.recent(s) {
		return false
	}
	for _, key := range keys {
		if !r.slots.of(key).readAtReplica(s, now) {
			return false
		}
		r.opts.Cache.KeepUpWith(key, replica.number)
		lane.TouchAtPrimary(key)
	}
	return true
}

// Holds reports whether an accepted reply is still as new as anything that a client has written or seen of its keys.
func (s *State) Holds(keys [][]byte) bool {
	r := s.replica.router
	return r.recent(s) && r.slots.admit(s, keys)
}

// Served counts a read that the replica has answered for good.
func (s *State) Served() {
	s.replica.reads.Add(1)
	s.replica.router.reads.Add(1)
}

// ReadAtPrimary comes before anyone is shown a primary's reply to a read of keys.
func (r *Router) ReadAtPrimary(keys [][]byte, now clock.Time) {
	for _, key := range keys {
		r.slots.of(key).readAtPrimary(now)
		r.opts.Cache.KeepUpWith(key, 0)
	}
	r.reads.Add(1)
}

// Writes is one client's writes under way. The zero value has none.
type Writes struct {
	router *Router // that knows of them
	slots  []uint16
	wide   bool
}

// keptSlots is the most room for keys that Writes keeps from one use to the next.
const keptSlots = 4096

// BeginWrites keeps the reads of keys, or if wide of all keys, on the primaries until EndWrites.
func (s *Set) BeginWrites(w *Writes, keys [][]byte, wide bool) {
	r := cmp.Or(w.router, s.Router())
	if r == nil {
		return
	}
	w.router = r
	if wide && !w.wide {
		w.wide = true
		r.wide.Add(1)
	}
	for _, key := range keys {
		i := r.slots.index(key)
		r.slots.all[i].beginWrite()
		w.slots = append(w.slots, i)
	}
}

// EndWrites comes when the writes have run, and before their client hears of it. If they were wide, their nodes
// have been told by then, with RequireFence or Drop.
func (s *Set) EndWrites(w *Writes) {
	if s.Router() != w.router { // they began before it did
		s.Reset()
	}
	r := w.router
	if r == nil {
		return
	}
	now := clock.Now()
	for _, i := range w.slots {
		r.slots.all[i].endWrite(now)
	}
	if w.wide {
		r.wide.Add(-1)
	}
	if cap(w.slots) > keptSlots {
		w.slots = nil
	}
	*w = Writes{slots: w.slots[:0]}
}

// Reset keeps all reads on the primaries until the replicas' data and rights are proven again.
func (s *Set) Reset() {
	r := s.Router()
	if r == nil {
		return
	}
	for {
		last := r.reset.Load()
		if r.reset.CompareAndSwap(last, max(last, int64(clock.Now()))) {
			return
		}
	}
}

// poke does not wait. It takes no lock if c is full.
func poke(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
