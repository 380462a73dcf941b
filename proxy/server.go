// Package proxy is nearcache: a caching proxy that clients take for Redis.
//
//	cfg := proxy.DefaultConfig()
//	cfg.RedisAddr = "127.0.0.1:6379"
//	srv, err := proxy.Start(cfg)
//	...
//	err = srv.Shutdown(ctx)
//
// To read the code, begin with internal/session/session.go, which follows one GET from socket to socket.
package proxy

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/batch"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/client"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/session"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/proxy/internal/topology"
	"github.com/nearcache/nearcache/proxy/internal/topology/consul"
	"github.com/nearcache/nearcache/proxy/internal/topology/ketama"
	"github.com/nearcache/nearcache/proxy/internal/topology/sentinel"
	"github.com/nearcache/nearcache/proxy/internal/web"
	"github.com/nearcache/nearcache/proxy/internal/writes"
)

// settleTimeout is how long Start waits for a Redis that neither answers nor refuses.
const settleTimeout = time.Second

// Server is a running proxy.
type Server struct {
	cfg      Config // of the settings that can change, it has only the first values
	settings *settings.Live
	log      *slog.Logger
	cache    *cache.Cache
	traffic  stats.Traffic
	topology *topology.Topology
	ports    ports
	web      *web.Server
	login    backend.OwnLogin
	handover handover

	host *session.Host

	stopChores context.CancelFunc
	running    sync.WaitGroup // listeners and chores
	shutdown   sync.Once
}

// Start binds the ports and serves them until Shutdown. Redis need not be there yet.
func Start(cfg Config) (*Server, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	cfg.complete()
	live, err := cfg.putInForce()
	if err != nil {
		return nil, err
	}
	s := &Server{cfg: cfg, settings: live, log: cfg.Logger}
	s.login.Set(cfg.login(cfg.RedisPassword))
	s.cache, err = cache.New(live)
	if err != nil {
		return nil, err
	}
	s.cache.OnChange, s.cache.Counters = s.traffic.Changed, &s.traffic.Counters
	var agent *consul.Client
	if cfg.ConsulAddr != "" {
		agent, err = consul.New(cfg.ConsulAddr, s.log)
		if err != nil {
			return nil, err
		}
	}
	err = s.ports.open(&cfg)
	if err == nil {
		s.topology, err = topology.New(s.topologyOptions(agent))
	}
	if err != nil {
		s.ports.close()
		return nil, err
	}

	ctx, stop := context.WithCancel(context.Background())
	s.stopChores = stop
	s.host = s.newHost()
	s.topology.OnChange(s.host.NodesChanging)
	s.meetRedis()
	if err := s.host.Commands.CheckPromises(); err != nil {
		stop()
		s.ports.close()
		s.topology.Interrupt()
		s.topology.Close()
		return nil, err
	}
	s.handover.attach(s)
	s.followReplicas(live.Load())
	live.Follow(s.applySettings)
	s.serve()
	s.running.Go(func() { s.cache.Tidy(ctx.Done()) })
	s.running.Go(func() { s.keepHouse(ctx) })
	s.running.Go(func() { s.host.Verify(ctx) })
	s.running.Go(func() { s.followPassword(ctx) })
	if agent != nil {
		s.register(ctx, agent)
	}
	return s, nil
}

func (s *Server) ownLogin() backend.Login { return s.login.Current() }

func (s *Server) topologyOptions(agent *consul.Client) topology.Options {
	cfg := &s.cfg
	opts := topology.Options{
		Backend: backend.Options{
			Login: &s.login, TLS: cfg.RedisTLS, Timeout: cfg.RedisTimeout, Lease: cfg.Lease,
			Track: true, Cache: s.cache, Logger: s.log,
		},
		Sentinel: sentinel.Options{
			Addrs: cfg.Sentinels, Master: cfg.SentinelMaster, User: cfg.SentinelUser, Password: cfg.SentinelPassword,
			NewPassword: cfg.Process.SentinelPassword, TLS: cfg.RedisTLS, Logger: s.log,
		},
		Addr: cfg.RedisAddr, Seeds: cfg.RedisSeeds, HashTag: cfg.HashTag, Consul: agent, ConsulService: cfg.ConsulShards,
	}
	for _, shard := range cfg.Shards {
		opts.Shards = append(opts.Shards, ketama.Server(shard))
	}
	return opts
}

func (s *Server) newHost() *session.Host {
	cfg, identities := &s.cfg, &access.Identities{Topology: s.topology}
	logins := access.NewLogins(identities, cfg.Lease, s.settings)
	h := &session.Host{
		Shared: batch.Shared{
			Settings: s.settings, Cache: s.cache, Topology: s.topology, Commands: &access.Commands{Logger: s.log, Promises: s.promises()}, Identities: identities,
			Writes: &writes.Keeper{Cache: s.cache, Identities: identities},
			Lease:  cfg.Lease, Timeout: cfg.RedisTimeout, Lanes: cfg.PoolSize, Logger: s.log,
		},
		Traffic:         &s.traffic,
		Logins:          logins,
		AnonymousAccess: access.AnonymousAccess{Logins: logins},
		Limits:          client.Limits{Buffer: cfg.ClientBufferLimit, Total: cfg.MaxMemoryClients, Logger: s.log},
		Login:           &s.login,
		Addr:            s.Addr(), Version: cfg.Version, Started: time.Now(),
	}
	if !s.ports.loopback() {
		h.AnonymousAccess.WarnOpen = func() {
			s.log.Warn("ANYONE WHO CAN REACH THIS PORT CAN USE REDIS: it asks for no password, and its protected mode "+
				"cannot work through a proxy; set a password in Redis, or --bind 127.0.0.1", "addr", s.Addr().String())
		}
	}
	return h
}

func (s *Server) promises() command.Promises {
	now := s.settings.Load()
	return command.Promises{Cacheable: now.CacheCommands, ScriptsDeclareKeys: now.ScriptsDeclareKeys}
}

// meetRedis learns what it can of Redis before the first client comes.
func (s *Server) meetRedis() {
	ctx, cancel := context.WithTimeout(context.Background(), settleTimeout)
	defer cancel()
	s.topology.Settle(ctx)
	if m := s.topology.Current(); m != nil && m.Any().Up() {
		_ = s.host.Commands.LearnAs(m.Any(), s.ownLogin()) // the first client tries again
		_, _ = s.host.AnonymousAccess.Admitted(m.Any(), clock.Now())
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
		s.host.Tick()
		s.host.Identities.Expire(s.longestLife())
		for _, node := range s.topology.Nodes() {
			node.Prune()
		}
		if m := s.topology.Current(); m != nil && m.Any().Up() {
			_, _ = s.host.AnonymousAccess.Admitted(m.Any(), 1) // asks once in all, for the sake of its warning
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
		gone := s.host.Drain()
		s.ports.closeRESP()
		s.stopChores()
		stop := context.AfterFunc(ctx, func() {
			s.host.CutOff()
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
		s.host.Writes.Replicas.Close()
		s.topology.Close()
	})
	return err
}
