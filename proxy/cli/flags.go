package cli

import (
	"errors"
	"io/fs"
	"strconv"
	"time"

	"github.com/nearcache/nearcache/proxy"
	"github.com/nearcache/nearcache/proxy/cli/internal/certs"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

// settings is what the flags and variables ask for. No file has been read for it yet.
type settings struct {
	proxy proxy.Config

	bind           string
	port, httpPort int
	unixSocketPerm fs.FileMode
	clientTLS      certs.Files

	redis                []value.Redis
	redisHost, redisPort value.Redis
	embedded             bool
	redisTLS             certs.Files
	redisTLSServerName   string
	redisPasswordFile    string
	sentinelPasswordFile string

	shutdownTimeout  time.Duration
	upgradeTimeout   time.Duration
	daemonize        bool
	pidFile, logFile string

	help, version, healthCheck bool

	sources  map[string]source // by the name of the option; defaults have none
	warnings []string          // logged at start
}

// An option is one flag with its other names and its variables.
type option struct {
	name, short string
	alias       string // another long name
	variable    string // a variable without our prefix, which ranks below NEARCACHE_<FLAG>
	arg         string // what --help calls the value; empty for a switch
	initial     string // the default, read as if it had been typed
	help        string
	example     string // follows "write" in an error
	traits      trait
	split       func(string) []string // set if it takes a list; set is then called for each item
	set         func(string) error
}

type trait uint8

const (
	brief         trait = 1 << iota // is a time of which other programs take milliseconds
	secret                          // is taken as typed and never shown
	mayHoldSecret                   // is never shown
	emptyIsValue                    // an empty variable does not count as unset
	ownPort                         // the tcp://… that Kubernetes injects is not meant for it
	action                          // has no variable: NEARCACHE_VERSION is apt to mean something else
)

func (o *option) is(t trait) bool { return o.traits&t != 0 }

type group struct {
	title   string
	options []option
}

const (
	durationExample = "5m, or 300 for seconds"
	sizeExample     = "256mb or 1GiB"
	redisExample    = "host:6379, redis://user:password@host:6379 or unix:///run/redis.sock"
)

// groups lists every option, bound to the fields of s, in the order of --help.
func (s *settings) groups() []group {
	c := &s.proxy
	return []group{
		{"Clients", []option{
			{name: "port", short: "p", variable: "PROXY_PORT", arg: "PORT", initial: "6380", traits: ownPort,
				help: "port for Redis clients; 0 takes a free one", example: "6380", set: into(&s.port, value.Port)},
			{name: "bind", arg: "HOST", initial: "127.0.0.1",
				help: "address to listen on; 0.0.0.0 for all", example: "one address without a port, such as 0.0.0.0 or ::1", set: into(&s.bind, parseBind)},
			{name: "unix-socket", arg: "PATH", help: "serve clients on this socket too", set: text(&c.UnixSocket)},
			{name: "unix-socket-perm", arg: "MODE", initial: "0",
				help: "permissions of --unix-socket; 0 leaves them to the umask", example: "'660' for owner and group, or '666' for all", set: into(&s.unixSocketPerm, value.SocketMode)},
			{name: "http-port", arg: "PORT", initial: "0", traits: ownPort,
				help: "port for HTTP reads, metrics and the status page; 0 is off", example: "8080", set: into(&s.httpPort, value.Port)},
			{name: "max-clients", short: "C", alias: "concurrency", arg: "N", initial: "10000",
				help: "most clients at once; one more gets an error", example: "10000", set: into(&c.MaxClients, positive(value.Count))},
			{name: "client-buffer-limit", arg: "SIZE", initial: "256mb",
				help: "drop a client that leaves this much unread", example: sizeExample, set: into(&c.ClientBufferLimit, positive(value.Bytes))},
			{name: "max-memory-clients", arg: "SIZE", initial: "0",
				help:    "most unread replies for all clients together; past it the largest is dropped; 0 is 256mb, or less in a small container",
				example: sizeExample, set: into(&c.MaxMemoryClients, value.Bytes)},
			{name: "idle-timeout", arg: "TIME", initial: "0",
				help: "close clients silent for this long, unless subscribed or blocked; 0 is never", example: durationExample, set: into(&c.IdleTimeout, value.Duration)},
			{name: "tls-cert", arg: "FILE", help: "demand TLS of clients, with this certificate", set: text(&s.clientTLS.Cert)},
			{name: "tls-key", arg: "FILE", help: "key of --tls-cert", set: text(&s.clientTLS.Key)},
			{name: "tls-ca", arg: "FILE", help: "demand client certificates signed by this CA", set: text(&s.clientTLS.CA)},
		}},
		{"Redis", []option{
			{name: "redis", variable: "REDIS_URL", arg: "ADDRESS", initial: "127.0.0.1:6379", traits: mayHoldSecret, split: value.RedisURLs,
				help: "a Redis, or nodes of a Cluster: host:port, redis://user:password@host:port, rediss:// or unix://", example: redisExample, set: onto(&s.redis, parseRedis)},
			{name: "redis-host", variable: "REDIS_HOST", arg: "HOST",
				help: "the host of --redis alone", example: "redis.internal or 10.0.0.5", set: into(&s.redisHost, parseRedisHost)},
			{name: "redis-port", variable: "REDIS_PORT", arg: "PORT",
				help: "the port of --redis alone", example: "6379", set: into(&s.redisPort, parseRedisPort)},
			{name: "embedded", help: "run a private redis-server that keeps nothing on disk", set: into(&s.embedded, value.Bool)},
			{name: "redis-password-file", arg: "FILE", help: "holds the proxy's own password for Redis", set: text(&s.redisPasswordFile)},
			{name: "redis-timeout", arg: "TIME", initial: "5s", traits: brief,
				help: "fail a command when Redis is silent for this long, unless it is meant to block", example: "5s or 500ms", set: into(&c.RedisTimeout, positive(value.Duration))},
			{name: "pool-size", short: "w", alias: "workers", arg: "N", initial: strconv.Itoa(proxy.DefaultConfig().PoolSize),
				help: "shared connections for reads, and again for writes, per node and identity", example: "2", set: into(&c.PoolSize, positive(value.Count))},
			{name: "redis-tls-ca", arg: "FILE", help: "use TLS to Redis, and verify it against this CA", set: text(&s.redisTLS.CA)},
			{name: "redis-tls-cert", arg: "FILE", help: "use TLS to Redis, and show it this certificate", set: text(&s.redisTLS.Cert)},
			{name: "redis-tls-key", arg: "FILE", help: "key of --redis-tls-cert", set: text(&s.redisTLS.Key)},
			{name: "redis-tls-server-name", arg: "HOST",
				help: "use TLS to Redis, and expect this name in every certificate", example: "a name without a port, such as redis.internal", set: into(&s.redisTLSServerName, parseServerName)},
		}},
		{"Cache", []option{
			{name: "size", short: "c", alias: "cache-capacity", variable: "CACHE_SIZE", arg: "N", initial: "100000",
				help: "most keys cached; 0 turns the cache off", example: "a number of keys, such as 100_000 (--max-memory limits bytes)", set: into(&c.Size, value.Count)},
			{name: "max-memory", arg: "SIZE", initial: "256mb",
				help: "most bytes cached", example: sizeExample, set: into(&c.MaxMemory, positive(value.Bytes))},
			{name: "ttl", short: "k", alias: "key-expiry", variable: "GLOBAL_EXPIRY", arg: "TIME", initial: "60s",
				help: "life of an entry, from its fill; 0 is no expiry", example: durationExample, set: into(&c.TTL, value.Duration)},
			{name: "consistency", arg: "MODE", initial: "tracked",
				help:    "when a write made elsewhere is seen: tracked (once Redis reports it), strict (at once) or ttl (at expiry)",
				example: "tracked, strict or ttl", set: into(&c.Consistency, parseConsistency)},
			{name: "lease", arg: "TIME", initial: "2s", traits: brief,
				help: "serve no hits once Redis has been silent for this long", example: "2s or 500ms", set: into(&c.Lease, parseLease)},
			{name: "tracking-budget", arg: "SIZE", initial: "0",
				help:    "most memory that tracking may take in a Redis node, for all proxies together; 0 is 2% of its maxmemory, or 32mb if it has none",
				example: sizeExample, set: into(&c.TrackingBudget, value.Bytes)},
			{name: "cache-include", arg: "GLOB", split: value.List, help: "cache only keys that match", set: s.addPattern("cache-include", &c.CacheInclude)},
			{name: "cache-exclude", arg: "GLOB", split: value.List, help: "never cache keys that match", set: s.addPattern("cache-exclude", &c.CacheExclude)},
		}},
		{"Sentinel, ring and Consul", []option{
			{name: "sentinel", arg: "ADDRESS", split: value.Addresses,
				help: "host:port of a Sentinel", example: "10.0.0.5:26379", set: onto(&c.Sentinels, parseSentinel)},
			{name: "sentinel-master", arg: "NAME", help: "the Sentinels' name for the primary", set: text(&c.SentinelMaster)},
			{name: "sentinel-user", arg: "NAME", help: "user for the Sentinels", set: text(&c.SentinelUser)},
			{name: "sentinel-password", arg: "TEXT", traits: secret, help: "password for the Sentinels", set: text(&c.SentinelPassword)},
			{name: "sentinel-password-file", arg: "FILE", help: "holds the password for the Sentinels", set: text(&s.sentinelPasswordFile)},
			{name: "shard", arg: "SERVER", split: value.Servers,
				help: "a server of a ring: 'host:port[:weight][ name]'", example: "10.0.0.5:6379 or '10.0.0.5:6379:2 alpha'", set: s.addShard},
			{name: "hash-tag", arg: "PAIR", initial: "{}", traits: emptyIsValue,
				help: "encloses the hashed part of a key on a ring; empty for none", example: "'{}', or '' for none", set: into(&c.HashTag, parseHashTag)},
			{name: "consul", arg: "ADDRESS", help: "host:port of a Consul agent to register with", example: "127.0.0.1:8500", set: into(&c.ConsulAddr, parseConsul)},
			{name: "consul-shards", arg: "SERVICE", help: "take the ring from this service's healthy instances", set: text(&c.ConsulShards)},
		}},
		{"Process", []option{
			{name: "shutdown-timeout", arg: "TIME", initial: "5s", traits: brief,
				help: "exit within this time of SIGTERM or SIGINT", example: "5s or 500ms", set: into(&s.shutdownTimeout, value.Duration)},
			{name: "upgrade-timeout", arg: "TIME", initial: "5m",
				help: "after SIGUSR2, the old process serves its clients for at most this long", example: durationExample, set: into(&s.upgradeTimeout, value.Duration)},
			{name: "daemonize", short: "d", help: "go to the background once the port is served", set: into(&s.daemonize, value.Bool)},
			{name: "pid", arg: "FILE", help: "keep the process id in this file", set: text(&s.pidFile)},
			{name: "log-file", arg: "FILE", help: "append the log to this file instead of standard error", set: text(&s.logFile)},
			{name: "debug", help: "log more, and serve pprof on --http-port", set: into(&c.Debug, value.Bool)},
			{name: "health-check", traits: action,
				help: "exit 0 if the instance with these settings is ready, else 1", set: into(&s.healthCheck, value.Bool)},
			{name: "version", short: "v", traits: action, help: "print the version", set: into(&s.version, value.Bool)},
			{name: "help", short: "h", traits: action, help: "print this help", set: into(&s.help, value.Bool)},
		}},
	}
}

func into[T any](field *T, parse func(string) (T, error)) func(string) error {
	return func(s string) (err error) {
		*field, err = parse(s)
		return err
	}
}

func onto[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(s string) error {
		item, err := parse(s)
		*list = append(*list, item)
		return err
	}
}

func text(field *string) func(string) error { return into(field, parseText) }

func positive[T ~int | ~int64](parse func(string) (T, error)) func(string) (T, error) {
	return func(s string) (T, error) {
		n, err := parse(s)
		if err == nil && n == 0 {
			err = errors.New("must be above 0")
		}
		return n, err
	}
}
