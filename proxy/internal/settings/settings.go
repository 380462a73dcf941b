// Package settings has the one table of settings that flags, variables, the file and NEARCACHE CONFIG
// share, and the snapshot of their values from which a running proxy reads.
package settings

import (
	"io/fs"
	"log/slog"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/value"
)

// Snapshot is the value of every setting; table.go says what each means. Once a Live holds it, it never changes.
type Snapshot struct {
	Changeable

	Bind                         string
	Port, HTTPPort               int
	UnixSocket                   string
	UnixSocketPerm               fs.FileMode
	ClientBufferLimit            int64
	MaxMemoryClients             int64
	ClientTLS, RedisTLS          TLSFiles
	Redis                        []value.Redis
	RedisHost, RedisPort         value.Redis
	Embedded                     bool
	RedisPasswordFile            string
	RedisTimeout, Lease          time.Duration
	PoolSize                     int
	RedisTLSServerName           string
	Sentinels                    []string
	SentinelMaster, SentinelUser string
	SentinelPassword             string
	SentinelPasswordFile         string
	Shards                       []Shard
	CacheCommands                []string
	ScriptsDeclareKeys           bool
	HashTag                      string
	Consul, ConsulShards         string

	ConfigFile, PIDFile, LogFile    string
	ShutdownTimeout, UpgradeTimeout time.Duration
	Daemonize, Debug                bool
	HealthCheck, Version, Help      bool
}

// Changeable is the part of a Snapshot in which the next one may differ.
type Changeable struct {
	Caching          Caching
	Consistency      Consistency
	TTL, ServeStale  time.Duration
	Rules            []Rule
	VerifyRate       float64
	Size             int
	MaxMemory        int64
	TrackingBudget   int64
	Include, Exclude []string
	ReadFrom         ReadFrom
	Replicas         []string
	MaxClients       int
	IdleTimeout      time.Duration
	LogLevel         slog.Level
}

// Caching says who answers a read that could be a hit.
type Caching uint8

// The values of --caching.
const (
	On     Caching = iota
	Shadow         // Redis does, and the hit is only counted
	Off            // Redis does, and nothing is filled
)

func (c Caching) String() string { return [...]string{"on", "shadow", "off"}[c] }

// Consistency says how soon a write that did not pass through this proxy is seen.
type Consistency uint8

// The values of --consistency.
const (
	Tracked Consistency = iota
	Strict
	Expiry // "ttl"
)

func (c Consistency) String() string { return [...]string{"tracked", "strict", "ttl"}[c] }

// ReadFrom says which nodes get the reads that the cache does not answer.
type ReadFrom uint8

// The values of --read-from.
const (
	FromPrimary ReadFrom = iota
	FromReplicas
)

func (r ReadFrom) String() string { return [...]string{"primary", "replicas"}[r] }

// TLSFiles are the paths of a certificate, its key, and the CA for the other side.
type TLSFiles struct{ Cert, Key, CA string }

// Shard is one server of a ring.
type Shard struct {
	Addr   string
	Weight int
	Name   string
}

// Defaults returns the snapshot in which nothing is set.
func Defaults() Snapshot {
	var s Snapshot
	for _, setting := range s.All() {
		if setting.Initial != "" {
			_, _ = setting.Take(setting.Initial, "") // a test shows that each is valid
		}
	}
	return s
}
