package topology

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology/consul"
	"github.com/nearcache/nearcache/proxy/internal/topology/ketama"
	"github.com/nearcache/nearcache/proxy/internal/topology/sentinel"
	"github.com/nearcache/nearcache/proxy/internal/trust"
)

// Options say where the nodes are. The first of Sentinel.Addrs, Shards, ConsulService and Addr that
// is set decides.
type Options struct {
	Backend       backend.Options
	Sentinel      sentinel.Options
	Shards        []ketama.Server
	HashTag       string
	Consul        *consul.Client
	ConsulService string
	Addr          string   // a single Redis or a node of a Cluster; it is asked which
	Seeds         []string // further nodes of the Cluster at Addr
}

// Topology owns the nodes and keeps the Map current. It is safe for concurrent use.
type Topology struct {
	opts    Options
	kind    Kind            // until there is a Map
	seeds   []*backend.Node // at Addr and Seeds, for finding the first Map
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	current atomic.Pointer[Map]
	known   chan struct{} // closed once there is a Map
	refresh chan struct{}
	meeting sync.Mutex // held by the one client that asks about a new node

	mu        sync.Mutex // guards the fields below, and changes of current
	nodes     map[string]*backend.Node
	members   []string             // of a Cluster, replicas too
	importing map[string]time.Time // when an ASK last named each address
	outage    outage
	onChange  func(slotsAlone bool)
}

// New starts to find and follow the nodes. It does not wait for them.
func New(opts Options) (*Topology, error) {
	t := &Topology{
		opts: opts, kind: Ring, nodes: map[string]*backend.Node{}, importing: map[string]time.Time{},
		known: make(chan struct{}), refresh: make(chan struct{}, 1),
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	switch {
	case len(opts.Sentinel.Addrs) > 0:
		t.kind, opts.Sentinel.Verify = Sentinel, t.verifyPrimary
		t.running.Go(func() { sentinel.Watch(t.ctx, opts.Sentinel, t.setPrimary) })
	case len(opts.Shards) > 0:
		if err := t.setRing(opts.Shards); err != nil {
			t.cancel()
			return nil, err
		}
	case opts.ConsulService != "":
		t.running.Go(func() {
			opts.Consul.WatchShards(t.ctx, opts.ConsulService, func(servers []ketama.Server) {
				if err := t.setRing(servers); err != nil {
					opts.Backend.Logger.Warn("Consul lists no usable ring; the last one stays", "error", err)
				}
			})
		})
	default:
		t.kind = Single
		for _, addr := range opts.seedAddrs() {
			t.seeds = append(t.seeds, t.Node(addr))
		}
		t.running.Go(t.followSlots)
	}
	return t, nil
}

// Current returns the Map, or nil if none is known yet.
func (t *Topology) Current() *Map { return t.current.Load() }

// Kind returns the kind of the topology, as far as it is known.
func (t *Topology) Kind() Kind {
	if m := t.Current(); m != nil {
		return m.Kind
	}
	return t.kind
}

// Discover returns the Map, trying once to find it if none is known.
func (t *Topology) Discover() (*Map, error) {
	if m := t.Current(); m != nil {
		return m, nil
	}
	if t.kind == Single {
		err := t.identify()
		return t.Current(), err
	}
	if t.kind == Sentinel {
		return nil, fmt.Errorf("cannot reach Redis: no Sentinel has named a primary for %q", t.opts.Sentinel.Master)
	}
	return nil, fmt.Errorf("cannot reach Redis: Consul has listed no healthy instance of %q", t.opts.ConsulService)
}

// Settle waits until every node has been tried once, or ctx ends, so that a proxy that starts beside
// a healthy Redis caches from its first command.
func (t *Topology) Settle(ctx context.Context) {
	wait := func(c <-chan struct{}) {
		select {
		case <-c:
		case <-ctx.Done():
		}
	}
	reached := func(seed *backend.Node) bool {
		select {
		case <-seed.Tried():
		case <-t.known:
		case <-ctx.Done():
		}
		return seed.Up() || t.Current() != nil
	}
	if t.kind == Single && !slices.ContainsFunc(t.seeds, reached) {
		return
	}
	wait(t.known)
	for _, n := range t.Nodes() {
		wait(n.Tried())
	}
}

// Nodes returns every node in use, by address.
func (t *Topology) Nodes() []*backend.Node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.SortedFunc(maps.Values(t.nodes), byAddr)
}

func byAddr(a, b *backend.Node) int { return strings.Compare(a.Addr, b.Addr) }

// Node returns the node at addr, connecting to it if it is new. It lasts until a Map leaves it out.
func (t *Topology) Node(addr string) *backend.Node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.node(addr)
}

func (t *Topology) node(addr string) *backend.Node {
	if t.nodes[addr] == nil {
		t.nodes[addr] = backend.NewNode(addr, t.nodeOptions(addr))
	}
	return t.nodes[addr]
}

