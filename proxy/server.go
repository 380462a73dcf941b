// Package proxy is nearcache: a caching proxy that clients take for Redis.
//
//	cfg := proxy.DefaultConfig()
//	cfg.RedisAddr = "127.0.0.1:6379"
//	srv, err := proxy.Start(cfg)
//	...
//	err = srv.Shutdown(ctx)
//
// To read the code, begin with session.go, which follows one GET from socket to socket.
package proxy

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/proxy/internal/topology"
	"github.com/nearcache/nearcache/proxy/internal/topology/consul"
	"github.com/nearcache/nearcache/proxy/internal/topology/ketama"
	"github.com/nearcache/nearcache/proxy/internal/topology/sentinel"
	"github.com/nearcache/nearcache/proxy/internal/web"
)

// settleTimeout is how long Start waits for a Redis that neither answers nor refuses.
const settleTimeout = time.Second

// Server is a running proxy.
type Server struct {
	cfg      Config
	log      *slog.Logger
	started  time.Time
	cache    *cache.Cache
	topology *topology.Topology
	ports    ports
	web      *web.Server

	commands   commands
	admission  admission
	identities identities
	clients    clients
	counters   stats.Counters
	hotKeys    stats.HotKeys
	// pausedUntil is when a CLIENT PAUSE that passed through here ends, or 0.
	pausedUntil atomic.Int64

	warnedOfMoved atomic.Bool

	stopChores context.CancelFunc
	running    sync.WaitGroup // listeners and chores
	shutdown   sync.Once
}

// Start binds the ports and serves them until Shutdown. Redis need not be there yet.
func Start(cfg Config) (*Server, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.Default()
	}
	s := &Server{cfg: cfg, log: cfg.Logger, started: time.Now()}
	s.commands.init()
	var err error
	s.cache, err = cache.New(cache.Options{
		Size: cfg.Size, MaxBytes: cfg.MaxMemory, TTL: cfg.TTL, Include: cfg.CacheInclude, Exclude: cfg.CacheExclude,
	})
	if err != nil {
		return nil, err
	}
	var agent *consul.Client
	if cfg.ConsulAddr != "" {
		if agent, err = consul.New(cfg.ConsulAddr, s.log); err != nil {
			return nil, err
		}
	}
	if err = s.ports.open(&cfg); err == nil {
		s.topology, err = topology.New(s.topologyOptions(agent))
	}
	if err != nil {
		s.ports.close()
		return nil, err
	}

	ctx, stop := context.WithCancel(context.Background())
	s.stopChores = stop
	s.meetRedis()
	s.serve()
	s.running.Go(func() { s.cache.Tidy(ctx.Done()) })
	s.running.Go(func() { s.keepHouse(ctx) })
	if agent != nil {
		service := consul.Service{Addr: s.Addr().String(), TLS: cfg.TLS != nil, Ring: s.topology.Kind() == topology.Ring}
		if addr := s.HTTPAddr(); addr != nil {
			service.HTTPAddr = addr.String()
		}
		s.running.Go(func() { agent.Register(ctx, service) })
	}
	return s, nil
}

// tracks reports whether entries depend on Redis's invalidations.
func (s *Server) tracks() bool { return s.cfg.Size > 0 && s.cfg.Consistency != TTL }

func (s *Server) ownLogin() backend.Login {
	cfg := &s.cfg
	return backend.Login{User: cfg.RedisUser, Password: cfg.RedisPassword, Given: cfg.RedisUser+cfg.RedisPassword != ""}
}

func (s *Server) topologyOptions(agent *consul.Client) topology.Options {
	cfg := &s.cfg
	opts := topology.Options{
		Backend: backend.Options{
			Login: s.ownLogin(), TLS: cfg.RedisTLS, Timeout: cfg.RedisTimeout, Lease: cfg.Lease,
			Track: s.tracks(), Cache: s.cache, Logger: s.log,
		},
		Sentinel: sentinel.Options{
			Addrs: cfg.Sentinels, Master: cfg.SentinelMaster, User: cfg.SentinelUser, Password: cfg.SentinelPassword,
			TLS: cfg.RedisTLS, Logger: s.log,
		},
		Addr: cfg.RedisAddr, HashTag: cfg.HashTag, Consul: agent, ConsulService: cfg.ConsulShards,
	}
	for _, shard := range cfg.Shards {
		opts.Shards = append(opts.Shards, ketama.Server(shard))
	}
	return opts
}

// meetRedis learns what it can of Redis before the first client comes.
func (s *Server) meetRedis() {
	ctx, cancel := context.WithTimeout(context.Background(), settleTimeout)
	defer cancel()
	s.topology.Settle(ctx)
	if m := s.topology.Current(); m != nil && m.Any().Up() {
		_ = s.commands.learnAs(m.Any(), s.ownLogin()) // the first client tries again
		_, _ = s.admitsStrangers(m.Any(), clock.Now())
	}
}

func (s *Server) keepHouse(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		s.hotKeys.Tick()
		s.closeLanes(s.identities.expire(s.cfg.TTL))
		for _, node := range s.topology.Nodes() {
			node.Prune()
		}
		if m := s.topology.Current(); m != nil && m.Any().Up() {
			s.commands.refresh(m.Any(), s.ownLogin())
			_, _ = s.admitsStrangers(m.Any(), 1) // asks once in all, for the sake of its warning
		}
	}
}

// Addr returns the address that clients connect to.
func (s *Server) Addr() net.Addr { return s.ports.tcp.Addr() }

// HTTPAddr returns the address that serves HTTP, or nil if there is none.
func (s *Server) HTTPAddr() net.Addr {
	if s.ports.http == nil {
		return nil
	}
	return s.ports.http.Addr()
}

// Shutdown stops accepting clients, answers the commands that were received, and closes everything.
// If ctx ends first, it cuts off what is left and returns ctx's error. Later calls do nothing.
func (s *Server) Shutdown(ctx context.Context) (err error) {
	s.shutdown.Do(func() {
		gone := s.clients.drain()
		s.ports.closeRESP()
		s.stopChores()
		stop := context.AfterFunc(ctx, func() {
			s.clients.cutOff()
			s.topology.Interrupt()
		})
		<-gone
		if s.web != nil {
			_ = s.web.Shutdown(ctx) // last, so that /readyz says why; its error is ctx's
		}
		if !stop() {
			err = ctx.Err()
		}
		s.topology.Interrupt()
		s.running.Wait()
		s.topology.Close()
	})
	return err
}

func (s *Server) snapshot() stats.Snapshot {
	snap := stats.Snapshot{
		Version: s.cfg.Version, Consistency: string(s.cfg.Consistency), Topology: string(s.topology.Kind()),
		Uptime: time.Since(s.started), MaxClients: s.cfg.MaxClients,
	}
	s.clients.report(&snap)
	s.counters.Report(&snap)
	s.cache.Report(&snap)
	for _, node := range s.topology.Nodes() {
		snap.Nodes = append(snap.Nodes, node.Report())
	}
	return snap
}
