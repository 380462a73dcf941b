package proxy

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

const (
	// An identity outlasts its last client, so that those who connect for each request get hits too:
	// by its entries' life, within these bounds.
	minLinger = 10 * time.Second
	maxLinger = 5 * time.Minute
	// maxUnused keeps one client from filling Redis with lanes: a user without a password takes any.
	maxUnused = 256
	// rightsLife is how long what we have learned of a user's rights is trusted.
	rightsLife = 30 * time.Second
)

// identity is the owner of lanes and entries.
type identity struct {
	backend.Identity
	number uint64 // never given out again, so no later identity finds this one's entries

	filled       atomic.Bool
	noFillsUntil atomic.Int64 // its user may not run PTTL
	sharesUntil  atomic.Int64 // how long shares holds
	shares       atomic.Bool  // MGET may use GET's entries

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

func (ids *identities) rightsChanged() {
	ids.changes.Add(1)
	ids.mu.Lock()
	defer ids.mu.Unlock()
	for _, id := range ids.all {
		id.noFillsUntil.Store(0)
		id.sharesUntil.Store(0)
	}
}

// mayShareEntries reports whether the user may MGET just the keys that it may GET. Otherwise sharing
// their entries would give it one command by way of the other.
func (s *session) mayShareEntries() bool {
	id := s.identity
	if s.now < clock.Time(id.sharesUntil.Load()) {
		return id.shares.Load()
	}
	node := s.nodes.Any()
	if !node.Up() {
		return id.shares.Load() && id.sharesUntil.Load() != 0
	}
	changes, user := s.srv.identities.changes.Load(), id.Login.User
	if user == "" {
		user = "default"
	}
	reply, err := node.Ask("ACL", "GETUSER", user)
	if s.readClock(); err != nil && backend.FailureOf(err) != backend.Refused || backend.Transient(reply) {
		return false
	}
	shares := treatsGetLikeMGet(reply)
	id.shares.Store(shares)
	id.sharesUntil.Store(int64(s.now + rightsLife))
	if s.srv.identities.changes.Load() != changes {
		id.sharesUntil.Store(0)
		return false
	}
	return shares
}

// treatsGetLikeMGet reads a reply to ACL GETUSER. The two commands are in the same categories, so
// only a rule that names one of them, or a selector, can tell them apart.
func treatsGetLikeMGet(user []byte) bool {
	if resp.HasCode(user, "ERR unknown command") {
		return true // there are no ACLs
	}
	commands := resp.Field(user, "commands")
	if commands == nil || len(resp.Elements(resp.Field(user, "selectors"))) > 0 {
		return false
	}
	rules := strings.Fields(string(resp.Text(commands)))
	has := func(rule string) bool { return slices.Contains(rules, rule) }
	return has("+get") == has("+mget") && has("-get") == has("-mget") &&
		!slices.ContainsFunc(rules, func(rule string) bool { return strings.Contains(rule, "get|") })
}