func (t *Topology) nodeOptions(addr string) backend.Options {
	var seeds []string
	if t.kind == Single {
		seeds = t.opts.seedAddrs()
	}
	opts := t.opts.Backend
	opts.Slots = &slotCheck{topology: t}
	opts.TLS = trust.Config(opts.TLS, addr, seeds...)
	return opts
}

// OnChange has f called just before the primaries change, or only their slots. It must not wait, nor call the Topology.
func (t *Topology) OnChange(f func(slotsAlone bool)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.onChange = f
}

// changing needs mu.
func (t *Topology) changing(slotsAlone bool) {
	if t.onChange != nil {
		t.onChange(slotsAlone)
	}
}

// Primaries returns the Map, and its nodes along with those that are importing their first slot.
// A change that has been announced through OnChange is part of both.
func (t *Topology) Primaries() (*Map, []*backend.Node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	m := t.Current()
	nodes := slices.Clone(m.Nodes)
	for addr := range t.importing {
		if n := t.node(addr); !slices.Contains(nodes, n) {
			nodes = append(nodes, n)
		}
	}
	return m, nodes
}

// publish makes m the Map, and closes the nodes that it leaves out, except those at keep.
// The caller holds mu, and afterwards drops the entries of any node that has lost keys: a fill that
// was routed by the former Map began before that drop, and so is void.
func (t *Topology) publish(m *Map, keep ...string) {
	leaves := func(addr string) bool {
		return !slices.Contains(m.Nodes, t.nodes[addr]) && !slices.Contains(keep, addr)
	}
	former := t.Current()
	switch {
	case former == nil:
	case m.Kind == Ring, !slices.Equal(former.Nodes, m.Nodes), slices.ContainsFunc(slices.Collect(maps.Keys(t.nodes)), leaves):
		t.changing(false)
	case m.Kind == Cluster && *former.slots != *m.slots:
		t.changing(true)
	}
	t.current.Store(m)
	if former == nil {
		close(t.known)
	} else if slices.ContainsFunc(m.Nodes, func(n *backend.Node) bool { return !slices.Contains(former.Nodes, n) }) {
		for _, n := range former.Nodes {
			n.Notify(backend.NodeJoined)
		}
	}
	for addr, n := range t.nodes {
		if !leaves(addr) {
			continue
		}
		delete(t.nodes, addr)
		if m.Kind != Cluster { // there the node itself redirects those who wait for it
			n.Notify(backend.NodeReplaced)
		}
		finish := n.Retire()
		t.running.Go(func() {
			ctx, cancel := context.WithTimeout(t.ctx, t.opts.Backend.Timeout)
			defer cancel()
			finish(ctx)
		})
	}
}

func (t *Topology) setRing(servers []ketama.Server) error {
	ring, err := ketama.New(servers, t.opts.HashTag)
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	m, former := &Map{Kind: Ring, ring: ring}, t.Current()
	for _, addr := range ring.Addrs() {
		m.Nodes = append(m.Nodes, t.node(addr))
	}
	t.publish(m)
	if former != nil {
		for _, n := range former.Nodes {
			n.Drop()
			n.Notify(backend.KeysMoved)
		}
		if home := former.Home(); home != m.Home() {
			home.Notify(backend.NodeReplaced)
		}
		t.opts.Backend.Logger.Info("the ring has changed", "nodes", len(m.Nodes))
	}
	return nil
}

func (t *Topology) setPrimary(addr string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.publish(&Map{Kind: Sentinel, Nodes: []*backend.Node{t.node(addr)}})
	t.opts.Backend.Logger.Info("following the primary", "node", addr)
}

// verifyPrimary guards against a Sentinel that is behind the times. If the proxy's own user may not
// ask, the Sentinel's word stands.
func (t *Topology) verifyPrimary(ctx context.Context, addr string) error {
	opts := t.nodeOptions(addr)
	opts.Track, opts.Logger = false, slog.New(slog.DiscardHandler)
	probe := backend.NewNode(addr, opts)
	ctx, cancel := context.WithCancel(ctx)
	closed := make(chan struct{})
	context.AfterFunc(ctx, func() { probe.Retire()(ctx); close(closed) })
	defer func() { cancel(); <-closed }()

	reply, err := probe.Ask("ROLE")
	if err != nil && backend.FailureOf(err) != backend.Refused {
		return err
	}
	if backend.Transient(reply) {
		return errors.New(string(resp.Text(reply)))
	}
	if role := resp.Elements(reply); len(role) > 0 && string(resp.Text(role[0])) != "master" {
		return fmt.Errorf("its role is %s", resp.Text(role[0]))
	}
	return nil
}

// Close closes every node. No call may be under way or follow, except one that Interrupt has ended.
func (t *Topology) Close() {
	t.Interrupt()
	t.running.Wait()
	t.Interrupt() // for a node that was found meanwhile
}

// Interrupt fails whatever is waiting for a node.
func (t *Topology) Interrupt() {
	t.cancel()
	for _, n := range t.Nodes() {
		n.Retire()(t.ctx)
	}
}
