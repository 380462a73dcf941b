package proxy

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/memory"
	"github.com/nearcache/nearcache/proxy/internal/process"
)

// Consistency says how soon a write that did not pass through this proxy is seen.
type Consistency string

const (
	// Tracked sees such a write as soon as Redis's invalidation arrives.
	Tracked Consistency = "tracked"
	// Strict sees it in every read that starts after the write's reply.
	Strict Consistency = "strict"
	// TTL sees it when the entry expires, and needs no tracking from Redis.
	TTL Consistency = "ttl"
)

// Shard is one server of a ring.
type Shard struct {
	Addr   string // host:port
	Weight int    // its share of the keys; 0 means 1
	Name   string // places it on the ring; empty means that Addr does
}

// Config holds every setting of a Server. Begin with DefaultConfig.
// NEARCACHE CONFIG SET changes some of them in the running Server, and not in the Config.
type Config struct {
	// Addr is the host:port that clients connect to. Port 0 takes a free one.
	Addr string
	// UnixSocket is a path on which clients are served too. Empty means none.
	UnixSocket string
	// HTTPAddr is the host:port for HTTP reads, metrics and the status page. Empty means none.
	HTTPAddr string
	// TLS, if set, is required of clients on Addr and HTTPAddr.
	TLS *tls.Config

	// RedisAddr is a Redis or any node of a Cluster: host:port, or the path of a Unix socket.
	// It is not used with Sentinels, Shards or ConsulShards.
	RedisAddr string
	// RedisSeeds are the host:port of further nodes of the Cluster, which are asked while RedisAddr is away.
	RedisSeeds []string
	// RedisUser and RedisPassword serve the proxy's own needs on every node. No client gets their rights.
	RedisUser, RedisPassword string
	// RedisTLS, if set, is used towards every node and Sentinel. An empty ServerName means the host dialled;
	// a node that a Cluster announces by IP address may also have the name in RedisAddr or RedisSeeds.
	RedisTLS *tls.Config
	// RedisTimeout is how long Redis may be silent before a command fails.
	// Commands that are meant to block or to run long have no limit.
	RedisTimeout time.Duration
	// PoolSize is the number of lanes for reads, and again for writes, per node and identity.
	PoolSize int
	// ReadFrom is "primary" or "replicas". Empty means "primary".
	ReadFrom string
	// Replicas are the host:port of the replicas to read from. Empty means those that Redis announces.
	Replicas []string

	// Sentinels are the host:port of the Sentinels that watch SentinelMaster.
	Sentinels      []string
	SentinelMaster string
	// SentinelUser and SentinelPassword log in to the Sentinels, if they ask for it.
	SentinelUser, SentinelPassword string

	// Shards are the servers of a ring.
	Shards []Shard
	// HashTag is the pair of characters that enclose the hashed part of a key on a ring. Empty means none.
	HashTag string

	// ConsulAddr is the Consul agent with which the proxy registers. Empty means none.
	ConsulAddr string
	// ConsulShards is the Consul service whose healthy instances make up the ring.
	ConsulShards string

	// Caching is a value of --caching, such as "off". Empty means "on".
	Caching string
	// Size is the most keys that are cached; past it the least recently used goes. 0 turns the cache off.
	Size int
	// MaxMemory is the most bytes that the cache holds; past it the least recently used key goes.
	MaxMemory int64
	// TTL is the life of an entry, counted from its fill. 0 means no expiry.
	TTL time.Duration
	// Consistency is Tracked, Strict or TTL.
	Consistency Consistency
	// CacheRules are values of --cache-rule, such as "board:* consistency=ttl ttl=200ms". The first match wins.
	CacheRules []string
	// ServeStale is how long entries that were right are served while Redis cannot be reached. 0 means never.
	ServeStale time.Duration
	// Lease is how long hits go on while Redis is silent.
	Lease time.Duration
	// TrackingBudget is the most bytes that tracking may take in one Redis node, for all proxies
	// together. 0 means 2% of the node's maxmemory, or 32 MB if it has none.
	TrackingBudget int64
	// CacheInclude and CacheExclude are Redis glob patterns. A key is cached if it matches no
	// exclusion, and either matches an inclusion or there is none.
	CacheInclude, CacheExclude []string
	// CacheCommands names further reads to cache. The reply to each must depend only on the keys that it declares.
	CacheCommands []string
	// ScriptsDeclareKeys says that scripts write only the keys that they declare.
	ScriptsDeclareKeys bool

	// MaxClients is the most clients served at once; one more gets an error and is closed.
	MaxClients int
	// ClientBufferLimit is the most bytes of replies kept for a client that has stopped reading.
	ClientBufferLimit int64
	// MaxMemoryClients is the most bytes of unread replies kept for all clients together; past it the
	// client with the most is dropped. 0 means 256 MB, or ClientBufferLimit if that is more, or as much as
	// the container's memory limit leaves beside MaxMemory if that is less.
	MaxMemoryClients int64
	// IdleTimeout closes clients that send nothing for so long, unless they are subscribed or blocked.
	// 0 means never.
	IdleTimeout time.Duration

	// Debug serves pprof on HTTPAddr.
	Debug bool
	// Version is reported by INFO, the metrics and the status page.
	Version string
	// Logger gets the logs. Nil means slog.Default.
	Logger *slog.Logger

	// Process is for the nearcache command alone. Leave it nil.
	Process *process.Hooks
}

