package proxy

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/proxy/internal/topology"
	"github.com/nearcache/nearcache/proxy/internal/topology/consul"
)

// vacancyPoll is how often a process that has handed over looks whether its clients have left. It may do so for minutes.
const vacancyPoll = 200 * time.Millisecond

// handover is the Server's part in an upgrade, during which two processes serve the same clients.
// It implements process.Server.
type handover struct {
	server      *Server
	handedOver  atomic.Bool
	leaveConsul context.CancelCauseFunc // nil without Consul

	mu        sync.Mutex // guards suspended
	suspended bool
}

// attach comes before the first client is served.
func (h *handover) attach(s *Server) {
	h.server = s
	if attach := s.cfg.Process.Attach; attach != nil {
		attach(h)
	}
	if s.cfg.Process.Successor {
		h.BeginOverlap()
	}
}

func (h *handover) BeginOverlap() {
	h.server.host.Overlap.Store(true)
	h.followSettings()
}

func (h *handover) EndOverlap() {
	s := h.server
	s.host.Writes.Replicas.Reset()
	for _, node := range s.topology.Nodes() { // the invalidations of the other's last writes may still be on their way
		node.RequireFence()
	}
	s.host.Overlap.Store(false)
	h.followSettings()
}

// followSettings suspends the cache while nothing would tell it of the other process's writes.
func (h *handover) followSettings() {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := h.server
	blind := s.host.Overlap.Load() && s.settings.Load().Consistency == settings.Expiry
	switch {
	case blind && !h.suspended:
		s.cache.Suspend()
	case !blind && h.suspended:
		s.cache.Flush()
		s.cache.Resume()
	}
	h.suspended = blind
}

func (h *handover) HandOver(ctx context.Context) {
	h.handedOver.Store(true)
	if h.leaveConsul != nil {
		h.leaveConsul(consul.ErrHandedOver)
	}
	ports := &h.server.ports
	ports.handOver()
	for ports.httpClients.Load() > 0 || h.server.host.Snapshot().Clients > 0 {
		select {
		case <-ctx.Done():
			return
		case <-time.After(vacancyPoll):
		}
	}
}

// statsForHTTP does not call the port unready when only its former process ends.
func (s *Server) statsForHTTP() stats.Snapshot {
	snap := s.host.Snapshot()
	snap.Draining = snap.Draining && !s.handover.handedOver.Load()
	return snap
}

// register keeps the proxy in Consul until ctx ends or another process takes over.
func (s *Server) register(ctx context.Context, agent *consul.Client) {
	service := consul.Service{
		Addr: s.Addr().String(), TLS: s.cfg.TLS != nil, Ring: s.topology.Kind() == topology.Ring,
		Inherited: s.cfg.Process.Successor,
	}
	if addr := s.HTTPAddr(); addr != nil {
		service.HTTPAddr = addr.String()
	}
	ctx, s.handover.leaveConsul = context.WithCancelCause(ctx)
	s.running.Go(func() { agent.Register(ctx, service) })
}

// port is a listener that can stop accepting without its server noticing. Were it closed, redcon
// would take that for the end of the clients that have not sent their first command.
type port struct {
	net.Listener
	idle, closed         chan struct{}
	markIdle, markClosed func()
}

func newPort(l net.Listener) *port {
	p := &port{Listener: l, idle: make(chan struct{}), closed: make(chan struct{})}
	p.markIdle = sync.OnceFunc(func() { close(p.idle) })
	p.markClosed = sync.OnceFunc(func() { close(p.closed) })
	return p
}

func (p *port) Accept() (net.Conn, error) {
	conn, err := p.Listener.Accept()
	if errors.Is(err, net.ErrClosed) {
		p.markIdle()
		<-p.closed
	}
	return conn, err
}

// handOver returns once the server has taken in the last client that it accepted.
func (p *port) handOver() {
	_ = p.Listener.Close() // the other process keeps the socket, and the clients that wait in it
	select {
	case <-p.idle:
	case <-p.closed:
	}
}

func (p *port) Close() error {
	p.markClosed()
	return p.Listener.Close()
}

// countingListener counts the TCP connections that are open.
type countingListener struct {
	net.Listener
	open *atomic.Int64
}

func (l countingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return conn, err
	}
	l.open.Add(1)
	return &countedConn{TCPConn: tcp, uncount: sync.OnceFunc(func() { l.open.Add(-1) })}, nil
}

type countedConn struct {
	*net.TCPConn
	uncount func()
}

func (c *countedConn) Close() error {
	defer c.uncount()
	return c.TCPConn.Close()
}
