// Package backend talks to one Redis node: a redigo pool, and the lanes, dedicated connections and
// invalidation link that are borrowed from it.
package backend

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gomodule/redigo/redis"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// Options are the settings that all nodes share.
type Options struct {
	Login   Login // the proxy's own
	TLS     *tls.Config
	Timeout time.Duration
	Lease   time.Duration
	Track   bool // entries depend on Redis's invalidations, not on their expiry alone
	Cache   *cache.Cache
	Logger  *slog.Logger
}

// LongLane is the number of the lane for commands that are meant to run long. It has no timeout,
// and nothing that has one waits behind them.
const LongLane = -1

const privateLane = -2

type laneKey struct {
	identity *Identity
	number   int
}

// Node is one Redis. It is safe for concurrent use.
type Node struct {
	Addr string

	opts    Options
	ctx     context.Context // ends with the node, and closes its connections
	cancel  context.CancelFunc
	running sync.WaitGroup
	pool    *redis.Pool
	gate    gate
	checks  chan struct{}

	link             atomic.Pointer[Lane]
	tried            chan struct{} // closed once the first link has been tried
	markTried        func()
	trusted, nowhere *cache.Source // for fills without tracking, and for lanes that may not fill
	loading, warned  atomic.Bool

	mu        sync.RWMutex // guards the fields below, and adding to running
	lanes     map[laneKey]*Lane
	dedicated map[*Dedicated]struct{}
	closed    bool

	errors     atomic.Uint64
	latencies  [len(stats.LatencyBounds) + 1]atomic.Uint64
	latencySum atomic.Int64
}