// DefaultConfig returns the settings that the nearcache command starts from.
func DefaultConfig() Config {
	return Config{
		Addr:              "127.0.0.1:6380",
		RedisAddr:         "127.0.0.1:6379",
		RedisTimeout:      5 * time.Second,
		PoolSize:          1,
		HashTag:           "{}",
		Size:              100_000,
		MaxMemory:         256 << 20,
		TTL:               time.Minute,
		Consistency:       Tracked,
		Lease:             2 * time.Second,
		MaxClients:        10_000,
		ClientBufferLimit: 256 << 20,
		Version:           "dev",
	}
}

// complete replaces each zero value that stands for a default.
func (c *Config) complete() {
	if c.Logger == nil {
		c.Logger = slog.Default()
	}
	if c.MaxMemoryClients == 0 {
		c.MaxMemoryClients = memory.ForClients(c.MaxMemory, c.ClientBufferLimit, memory.ContainerLimit())
	}
	if c.Process == nil {
		c.Process = new(process.Hooks)
	}
}

// validate reports every setting that a Server cannot run with.
func (c *Config) validate() error {
	var errs []error
	require := func(ok bool, field, rule string) {
		if !ok {
			errs = append(errs, fmt.Errorf("proxy.Config.%s: %s", field, rule))
		}
	}
	topologies := 0
	for _, chosen := range []bool{len(c.Sentinels) > 0, len(c.Shards) > 0, c.ConsulShards != ""} {
		if chosen {
			topologies++
		}
	}
	require(c.Addr != "", "Addr", "must be a host:port")
	require(topologies > 0 || c.RedisAddr != "", "RedisAddr", "must be a host:port or the path of a socket")
	require(topologies <= 1, "Shards", "only one of Sentinels, Shards and ConsulShards can be set")
	require((len(c.Sentinels) > 0) == (c.SentinelMaster != ""), "SentinelMaster", "goes together with Sentinels")
	require(c.ConsulShards == "" || c.ConsulAddr != "", "ConsulShards", "needs ConsulAddr")
	require(len(c.HashTag) == 0 || len(c.HashTag) == 2, "HashTag", "must be two characters or empty")
	require(c.RedisTimeout > 0, "RedisTimeout", "must be above 0")
	require(c.PoolSize > 0, "PoolSize", "must be above 0")
	require(c.Size >= 0, "Size", "must not be negative")
	require(c.MaxMemory > 0, "MaxMemory", "must be above 0")
	require(c.ServeStale >= 0, "ServeStale", "must not be negative")
	require(c.TTL >= 0, "TTL", "must not be negative")
	require(c.Consistency == Tracked || c.Consistency == Strict || c.Consistency == TTL,
		"Consistency", "must be Tracked, Strict or TTL")
	require(c.Lease >= 10*time.Millisecond, "Lease", "must be at least 10ms")
	require(c.TrackingBudget >= 0, "TrackingBudget", "must not be negative")
	require(c.MaxClients > 0, "MaxClients", "must be above 0")
	require(c.ClientBufferLimit > 0, "ClientBufferLimit", "must be above 0")
	require(c.MaxMemoryClients >= 0, "MaxMemoryClients", "must not be negative")
	require(c.IdleTimeout >= 0, "IdleTimeout", "must not be negative")
	return errors.Join(errs...)
}
