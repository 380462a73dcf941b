// Package backend talks to one Redis node: a redigo pool, and the pipes that are borrowed from it.
// A Pipe has one of three owners: a Lane, which many clients share; the tracker, which hears of
// changes; or a Dedicated, which one client holds.
package backend

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gomodule/redigo/redis"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/proxy/internal/tracking"
)

// Options are the settings that all nodes share.
type Options struct {
	Login   *OwnLogin
	TLS     *tls.Config
	Timeout time.Duration
	Lease   time.Duration
	Track   bool // Redis is asked to track, if the settings want that
	Cache   *cache.Cache
	Logger  *slog.Logger
	// Slots, if set, has a say in every fence.
	Slots   SlotCheck
	Replica *Replica // nil for a primary
	// Dial, if set, is used in place of the network.
	Dial func(ctx context.Context, addr string) (net.Conn, error)
}

// LongLane is the number of the lane for commands that are meant to run long. It has no timeout,
// and nothing that has one waits behind them.
const LongLane = -1

type laneKey struct {
	identity *Identity
	number   int
}

// Node is one Redis. It is safe for concurrent use.
type Node struct {
	Addr string

	opts     Options
	ctx      context.Context // ends with the node, and closes its connections
	cancel   context.CancelFunc
	running  sync.WaitGroup
	serving  sync.WaitGroup // the pipes, also those that have left the map and still await replies
	pool     *redis.Pool
	gate     gate
	silence  atomic.Pointer[silence] // nil while it answers
	failover failover
	family   family
	pause    pause
	sockets  sockets

	checks          chan struct{}
	noReset         atomic.Bool // the node does not know RESET
	servesAnonymous atomic.Bool // it last served a connection that had not logged in

	tracker   atomic.Pointer[tracker]
	tried     chan struct{} // closed once the first link has been tried
	markTried func()
	origin    cache.Origin
	// The parents of fills without tracking, by --consistency and by a rule; and the source of lanes that may not fill.
	expiring, lasting, nowhere *cache.Source
	unreached                  atomic.Bool // the last try to open a link has failed
	loading, warned            atomic.Bool
	away                       atomic.Bool // the log says so
	// Of the proxy's own login: whether Redis refused it the last time, and has ever accepted it.
	loginRefused, loginWorked atomic.Bool

	budget        *tracking.Budget
	touches       touches
	mayAskRights  atomic.Bool // the proxy's own user may run ACL GETUSER
	rightsChanges atomic.Uint64
	fullUntil     atomic.Int64
	extraCommands atomic.Uint64
	refills       atomic.Uint64

	mu        sync.RWMutex // guards the fields below, and adding to running and serving
	lanes     map[laneKey]*Lane
	dedicated map[*Dedicated]struct{}
	users     map[string]*user
	closed    bool

	errors                     atomic.Uint64
	latency, invalidationDelay stats.Histogram
}

// NewNode starts to connect to addr, and goes on trying until Close.
func NewNode(addr string, opts Options) *Node {
	if opts.Dial == nil {
		opts.Dial = dialSocket
	}
	n := &Node{
		Addr: addr, opts: opts, lanes: map[laneKey]*Lane{}, dedicated: map[*Dedicated]struct{}{}, users: map[string]*user{},
		checks: make(chan struct{}, maxChecks),
		tried:  make(chan struct{}), nowhere: cache.Trusted(nil),
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.markTried = sync.OnceFunc(func() { close(n.tried) })
	n.pool = n.newPool()
	n.expiring, n.lasting = cache.TrustedRoot(&n.origin), cache.TrustedRoot(&n.origin)
	opts.Cache.Lose(n.nowhere)
	n.budget = tracking.NewBudget(func() int64 { return opts.Cache.Settings().TrackingBudget })
	n.touches.wake = make(chan struct{}, 1)
	n.running.Go(n.keepLink)
	n.running.Go(n.keepTouching)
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
	l = n.lanes[key]
	if l != nil {
		if !n.outdated(l) {
			return l
		}
		if standIn := n.standIn(identity); standIn != nil && l.neverConnected() {
			return standIn
		}
		l.retire()
	}
	l = n.newLane(key)
	n.lanes[key] = l
	n.start(l.Pipe)
	return l
}

// standIn returns a working lane of an identity, or nil. It serves in place of one that could not be opened,
// as when Redis is full or the password has been replaced, until that is pruned. The caller holds mu.
func (n *Node) standIn(identity *Identity) (best *Lane) {
	for key, l := range n.lanes {
		if key.identity == identity && key.number != orderedLane && l.Open() && l.hasConnected() && (best == nil || best.long || l.id < best.id && !l.long) {
			best = l
		}
	}
	return best
}

// HasLane reports whether Lane can serve an identity without a new connection.
func (n *Node) HasLane(identity *Identity) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.standIn(identity) != nil
}

func (l *Lane) neverConnected() bool { return l.is(pipeClosed) && !l.hasConnected() }

// outdated reports whether l is closed, or reports to another link than today's.
func (n *Node) outdated(l *Lane) bool {
	return !l.Open() || !l.long && (l.tracker != n.currentTracker() || l.mode != n.mode())
}

// start runs p. The caller holds mu.
func (n *Node) start(p *Pipe) {
	if n.closed {
		p.Close()
		go p.fail(nil, &Error{Addr: n.Addr, Failure: Lost, Cause: errRetired}) // its owner may need mu
		return
	}
	n.serving.Go(p.run)
}

