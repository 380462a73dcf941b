// Package writes keeps the cache true while writes through this proxy are under way.
//
// The order is always the same: Begin before the write is sent, Ran when its reply is in, Settle before
// the client hears of it. No read that starts after that can get what the write has outdated.
package writes

import (
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/replica"
	"github.com/nearcache/nearcache/proxy/internal/settings"
)

// Keeper is what the writes of all clients share.
type Keeper struct {
	Cache      *cache.Cache
	Identities *access.Identities
	// Replicas must not serve what they have yet to be sent.
	Replicas replica.Set

	wide        atomic.Int32 // clients whose writes under way may change keys that they do not name
	pausedUntil atomic.Int64 // when a CLIENT PAUSE that passed through here ends, or 0
	reads       readKeys
}

// Pending is one client's writes under way. The zero value has none.
type Pending struct {
	// Writes has one element for each key that was begun, in their order.
	Writes []cache.Write
	begun  command.Effect // the widest
	// The writes that ran, or may have, and that their keys do not account for.
	ran   command.Effect
	nodes []*backend.Node

	unreplicated replica.Writes

	// The reads that are under way: see reads.go.
	reads    []uint16
	readsAny bool
}

// keptWrites is the most room for keys that a Pending keeps from one use to the next.
const keptWrites = 4096

// Begin keeps out of the cache what writes to these keys may change. The keys that are hot have their writes
// ordered instead, if there is a writer.
func (k *Keeper) Begin(p *Pending, effect command.Effect, keys [][]byte, writer cache.Writer) {
	k.Replicas.BeginWrites(&p.unreplicated, keys, effect > command.NamedKeys) // before fills are unregistered: see Accept
	if effect == command.Everything && p.begun != command.Everything {
		k.Cache.Suspend()
	}
	if effect > command.NamedKeys && p.begun <= command.NamedKeys {
		k.wide.Add(1)
	}
	p.begun = max(p.begun, effect)
	for _, key := range keys {
		p.Writes = append(p.Writes, k.Cache.BeginWrite(key, writer))
	}
}

// Undisturbed reports whether no write to key can be under way, other than those of p.
func (k *Keeper) Undisturbed(p *Pending, key []byte) bool {
	return k.wide.Load() == 0 && !k.Cache.Disturbed(key, p.Writes)
}

// Widest returns the widest effect that was begun.
func (p *Pending) Widest() command.Effect { return p.begun }

// Ran records a write that has run on a node, or may have.
func (p *Pending) Ran(effect command.Effect, node *backend.Node) {
	if effect <= command.NamedKeys || node == nil {
		return
	}
	p.ran = max(p.ran, effect)
	if !slices.Contains(p.nodes, node) {
		p.nodes = append(p.nodes, node)
	}
}

// Settle drops what the writes have changed beyond their keys, and lets the cache fill again.
func (k *Keeper) Settle(p *Pending) {
	if p.ran == command.Everything {
		k.Replicas.Reset()
		k.Cache.Flush()
		k.Identities.RightsChanged()
	}
	for _, node := range p.nodes {
		node.RequireFence() // also without tracking, since it keeps reads off the node's replicas
		if p.ran == command.AnyKeys && k.Cache.Settings().Consistency == settings.Expiry {
			node.DropExpiring()
		}
	}
	if p.begun != command.NoEffect {
		k.Replicas.EndWrites(&p.unreplicated)
	}
	k.Cache.EndWrites(p.Writes)
	if p.begun > command.NamedKeys {
		k.wide.Add(-1)
	}
	if p.begun == command.Everything {
		k.Cache.Resume()
	}
	if cap(p.Writes) > keptWrites {
		p.Writes = nil
	}
	k.EndReads(p)
	*p = Pending{Writes: p.Writes[:0], unreplicated: p.unreplicated, reads: p.reads}
}

// Paused reports whether writes are expected to wait in Redis.
func (k *Keeper) Paused(now clock.Time) bool { return now < clock.Time(k.pausedUntil.Load()) }

// Pause follows a CLIENT PAUSE that Redis accepted.
func (k *Keeper) Pause(milliseconds int64) {
	until := clock.Now() + time.Duration(min(milliseconds, math.MaxInt32))*time.Millisecond
	k.pausedUntil.Store(max(k.pausedUntil.Load(), int64(until)))
}

// Unpause follows a CLIENT UNPAUSE that Redis accepted.
func (k *Keeper) Unpause() { k.pausedUntil.Store(0) }
