// Package stats holds what the proxy counts about itself, for INFO, the metrics and the status page.
package stats

import "time"

// Tracking is the state of a node's invalidation link.
type Tracking string

// The states of an invalidation link.
const (
	TrackingOn      Tracking = "on"      // hits are served
	TrackingOff     Tracking = "off"     // not wanted: the cache is off, or its consistency is ttl
	TrackingRefused Tracking = "refused" // Redis will not track, so nothing is cached
	TrackingLost    Tracking = "lost"    // the link is down, or silent past the lease
)

// Login is what a node last said to the proxy's own login.
type Login string

// The states of that login.
const (
	LoginNone    Login = "none" // there is none, or it has not been tried
	LoginOK      Login = "ok"
	LoginRefused Login = "refused" // it has never been accepted
	LoginExpired Login = "expired" // it was accepted before, and is refused now
)

// Snapshot is the state of the proxy at one moment. Counters run from its start.
type Snapshot struct {
	Version     string
	Caching     string // on, shadow or off
	Consistency string
	Topology    string // single, sentinel, cluster or ring
	Uptime      time.Duration
	Draining    bool
	// ServesAlone means that there may be hits though no node is up.
	ServesAlone bool

	Hits      uint64 // cacheable reads answered from memory
	Misses    uint64 // cacheable reads that needed Redis
	Forwarded uint64 // all commands that needed Redis, misses among them
	Rounds    uint64 // times that a client was answered, however many commands it had sent
	StaleHits uint64 // hits that only --serve-stale allowed
	// ShadowHits counts the misses that the cache could have answered, in shadow mode.
	ShadowHits uint64
	// Verified counts the hits that were compared with Redis, and Mismatches those of them that were wrong.
	Verified, Mismatches uint64
	SizeCurve            []SizePoint
	// Skipped counts the keys that missed, by why they were not cached.
	Skipped [skips]uint64
	// Removals counts keys that left the cache, by cause. Every cause is listed, also at zero.
	Removals []Removal

	Entries, MaxEntries int
	Bytes, MaxBytes     int64

	Clients, MaxClients int
	RejectedClients     uint64 // turned away at MaxClients
	DroppedClients      uint64 // closed for not reading their replies

	Nodes    []Node
	Replicas []Replica // none unless reads may go to them
}

// Removal is the number of keys that left the cache for one cause.
type Removal struct {
	Cause string
	Keys  uint64
}

// Node is the state of one Redis.
type Node struct {
	Addr      string
	Up        bool // it answered its last heartbeat, within the lease
	Tracking  Tracking
	Login     Login
	Lanes     int
	Dedicated int
	Errors    uint64    // failed dials, lost connections and timeouts
	Latency   Latencies // of round trips over lanes, one for each batch
	// InvalidationDelay has the longest that a write from elsewhere can have taken to reach the cache, at each heartbeat.
	InvalidationDelay Latencies
	Costs
}
