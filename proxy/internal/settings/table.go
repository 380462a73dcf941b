package settings

import "github.com/nearcache/nearcache/proxy/internal/value"

// A Group is the settings under one title of --help.
type Group struct {
	Title    string
	Settings []Setting
}

const (
	durationExample = "5m, or 300 for seconds"
	sizeExample     = "256mb or 1GiB"
	redisExample    = "host:6379, redis://user:password@host:6379 or unix:///run/redis.sock"
)

// Groups is the table: every setting, bound to the fields of s, in the order of --help.
func (s *Snapshot) Groups() []Group {
	return []Group{
		{"Clients", []Setting{
			{Name: "port", Short: "p", Variable: "PROXY_PORT", Arg: "PORT", Initial: "6380", traits: OwnPort,
				Help: "port for Redis clients; 0 takes a free one", example: "6380", field: into(&s.Port, value.Port)},
			{Name: "bind", Arg: "HOST", Initial: "127.0.0.1",
				Help: "address to listen on; 0.0.0.0 for all", example: "one address without a port, such as 0.0.0.0 or ::1", field: into(&s.Bind, parseBind)},
			{Name: "unix-socket", Arg: "PATH", Help: "serve clients on this socket too", field: text(&s.UnixSocket)},
			{Name: "unix-socket-perm", Arg: "MODE", Initial: "0",
				Help: "permissions of --unix-socket; 0 leaves them to the umask", example: "'660' for owner and group, or '666' for all", field: into(&s.UnixSocketPerm, value.SocketMode)},
			{Name: "http-port", Arg: "PORT", Initial: "0", traits: OwnPort,
				Help: "port for HTTP reads, metrics and the status page; 0 is off", example: "8080", field: into(&s.HTTPPort, value.Port)},
			{Name: "max-clients", Short: "C", Alias: "concurrency", Arg: "N", Initial: "10000", traits: Changes,
				Help: "most clients at once; one more gets an error", example: "10000", field: into(&s.MaxClients, positive(value.Count))},
			{Name: "client-buffer-limit", Arg: "SIZE", Initial: "256mb",
				Help: "drop a client that leaves this much unread", example: sizeExample, field: into(&s.ClientBufferLimit, positive(value.Bytes))},
			{Name: "max-memory-clients", Arg: "SIZE", Initial: "0",
				Help:    "most unread replies for all clients together; past it the largest is dropped; 0 is 256mb, or less in a small container",
				example: sizeExample, field: into(&s.MaxMemoryClients, value.Bytes)},
			{Name: "idle-timeout", Arg: "TIME", Initial: "0", traits: Changes,
				Help: "close clients silent for this long, unless subscribed or blocked; 0 is never", example: durationExample, field: into(&s.IdleTimeout, value.Duration)},
			{Name: "tls-cert", Arg: "FILE", Help: "demand TLS of clients, with this certificate", field: text(&s.ClientTLS.Cert)},
			{Name: "tls-key", Arg: "FILE", Help: "key of --tls-cert", field: text(&s.ClientTLS.Key)},
			{Name: "tls-ca", Arg: "FILE", Help: "demand client certificates signed by this CA", field: text(&s.ClientTLS.CA)},
		}},
		{"Redis", []Setting{
			{Name: "redis", Variable: "REDIS_URL", Arg: "ADDRESS", Initial: "127.0.0.1:6379", traits: mayHoldSecret, split: value.RedisURLs,
				Help: "a Redis, or nodes of a Cluster: host:port, redis://user:password@host:port, rediss:// or unix://", example: redisExample, field: onto(&s.Redis, parseRedis)},
			{Name: "redis-host", Variable: "REDIS_HOST", Arg: "HOST",
				Help: "the host of --redis alone", example: "redis.internal or 10.0.0.5", field: into(&s.RedisHost, parseRedisHost)},
			{Name: "redis-port", Variable: "REDIS_PORT", Arg: "PORT",
				Help: "the port of --redis alone", example: "6379", field: into(&s.RedisPort, parseRedisPort)},
			{Name: "embedded", Help: "run a private redis-server that keeps nothing on disk", field: into(&s.Embedded, value.Bool)},
			{Name: "redis-password-file", Arg: "FILE", Help: "holds the proxy's own password for Redis", field: text(&s.RedisPasswordFile)},
			{Name: "redis-timeout", Arg: "TIME", Initial: "5s", traits: brief,
				Help: "fail a command when Redis is silent for this long, unless it is meant to block", example: "5s or 500ms", field: into(&s.RedisTimeout, positive(value.Duration))},
			{Name: "pool-size", Short: "w", Alias: "workers", Arg: "N", Initial: "1",
				Help: "shared connections for reads, and again for writes, per node and identity", example: "2", field: into(&s.PoolSize, positive(value.Count))},
			{Name: "read-from", Arg: "NODES", Initial: "primary", traits: Changes,
				Help: "who serves the reads that miss the cache: primary, or replicas where they are recent enough", example: "primary or replicas", field: into(&s.ReadFrom, parseReadFrom)},
			{Name: "replica", Arg: "ADDRESS", traits: Changes, split: value.Addresses,
				Help: "host:port of a replica for --read-from, in place of those that Redis announces", example: "10.0.0.6:6379", field: onto(&s.Replicas, parseReplica)},
			{Name: "redis-tls-ca", Arg: "FILE", Help: "use TLS to Redis, and verify it against this CA", field: text(&s.RedisTLS.CA)},
			{Name: "redis-tls-cert", Arg: "FILE", Help: "use TLS to Redis, and show it this certificate", field: text(&s.RedisTLS.Cert)},
			{Name: "redis-tls-key", Arg: "FILE", Help: "key of --redis-tls-cert", field: text(&s.RedisTLS.Key)},
			{Name: "redis-tls-server-name", Arg: "HOST",
				Help: "use TLS to Redis, and expect this name in every certificate", example: "a name without a port, such as redis.internal", field: into(&s.RedisTLSServerName, parseServerName)},
		}},
		{"Cache", []Setting{
			{Name: "caching", Arg: "MODE", Initial: "on", traits: Changes,
				Help:    "on; shadow, to count the hits but have Redis answer them; or off, to forward every read and track nothing new",
				example: "on, shadow or off", field: into(&s.Caching, parseCaching)},
			{Name: "verify-rate", Arg: "SHARE", Initial: "0.001", traits: Changes,
				Help: "compare this share of the hits with Redis, at most 100 a second; 0 is off", example: "0.001 or 0.1%", field: into(&s.VerifyRate, value.Share)},
			{Name: "size", Short: "c", Alias: "cache-capacity", Variable: "CACHE_SIZE", Arg: "N", Initial: "100000", traits: Changes,
				Help: "most keys cached; 0 turns the cache off", example: "a number of keys, such as 100_000 (--max-memory limits bytes)", field: into(&s.Size, value.Count)},
			{Name: "max-memory", Arg: "SIZE", Initial: "256mb", traits: Changes,
				Help: "most bytes cached", example: sizeExample, field: into(&s.MaxMemory, positive(value.Bytes))},
			{Name: "ttl", Short: "k", Alias: "key-expiry", Variable: "GLOBAL_EXPIRY", Arg: "TIME", Initial: "60s", traits: Changes,
				Help: "life of an entry, from its fill; 0 is no expiry", example: durationExample, field: into(&s.TTL, value.Duration)},
			{Name: "consistency", Arg: "MODE", Initial: "tracked", traits: Changes,
				Help:    "when a write made elsewhere is seen: tracked (once Redis reports it), strict (at once) or ttl (at expiry)",
				example: "tracked, strict or ttl", field: into(&s.Consistency, parseConsistency)},
			{Name: "lease", Arg: "TIME", Initial: "2s", traits: brief,
				Help: "serve no hits once Redis has been silent for this long", example: "2s or 500ms", field: into(&s.Lease, parseLease)},
			{Name: "serve-stale", Arg: "TIME", Initial: "0", traits: Changes,
				Help: "while Redis cannot be reached, serve the entries that were right for this long; 0 is never", example: durationExample, field: into(&s.ServeStale, value.Duration)},
			{Name: "cache-rule", Arg: "RULE", traits: Changes, split: splitRules,
				Help:    "'GLOB name=value ...' sets consistency, ttl or serve-stale for the keys that match; the first match wins",
				example: "'board:* consistency=ttl ttl=200ms'", field: onto(&s.Rules, parseRule)},
			{Name: "tracking-budget", Arg: "SIZE", Initial: "0", traits: Changes,
				Help:    "most memory that tracking may take in a Redis node, for all proxies together; 0 is 2% of its maxmemory, or 32mb if it has none",
				example: sizeExample, field: into(&s.TrackingBudget, value.Bytes)},
			{Name: "cache-include", Arg: "GLOB", traits: Changes, split: value.List, Help: "cache only keys that match", field: onto(&s.Include, parseText)},
			{Name: "cache-exclude", Arg: "GLOB", traits: Changes, split: value.List, Help: "never cache keys that match", field: onto(&s.Exclude, parseText)},
			{Name: "cache-commands", Arg: "NAME", split: value.List,
				Help: "cache these reads too; you vouch that a reply depends only on the declared keys", field: onto(&s.CacheCommands, parseText)},
			{Name: "scripts-declare-keys", Help: "vouch that scripts write only the keys that they declare, so that hits on others go on",
				field: into(&s.ScriptsDeclareKeys, value.Bool)},
		}},
		{"Sentinel, ring and Consul", []Setting{
			{Name: "sentinel", Arg: "ADDRESS", split: value.Addresses,
				Help: "host:port of a Sentinel", example: "10.0.0.5:26379", field: onto(&s.Sentinels, parseSentinel)},
			{Name: "sentinel-master", Arg: "NAME", Help: "the Sentinels' name for the primary", field: text(&s.SentinelMaster)},
			{Name: "sentinel-user", Arg: "NAME", Help: "user for the Sentinels", field: text(&s.SentinelUser)},
			{Name: "sentinel-password", Arg: "TEXT", traits: Secret, Help: "password for the Sentinels", field: text(&s.SentinelPassword)},
			{Name: "sentinel-password-file", Arg: "FILE", Help: "holds the password for the Sentinels", field: text(&s.SentinelPasswordFile)},
			{Name: "shard", Arg: "SERVER", split: value.Servers,
				Help: "a server of a ring: 'host:port[:weight][ name]', or a socket for host:port", example: "10.0.0.5:6379 or '10.0.0.5:6379:2 alpha'", field: s.shardsField()},
			{Name: "hash-tag", Arg: "PAIR", Initial: "{}", traits: EmptyIsValue,
				Help: "encloses the hashed part of a key on a ring; empty for none", example: "'{}', or '' for none", field: into(&s.HashTag, parseHashTag)},
			{Name: "consul", Arg: "ADDRESS", Help: "host:port of a Consul agent to register with", example: "127.0.0.1:8500", field: into(&s.Consul, parseConsul)},
			{Name: "consul-shards", Arg: "SERVICE", Help: "take the ring from this service's healthy instances", field: text(&s.ConsulShards)},
		}},
		{"Process", []Setting{
			{Name: "config", Arg: "FILE", Help: "read settings from this file, with lines as in redis.conf: name value", field: text(&s.ConfigFile)},
			{Name: "shutdown-timeout", Arg: "TIME", Initial: "5s", traits: brief,
				Help: "exit within this time of SIGTERM or SIGINT", example: "5s or 500ms", field: into(&s.ShutdownTimeout, value.Duration)},
			{Name: "upgrade-timeout", Arg: "TIME", Initial: "5m",
				Help: "after SIGUSR2, the old process serves its clients for at most this long", example: durationExample, field: into(&s.UpgradeTimeout, value.Duration)},
			{Name: "daemonize", Short: "d", Help: "go to the background once the port is served", field: into(&s.Daemonize, value.Bool)},
			{Name: "pid", Arg: "FILE", Help: "keep the process id in this file", field: text(&s.PIDFile)},
			{Name: "log-file", Arg: "FILE", Help: "append the log to this file instead of standard error", field: text(&s.LogFile)},
			{Name: "log-level", Arg: "LEVEL", Initial: "info", traits: Changes,
				Help: "debug, info, warn or error", example: "debug, info, warn or error", field: into(&s.LogLevel, parseLogLevel)},
			{Name: "debug", Help: "log more, and serve pprof on --http-port", field: into(&s.Debug, value.Bool)},
			{Name: "health-check", traits: Action,
				Help: "exit 0 if the instance with these settings is ready, else 1", field: into(&s.HealthCheck, value.Bool)},
			{Name: "version", Short: "v", traits: Action, Help: "print the version", field: into(&s.Version, value.Bool)},
			{Name: "help", Short: "h", traits: Action, Help: "print this help", field: into(&s.Help, value.Bool)},
		}},
	}
}
