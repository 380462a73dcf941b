package session

import (
	"net"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/batch"
	"github.com/nearcache/nearcache/proxy/internal/client"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/dedicated"
	"github.com/nearcache/nearcache/proxy/internal/route"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// Host is what the sessions of one proxy share. Its exported fields are set before the first client comes.
type Host struct {
	batch.Shared
	Logins          *access.Logins
	AnonymousAccess access.AnonymousAccess
	Traffic         *stats.Traffic
	Limits          client.Limits
	// Login is the proxy's own.
	Login *backend.OwnLogin
	// What INFO and GET_SHARD tell of the proxy.
	Addr    net.Addr
	Version string
	Started time.Time

	oversight oversight
	spares    dedicated.Pool
	lookout   client.Lookout
	cursors   route.Cursors
	clients   clients
	verifier  verifier
	slowLog   stats.SlowLog
	// crossSlots has the name of each command whose CROSSSLOT was logged.
	crossSlots sync.Map
}

// Tick does what is due once a second.
func (h *Host) Tick() {
	h.Traffic.Tick()
	h.verifier.begun.Store(0)
	h.Cache.Review()
	h.CloseIdleLanes()
	h.spares.Expire(clock.Now())
	h.lookout.Expire(clock.Now())
	if m := h.Topology.Current(); m != nil {
		h.spares.Restock(clock.Now(), m.Nodes)
	}
}

// Snapshot returns the state of the proxy.
func (h *Host) Snapshot() stats.Snapshot {
	now := h.Settings.Load()
	snap := stats.Snapshot{
		Version: h.Version, Consistency: now.Consistency.String(), Topology: string(h.Topology.Kind()),
		Uptime: time.Since(h.Started), MaxClients: now.MaxClients, DroppedClients: h.Limits.Dropped.Load(),
	}
	h.clients.report(&snap)
	h.Traffic.Counters.Report(&snap)
	snap.Caching = now.Caching.String()
	snap.Verified, snap.Mismatches = h.verifier.verified.Load(), h.verifier.mismatches.Load()
	snap.SizeCurve = h.Traffic.SizeCurve(now.Size, stats.Moment{Time: clock.Now(), Reads: h.Traffic.Counters.Reads()})
	h.Cache.Report(&snap)
	h.Writes.Replicas.Report(&snap)
	for _, node := range h.Topology.Nodes() {
		snap.ServesAlone = snap.ServesAlone || snap.Entries > 0 && now.OutlastsOutage(clock.Now()-node.Heard())
		report := node.Report()
		report.Dedicated = max(0, report.Dedicated-h.spares.Spares(node))
		snap.Nodes = append(snap.Nodes, report)
	}
	return snap
}