// NewNode starts to connect to addr, and goes on trying until Close.
func NewNode(addr string, opts Options) *Node {
	n := &Node{
		Addr: addr, opts: opts, lanes: map[laneKey]*Lane{}, dedicated: map[*Dedicated]struct{}{},
		checks: make(chan struct{}, maxChecks),
		tried:  make(chan struct{}), trusted: cache.Trusted(), nowhere: cache.Trusted(),
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.markTried = sync.OnceFunc(func() { close(n.tried) })
	n.pool = n.newPool()
	opts.Cache.Lose(n.nowhere)
	n.running.Go(n.keepLink)
	return n
}

// Tried is closed once the first attempt to connect has ended, well or not.
func (n *Node) Tried() <-chan struct{} { return n.tried }

// Lane returns one of an identity's lanes. It does not wait for a new one to connect.
// Equal identities must be passed as the same pointer.
func (n *Node) Lane(identity *Identity, number int) *Lane {
	key := laneKey{identity, number}
	n.mu.RLock()
	l := n.lanes[key]
	n.mu.RUnlock()
	if l != nil && !n.outdated(l) {
		return l
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if l = n.lanes[key]; l != nil {
		if !n.outdated(l) {
			return l
		}
		l.retire()
	}
	l = n.newLane()
	switch l.long = number == LongLane; {
	case l.long:
	case !n.opts.Track:
		l.Source = n.trusted
	default:
		if l.link = n.trackingLink(); l.link != nil {
			l.Source = cache.NewSource(l.link.Source, func(since clock.Time) { n.fence(since, l, l.link) })
			l.owns = true
		}
	}
	n.lanes[key] = l
	n.start(l, func() (*Conn, error) { return l.connect(identity) })
	return l
}

// outdated reports whether l is closed, or reports to another link than today's.
func (n *Node) outdated(l *Lane) bool {
	return !l.is(laneOpen) || !l.long && l.link != n.trackingLink()
}

// start runs l. The caller holds mu.
func (n *Node) start(l *Lane, connect func() (*Conn, error)) {
	if n.closed {
		l.fail(&Error{Addr: n.Addr, Failure: Lost, Cause: errRetired})
		return
	}
	n.running.Go(func() { l.run(connect) })
}

// connect turns tracking on with the proxy's own rights, which the client's user may lack, and then
// gives those up for the client's.
func (l *Lane) connect(identity *Identity) (*Conn, error) {
	n, p := l.node, Profile{Login: identity.Login, DB: identity.DB, RESP3: identity.RESP3}
	var h handshake
	if l.link != nil && n.opts.Login.Given {
		h.add(n.opts.Login.command(), optional)
		if !p.Login.Given {
			// This succeeds just when a client that never logged in is the default user.
			p.Login = Login{User: "default", Given: true}
		}
	}
	h.add(resp.Command("CLIENT", "SETNAME", "nearcache-lane"), optional)
	var tracking int
	if l.link != nil {
		tracking = h.add(resp.Command("CLIENT", "TRACKING", "ON", "REDIRECT", l.link.redirect), optional)
	}
	h.adopt(p)
	h.add(cmdPing, loggedIn)
	sent := clock.Now()
	conn, err := n.connect(&h)
	if err != nil || l.link == nil {
		return conn, err
	}
	switch reply := h.replies[tracking]; {
	case !resp.IsError(reply):
		l.Source.Prove(sent)
	case Transient(reply) || resp.HasCode(reply, "ERR The client ID"):
		l.retire() // it serves those who wait, and the next lane tries again
	default:
		l.disown()
		n.noteRefusal(RefusalError(n.Addr, reply))
	}
	return conn, nil
}

// PrivateLane opens a lane for one client, who must Close it. It fills nothing. The callbacks, given
// together or not at all, are called from any goroutine: for each push, and if the client must be closed.
func (n *Node) PrivateLane(p Profile, onPush func([]byte), onLoss func()) *Lane {
	l := n.newLane()
	l.long, l.onPush, l.onLoss = true, onPush, onLoss
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lanes[laneKey{identity: new(Identity), number: privateLane}] = l
	n.start(l, func() (*Conn, error) {
		var h handshake
		h.adopt(p)
		h.add(cmdPing, loggedIn)
		return n.connect(&h)
	})
	return l
}

// InvalidateAll is what Redis pushes to a client that tracks, after a flush.
const InvalidateAll = ">2\r\n$10\r\ninvalidate\r\n_\r\n"

// Cede is Drop for a node that has lost keys to another, which does not know who had read them here.
// So the clients that track for themselves are told to drop everything too.
func (n *Node) Cede() {
	n.Drop()
	for _, l := range n.trackingClients() {
		l.onPush([]byte(InvalidateAll))
	}
}

// DismissTracking closes the clients that track for themselves, so that they start anew with all nodes.
func (n *Node) DismissTracking() {
	for _, l := range n.trackingClients() {
		l.onLoss()
	}
}

func (n *Node) trackingClients() (lanes []*Lane) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	for key, l := range n.lanes {
		if key.number == privateLane && l.onPush != nil && l.Open() {
			lanes = append(lanes, l)
		}
	}
	return lanes
}

// Prune forgets the lanes that have closed.
func (n *Node) Prune() { n.retire(func(_ laneKey, l *Lane) bool { return l.is(laneClosed) }) }

// Open reports whether the lane takes requests.
func (l *Lane) Open() bool { return l.is(laneOpen) }

func (n *Node) allLanes() []*Lane {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return slices.Collect(maps.Values(n.lanes))
}

// Forget closes the lanes of an identity.
func (n *Node) Forget(identity *Identity) {
	n.retire(func(key laneKey, _ *Lane) bool { return key.identity == identity })
}

func (n *Node) retire(match func(laneKey, *Lane) bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for key, l := range n.lanes {
		if match(key, l) {
			l.retire()
			delete(n.lanes, key)
		}
	}
}

// Drop drops the entries that came from this node.
func (n *Node) Drop() {
	n.opts.Cache.Drop(n.trusted)
	if link := n.link.Load(); link != nil {
		n.opts.Cache.Drop(link.Source)
	}
}

// Retire drops the node's entries and makes it take no more requests. The returned function waits
// for those under way, until ctx ends, and closes every connection.
func (n *Node) Retire() (finish func(ctx context.Context)) {
	n.mu.Lock()
	n.closed = true
	n.mu.Unlock()
	n.opts.Cache.Lose(n.trusted)
	n.Dismiss()
	lanes := n.allLanes()
	n.retire(func(laneKey, *Lane) bool { return true })
	return func(ctx context.Context) {
		for _, l := range lanes {
			select {
			case <-l.closed:
			case <-ctx.Done():
			}
		}
		n.cancel()
		n.running.Wait()
		_ = n.pool.Close()
	}
}

// Up reports whether the node has answered a heartbeat within the lease, and is ready to serve.
func (n *Node) Up() bool {
	link := n.link.Load()
	return link != nil && n.heard(link) && !n.loading.Load()
}

func (n *Node) heard(link *Lane) bool {
	return link.Open() && clock.Now()-link.Source.Proven() < n.opts.Lease
}

func (n *Node) observe(took time.Duration) {
	bucket, _ := slices.BinarySearch(stats.LatencyBounds[:], took)
	n.latencies[bucket].Add(1)
	n.latencySum.Add(int64(took))
}

// Report returns the node's state.
func (n *Node) Report() stats.Node {
	r := stats.Node{Addr: n.Addr, Up: n.Up(), Errors: n.errors.Load()}
	n.mu.RLock()
	r.Dedicated = len(n.dedicated)
	for key, l := range n.lanes {
		switch {
		case !l.Open():
		case key.number == privateLane:
			r.Dedicated++
		default:
			r.Lanes++
		}
	}
	n.mu.RUnlock()
	switch link := n.link.Load(); {
	case !n.opts.Track:
		r.Tracking = stats.TrackingOff
	case link == nil || !n.heard(link):
		r.Tracking = stats.TrackingLost
	case link.redirect == "":
		r.Tracking = stats.TrackingRefused
	default:
		r.Tracking = stats.TrackingOn
	}
	for i := range n.latencies {
		r.Latency.Counts[i] = n.latencies[i].Load()
	}
	r.Latency.Sum = time.Duration(n.latencySum.Load())
	return r
}
