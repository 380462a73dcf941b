package proxy

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/replica"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

// putInForce returns the settings that the Server reads while it runs. The nearcache command brings
// its own, which it has not copied to the Config.
func (c *Config) putInForce() (*settings.Live, error) {
	if c.Process.Settings != nil {
		return c.Process.Settings, nil
	}
	s, err := c.snapshot()
	if err != nil {
		return nil, err
	}
	live := settings.NewLive(s)
	c.Logger = slog.New(leveled{c.Logger.Handler(), live})
	return live, nil
}

// snapshot leaves out the logins, which NEARCACHE CONFIG GET would not show.
func (c *Config) snapshot() (settings.Snapshot, error) {
	s := settings.Defaults()
	s.Size, s.MaxMemory, s.TTL, s.TrackingBudget = c.Size, c.MaxMemory, c.TTL, c.TrackingBudget
	s.Include, s.Exclude = slices.Clone(c.CacheInclude), slices.Clone(c.CacheExclude)
	s.CacheCommands, s.ScriptsDeclareKeys = slices.Clone(c.CacheCommands), c.ScriptsDeclareKeys
	s.ServeStale = c.ServeStale
	s.MaxClients, s.IdleTimeout, s.LogLevel = c.MaxClients, c.IdleTimeout, lowestLevel(c.Logger)

	s.Bind, s.Port, _ = value.HostPort(c.Addr) // what it cannot read is shown as empty
	_, s.HTTPPort, _ = value.HostPort(c.HTTPAddr)
	s.UnixSocket, s.ClientBufferLimit, s.MaxMemoryClients = c.UnixSocket, c.ClientBufferLimit, c.MaxMemoryClients
	s.RedisTimeout, s.Lease, s.PoolSize, s.Debug = c.RedisTimeout, c.Lease, c.PoolSize, c.Debug
	s.Sentinels, s.SentinelMaster, s.SentinelUser = c.Sentinels, c.SentinelMaster, c.SentinelUser
	s.HashTag, s.Consul, s.ConsulShards = c.HashTag, c.ConsulAddr, c.ConsulShards
	s.Redis = nil
	for _, addr := range append(slices.Clone(c.RedisSeeds), c.RedisAddr) {
		redis, _ := value.RedisURL(addr)
		s.Redis = append(s.Redis, redis)
	}
	for _, shard := range c.Shards {
		s.Shards = append(s.Shards, settings.Shard(shard))
	}

	take := func(field, name string, texts ...string) error {
		for _, text := range slices.DeleteFunc(slices.Clone(texts), func(text string) bool { return text == "" }) {
			if _, err := s.Find(name).Take(text, "proxy.Config."+field); err != nil {
				return err
			}
		}
		return nil
	}
	err := errors.Join(take("Consistency", "consistency", string(c.Consistency)), take("Caching", "caching", c.Caching),
		take("CacheRules", "cache-rule", c.CacheRules...),
		take("ReadFrom", "read-from", c.ReadFrom), take("Replicas", "replica", c.Replicas...))
	return s, err
}

func lowestLevel(log *slog.Logger) slog.Level {
	for _, level := range []slog.Level{slog.LevelDebug, slog.LevelInfo, slog.LevelWarn} {
		if log.Enabled(context.Background(), level) {
			return level
		}
	}
	return slog.LevelError
}

// leveled has a program's own log follow the setting log-level.
type leveled struct {
	slog.Handler
	level slog.Leveler
}

func (h leveled) Enabled(_ context.Context, level slog.Level) bool { return level >= h.level.Level() }

func (h leveled) WithAttrs(attrs []slog.Attr) slog.Handler {
	return leveled{h.Handler.WithAttrs(attrs), h.level}
}

func (h leveled) WithGroup(name string) slog.Handler {
	return leveled{h.Handler.WithGroup(name), h.level}
}

// applySettings puts a change in force for what was there before it.
func (s *Server) applySettings(old, now *settings.Snapshot) {
	if old.ReadFrom != now.ReadFrom || !slices.Equal(old.Replicas, now.Replicas) {
		s.followReplicas(now)
	}
	s.handover.followSettings()
	s.cache.Apply(old, now)
	backend.AwaitSettings(s.topology.Nodes())
}

// longestLife returns how long an entry may be of use, or 0 if --ttl does not tell.
func (s *Server) longestLife() time.Duration {
	now := s.settings.Load()
	if now.AnyPolicy(func(p settings.Policy) bool { return p.TTL == 0 || p.TTL > now.TTL || p.ServeStale > 0 }) {
		return 0
	}
	return now.TTL
}

func (s *Server) followReplicas(now *settings.Snapshot) {
	replicas := &s.host.Writes.Replicas
	if now.ReadFrom == settings.FromReplicas {
		replicas.Start(replica.Options{Topology: s.topology, Cache: s.cache, Lease: s.cfg.Lease, Logger: s.log}, now.Replicas)
		return
	}
	replicas.Stop()
	if len(now.Replicas) > 0 {
		s.log.Warn("--replica is not used without --read-from replicas")
	}
}
