package settings

import (
	"cmp"
	"errors"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/value"
)

// The values that belong to one setting. Those of a general kind are in package value.

const (
	defaultRedisPort    = 6379
	defaultSentinelPort = 26379
	defaultConsulPort   = 8500
)

func parseText(s string) (string, error) { return s, nil }

func parseBind(s string) (string, error) {
	if s == "*" {
		return "0.0.0.0", nil
	}
	return value.Host(s)
}

// parseRedis refuses an empty text, which is what an unset shell variable gives, lest it mean the local Redis.
func parseRedis(s string) (value.Redis, error) {
	if s == "" {
		return value.Redis{}, errors.New("is empty")
	}
	return value.RedisURL(s)
}

func parseServerName(s string) (string, error) {
	if s == "" {
		return "", nil
	}
	return value.Host(s)
}

func parseRedisHost(s string) (value.Redis, error) {
	host, port, err := value.HostPort(s)
	if err != nil || host == "" {
		return value.Redis{}, errors.New("not a host name or an IP address (a URL goes in --redis)")
	}
	return value.Redis{Host: host, Port: port}, nil
}

func parseRedisPort(s string) (value.Redis, error) {
	if value.IsServiceLink(s) {
		return value.RedisURL(s)
	}
	port, err := positive(value.Port)(s)
	return value.Redis{Port: port}, err
}

func parseConsistency(s string) (Consistency, error) {
	for _, mode := range []Consistency{Tracked, Strict, Expiry} {
		if strings.EqualFold(s, mode.String()) {
			return mode, nil
		}
	}
	return 0, errors.New("not a mode")
}

func parseReadFrom(s string) (ReadFrom, error) {
	switch strings.ToLower(s) {
	case "primary", "primaries", "master":
		return FromPrimary, nil
	case "replicas", "replica":
		return FromReplicas, nil
	}
	return 0, errors.New("not a kind of node")
}

// parseCaching takes the true and false that YAML makes of on and off.
func parseCaching(s string) (Caching, error) {
	on, err := value.Bool(s)
	switch {
	case strings.EqualFold(s, Shadow.String()):
		return Shadow, nil
	case err != nil:
		return 0, errors.New("not a mode")
	case on:
		return On, nil
	}
	return Off, nil
}

// parseLogLevel takes the words of redis.conf too.
func parseLogLevel(s string) (slog.Level, error) {
	switch strings.ToLower(s) {
	case "debug", "verbose":
		return slog.LevelDebug, nil
	case "info", "notice":
		return slog.LevelInfo, nil
	case "warn", "warning":
		return slog.LevelWarn, nil
	case "error":
		return slog.LevelError, nil
	}
	return 0, errors.New("not a level")
}

func parseLease(s string) (time.Duration, error) {
	d, err := value.Duration(s)
	if err == nil && d < 10*time.Millisecond {
		err = errors.New("must be at least 10ms")
	}
	return d, err
}

func parseHashTag(s string) (string, error) {
	if s != "" && (len(s) != 2 || s[0] > 127) {
		return "", errors.New("not two ASCII characters")
	}
	return s, nil
}

func parseAddress(s string, defaultPort int) (string, error) {
	host, port, err := value.HostPort(s)
	return value.Join(cmp.Or(host, value.Loopback), cmp.Or(port, defaultPort)), err
}

func parseReplica(s string) (string, error) { return parseAddress(s, defaultRedisPort) }

func parseSentinel(s string) (string, error) { return parseAddress(s, defaultSentinelPort) }

// parseConsul keeps a scheme, by which Consul's client chooses TLS.
func parseConsul(s string) (string, error) {
	if s == "" {
		return "", nil
	}
	for _, scheme := range []string{"http://", "https://"} {
		if rest, ok := strings.CutPrefix(strings.ToLower(s), scheme); ok {
			addr, err := parseAddress(strings.TrimSuffix(rest, "/"), defaultConsulPort)
			return scheme + addr, err
		}
	}
	return parseAddress(s, defaultConsulPort)
}

// ParseShard reads 'host:port[:weight][ name]' or '/socket[:weight][ name]'. It keeps the letter case, on which the places on the ring depend.
func ParseShard(s string) (Shard, error) {
	errForm := errors.New("not 'host:port[:weight][ name]'")
	fields := strings.Fields(s)
	onSocket := strings.HasPrefix(s, "/")
	switch {
	case len(fields) > 0 && !onSocket && strings.ContainsAny(fields[0], "/@"):
		return Shard{}, errors.New("a shard is not a URL or a relative path: the login and TLS for all shards go in --redis, as in rediss://user:password@")
	case len(fields) > 2 && strings.Contains(fields[1]+fields[2], ":"):
		return Shard{}, ErrShardsRunTogether
	case len(fields) == 0 || len(fields) > 2:
		return Shard{}, errForm
	}
	addr, shard := fields[0], Shard{Weight: 1}
	if len(fields) == 2 {
		shard.Name = fields[1]
		if strings.HasPrefix(shard.Name, `\#`) {
			shard.Name = shard.Name[1:]
		}
	}
	if colon := strings.LastIndexByte(addr, ':'); colon >= 0 {
		if _, _, err := net.SplitHostPort(addr[:colon]); err == nil || onSocket {
			shard.Weight, err = positive(value.Count)(addr[colon+1:])
			if err != nil {
				return Shard{}, errors.New("the weight is not a whole number above 0")
			}
			addr = addr[:colon]
		}
	}
	if onSocket {
		shard.Addr = addr
		return shard, nil
	}
	host, port, err := value.HostPort(addr)
	if err != nil {
		return Shard{}, err
	}
	if host == "" || port == 0 {
		return Shard{}, errForm
	}
	shard.Addr = value.Join(host, port)
	return shard, nil
}

// ErrShardsRunTogether is the fault in 'a:6379 b:6379'.
var ErrShardsRunTogether = errors.New("a space begins the shard's name, so separate servers with commas")

func (s *Snapshot) shardsField() field {
	return onto(&s.Shards, func(text string) (Shard, error) {
		shard, err := ParseShard(text)
		for _, other := range s.Shards {
			if err == nil && other.Name == shard.Name && (shard.Name != "" || other.Addr == shard.Addr) {
				err = errors.New("another shard has the same name, or the same address and no name")
			}
		}
		return shard, err
	})
}
