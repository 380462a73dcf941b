package proxy

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

const (
	// An identity outlasts its last client, so that those who connect for each request get hits too:
	// by its entries' life, within these bounds.
	minLinger = 10 * time.Second
	maxLinger = 5 * time.Minute
	// maxUnused keeps one client from filling Redis with lanes: a user without a password takes any.
	maxUnused = 256
)

// identity is the owner of lanes and entries.
type identity struct {
	backend.Identity
	number uint64 // never given out again, so no later identity finds this one's entries

	filled atomic.Bool
	rights

	// Guarded by identities.mu.
	clients int
	left    clock.Time
}

type identities struct {
	changes atomic.Uint64 // of anyone's rights

	mu    sync.Mutex // guards the fields below
	all   map[backend.Identity]*identity
	count uint64
}

func (ids *identities) acquire(key backend.Identity) *identity {
	ids.mu.Lock()
	defer ids.mu.Unlock()
	id := ids.all[key]
	if id == nil {
		if ids.all == nil {
			ids.all = map[backend.Identity]*identity{}
		}
		ids.count++
		id = &identity{Identity: key, number: ids.count}
		ids.all[key] = id
	}
	id.clients++
	return id
}

// release returns the identity that has been unused longest, having forgotten it, if there are too many.
func (ids *identities) release(id *identity) (surplus []*identity) {
	ids.mu.Lock()
	defer ids.mu.Unlock()
	id.clients--
	if id.left = clock.Now(); id.clients > 0 || len(ids.all) <= maxUnused {
		return nil
	}
	unused := 0
	for _, other := range ids.all {
		if other.clients == 0 {
			if unused++; other.left < id.left {
				id = other
			}
		}
	}
	if unused <= maxUnused {
		return nil
	}
	delete(ids.all, id.Identity)
	return []*identity{id}
}

// expire forgets and returns the identities that nobody has used for a while.
func (ids *identities) expire(ttl time.Duration) (unused []*identity) {
	if ttl == 0 {
		ttl = maxLinger
	}
	ids.mu.Lock()
	defer ids.mu.Unlock()
	for key, id := range ids.all {
		linger := minLinger
		if id.filled.Load() {
			linger = max(minLinger, min(ttl, maxLinger))
		}
		if id.clients == 0 && clock.Now()-id.left > linger {
			unused = append(unused, id)
			delete(ids.all, key)
		}
	}
	return unused
}

func (s *Server) closeLanes(forgotten []*identity) {
	for _, id := range forgotten {
		for _, node := range s.topology.Nodes() {
			node.Forget(&id.Identity)
		}
	}
}
