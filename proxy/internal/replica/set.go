package replica

import (
	"context"
	"hash/maphash"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

const (
	reviewInterval = 200 * time.Millisecond
	// linger is how long a replica that its primary no longer lists is kept, so that operators see why.
	linger = time.Minute
)

// Options are the settings of a Set.
type Options struct {
	Topology *topology.Topology
	Cache    *cache.Cache
	Lease    time.Duration
	Logger   *slog.Logger
}

// Set owns the replicas' nodes. The zero value is stopped: it has none, and asks Redis nothing.
// It is safe for concurrent use.
type Set struct {
	router atomic.Pointer[Router]

	mu     sync.Mutex // guards closed, and is held while router changes
	closed bool
}

// Router returns nil if all reads go to the primaries.
func (s *Set) Router() *Router { return s.router.Load() }

// Start begins anew to find and follow the replicas, or just those at the named addresses. It does not wait for them.
func (s *Set) Start(opts Options, named []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stop()
	if s.closed {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	r := &Router{opts: opts, named: named, cancel: cancel}
	r.slots.seed = maphash.MakeSeed()
	r.primaries.Store(new(map[*backend.Node]*primary))
	r.replicas.Store(new([]*replica))
	s.router.Store(r) // before the first mark, which so covers every write that r does not hear of
	r.running.Go(func() {
		for ctx.Err() == nil {
			r.review(ctx)
			pause(ctx, reviewInterval, nil, nil)
		}
	})
}

// Stop returns when nothing that came from a replica is served any more.
func (s *Set) Stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stop()
}

// Close is Stop for good.
func (s *Set) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stop()
	s.closed = true
}

// stop needs mu. The Router goes on hearing of reads and writes until its entries are gone.
func (s *Set) stop() {
	r := s.Router()
	if r == nil {
		return
	}
	r.wide.Add(1) // for good: no reply of its replicas counts from now on
	r.cancel()
	for _, re := range *r.replicas.Load() {
		re.node.Retire()
	}
	r.running.Wait()
	s.router.Store(nil)
}

// review follows the topology's primaries, and the replicas that they have.
func (r *Router) review(ctx context.Context) {
	m := r.opts.Topology.Current()
	if m == nil {
		return
	}
	former, primaries, addrs := *r.primaries.Load(), map[*backend.Node]*primary{}, []string(nil)
	for _, node := range m.Nodes {
		p := former[node]
		if p == nil {
			p = r.startPrimary(ctx, node)
		}
		primaries[node] = p
		addrs = append(addrs, p.announcedReplicas()...) // Sentinels, too, know only what the primary tells them
	}
	if len(r.named) > 0 {
		addrs = r.named
	} else if m.Kind == topology.Cluster {
		addrs = r.opts.Topology.Members()
	}
	r.primaries.Store(&primaries)
	for node, p := range former {
		if primaries[node] == nil {
			p.stop()
		}
	}
	r.reviewReplicas(ctx, m, addrs)
}

func (r *Router) reviewReplicas(ctx context.Context, m *topology.Map, addrs []string) {
	now, replicas := clock.Now(), slices.Clone(*r.replicas.Load())
	isPrimary := func(addr string) bool {
		return slices.ContainsFunc(m.Nodes, func(n *backend.Node) bool { return n.Addr == addr })
	}
	for _, addr := range addrs {
		i, found := slices.BinarySearchFunc(replicas, addr, func(re *replica, addr string) int { return strings.Compare(re.node.Addr, addr) })
		if isPrimary(addr) {
			continue
		}
		if !found {
			replicas = slices.Insert(replicas, i, r.startReplica(ctx, addr, m.Kind == topology.Cluster))
		}
		replicas[i].listed = now
	}
	replicas = slices.DeleteFunc(replicas, func(re *replica) bool {
		re.node.Prune()
		gone := now-re.listed > linger || isPrimary(re.node.Addr)
		if gone {
			re.stop()
		}
		return gone
	})
	r.replicas.Store(&replicas)
}

// Report fills in the replicas' part of snap.
func (s *Set) Report(snap *stats.Snapshot) {
	r := s.Router()
	if r == nil {
		return
	}
	now := clock.Now()
	for _, re := range *r.replicas.Load() {
		snap.Replicas = append(snap.Replicas, re.report(now))
	}
	reads := r.reads.Load() // after theirs, so that no share is above 1
	for i := range snap.Replicas {
		snap.Replicas[i].Share = min(1, float64(snap.Replicas[i].Reads)/float64(max(1, reads)))
	}
}