// pipeEnded takes the connection of a pipe back, if it had one.
func (n *Node) pipeEnded(e ending) {
	if e.conn != nil {
		e.conn.giveBack()
		n.noteLoss(e)
	}
}

func (n *Node) noteLoss(e ending) {
	if FailureOf(e.err) == Silent {
		n.gate.record(os.ErrDeadlineExceeded)
	}
	if e.was == pipeOpen {
		n.errors.Add(1)
		n.opts.Logger.Debug("a connection to Redis was lost", "error", e.err)
	}
}

// countExtra counts the commands of an answered request that no client sent.
func (n *Node) countExtra(r *Request) {
	if r.own {
		n.extraCommands.Add(uint64(r.Count + r.optedIn))
	} else if r.extra > 0 {
		n.extraCommands.Add(uint64(r.extra + r.optedIn))
	}
}

// Prune forgets the lanes that have closed.
func (n *Node) Prune() { n.retire(func(_ laneKey, l *Lane) bool { return l.is(pipeClosed) }) }

func (n *Node) allLanes() []*Lane {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return slices.Collect(maps.Values(n.lanes))
}

// Forget closes the lanes of an identity.
func (n *Node) Forget(identity *Identity) {
	for _, replica := range n.replicas() {
		replica.Forget(identity)
	}
	n.retire(func(key laneKey, _ *Lane) bool { return key.identity == identity })
}

// ForgetLane closes one of them.
func (n *Node) ForgetLane(identity *Identity, number int) {
	n.retire(func(key laneKey, _ *Lane) bool { return key == laneKey{identity, number} })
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
	n.anyKeyChanged((*Node).Drop)
	n.origin.Drop()
	n.dropUntracked()
	if link := n.tracker.Load(); link != nil {
		n.opts.Cache.Drop(link.source)
	}
}

func (n *Node) dropUntracked() {
	n.opts.Cache.Drop(n.expiring)
	n.opts.Cache.Drop(n.lasting)
}

// DropExpiring drops the entries that only a write through this proxy would end before their time.
func (n *Node) DropExpiring() {
	n.anyKeyChanged((*Node).DropExpiring)
	n.opts.Cache.Drop(n.expiring)
}

// Retire drops the node's entries and makes it take no more requests. The returned function waits
// for those under way and for the holders of dedicated connections, until ctx ends, and closes every connection.
func (n *Node) Retire() (finish func(ctx context.Context)) {
	n.mu.Lock()
	n.closed = true
	n.mu.Unlock()
	n.anyKeyChanged((*Node).Drop)
	n.origin.Drop()
	n.opts.Cache.Lose(n.expiring)
	n.opts.Cache.Lose(n.lasting)
	n.retire(func(laneKey, *Lane) bool { return true })
	n.Notify(NodeLeft)
	return func(ctx context.Context) {
		stop := context.AfterFunc(ctx, n.cancel)
		defer stop()
		n.serving.Wait()
		n.cancel()
		n.running.Wait()
		_ = n.pool.Close()
	}
}

// Up reports whether the node has answered a heartbeat within the lease, and is ready to serve.
func (n *Node) Up() bool {
	link := n.tracker.Load()
	return link != nil && n.heard(link) && !n.loading.Load()
}

// Heard returns when the node last answered a heartbeat, and was ready to serve.
func (n *Node) Heard() clock.Time { return n.origin.Heard() }

// Away reports whether the node is known not to serve. One that has just lost its link is neither that nor Up.
// Half a lease of silence counts, since a lane may be proven a heartbeat behind the link, and its hits end that much sooner.
func (n *Node) Away() bool {
	return n.unreached.Load() || n.loading.Load() || n.silence.Load() != nil ||
		clock.Now()-max(n.Heard(), clock.Time(n.pause.all.Load())) >= n.opts.Lease/2
}

func (n *Node) heard(link *tracker) bool {
	return link.Open() && n.silence.Load() == nil && clock.Now()-max(link.source.Proven(), clock.Time(n.pause.all.Load())) < n.opts.Lease
}

func (n *Node) observe(took time.Duration) { n.latency.Observe(took) }

// Report returns the node's state.
func (n *Node) Report() stats.Node {
	r := stats.Node{Addr: n.Addr, Up: n.Up(), Login: n.loginState(), Errors: n.errors.Load()}
	untracked := false
	for _, l := range n.allLanes() {
		if !l.Open() {
			continue
		}
		r.Lanes++
		untracked = untracked || l.untracked.Load()
		if side := l.side.lane.Load(); side != nil && side.Open() {
			r.Lanes++
		}
	}
	r.Dedicated = len(n.openDedicated())
	switch link := n.tracker.Load(); {
	case !n.mode().tracks:
		r.Tracking = stats.TrackingOff
	case link == nil || !n.heard(link):
		r.Tracking = stats.TrackingLost
	case !link.tracks, untracked:
		r.Tracking = stats.TrackingRefused
	default:
		r.Tracking = stats.TrackingOn
	}
	r.ExtraCommands, r.Refills, r.TouchedKeys = n.extraCommands.Load(), n.refills.Load(), n.touches.sent.Load()
	if link := n.currentTracker(); link != nil {
		r.Prefixes = link.prefixes.Len()
	}
	if n.mode().tracks {
		r.TrackingBytes, r.TrackingBudget = n.budget.Bytes()
		r.Measured = n.budget.Measured()
	}
	r.Latency, r.InvalidationDelay = n.latency.Load(), n.invalidationDelay.Load()
	return r
}
