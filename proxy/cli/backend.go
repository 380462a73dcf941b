package cli

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

const defaultRedisPort = 6379

// chooseBackend settles what stands behind the proxy. Of the ways to name it the highest in rank
// wins, so that --embedded works in a shell that has a REDIS_URL.
func (s *setup) chooseBackend() error {
	c := &s.proxy
	redis, redisSource, err := s.mergeSeeds()
	if err != nil {
		return err
	}
	hasLogin := redis.User != "" || redis.Password != "" || redis.TLS

	type choice struct {
		source
		drop func()
	}
	var choices []choice
	offer := func(isSet bool, from source, drop func()) {
		if isSet {
			choices = append(choices, choice{from, drop})
		}
	}
	offer(s.Embedded, s.sources["embedded"], func() { s.Embedded = false })
	offer(len(c.Sentinels) > 0, s.sources["sentinel"], func() { c.Sentinels, c.SentinelMaster = nil, "" })
	offer(len(c.Shards) > 0, s.sources["shard"], func() { c.Shards = nil })
	offer(c.ConsulShards != "", s.sources["consul-shards"], func() { c.ConsulShards = "" })
	// Beside Sentinels or a ring, a URL is no rival: it gives the login and TLS for all their nodes.
	offer(!hasLogin || s.Embedded || len(choices) == 0, redisSource, func() { redis = value.Redis{} })

	slices.SortStableFunc(choices, func(a, b choice) int { return cmp.Compare(b.rank, a.rank) })
	for _, loser := range choices[1:] {
		if loser.rank == choices[0].rank {
			return fmt.Errorf("%s and %s: each says where Redis is; keep one", choices[0].name, loser.name)
		}
		if loser.rank >= byOwnVariable || loser.rank == byFile {
			s.warn("%s is not used, because %s says where Redis is", loser.name, choices[0].name)
		}
		loser.drop()
	}
	if redis.Host != "" && !s.Embedded && !s.dialsRedisAddr() {
		s.warn("%s gives only the login and TLS, because %s says where Redis is", redisSource.name, choices[0].name)
	}
	if !s.dialsRedisAddr() {
		c.RedisSeeds = nil
	}

	c.RedisUser, c.RedisPassword = redis.User, redis.Password
	if redis.LoneWord && s.RedisPasswordFile != "" {
		c.RedisUser, c.RedisPassword = redis.Password, ""
	}
	if c.RedisPassword != "" && s.sources["redis"].rank > s.sources["redis-password-file"].rank {
		s.RedisPasswordFile = ""
	}
	if c.SentinelPassword != "" && s.sources["sentinel-password"].rank > s.sources["sentinel-password-file"].rank {
		s.SentinelPasswordFile = ""
	}
	if redis.TLS || s.RedisTLS != (settings.TLSFiles{}) || s.RedisTLSServerName != "" {
		onSocket := func(shard proxy.Shard) bool { return strings.HasPrefix(shard.Addr, "/") }
		if s.Embedded || redis.Socket != "" && s.dialsRedisAddr() || slices.ContainsFunc(c.Shards, onSocket) {
			return errors.New("--redis-tls-ca, --redis-tls-cert, --redis-tls-server-name: this Redis is on a Unix socket, which has no TLS; leave them out")
		}
		c.RedisTLS = new(tls.Config) // loadFiles fills it
	}
	return nil
}

func (s *setup) dialsRedisAddr() bool {
	return !s.Embedded && len(s.proxy.Sentinels) == 0 && len(s.proxy.Shards) == 0 && s.proxy.ConsulShards == ""
}

// mergeSeeds sets RedisAddr to the last address of --redis, which is the one that counts if there is no
// Cluster, and RedisSeeds to the others. It returns the last with the login and TLS that any of them has.
func (s *setup) mergeSeeds() (redis value.Redis, from source, err error) {
	var addrs []string
	for _, given := range s.Redis {
		earlier := redis
		redis, from, err = s.mergeRedis(given)
		if err != nil {
			return redis, from, err
		}
		if redis.User+redis.Password == "" {
			redis.User, redis.Password, redis.LoneWord = earlier.User, earlier.Password, earlier.LoneWord
		} else if earlier.User+earlier.Password != "" && (earlier.User != redis.User || earlier.Password != redis.Password) {
			return redis, from, fmt.Errorf("%s: the addresses have different logins, but all nodes of a Cluster take one; write it once", from.name)
		}
		redis.TLS = redis.TLS || earlier.TLS
		addr := cmp.Or(redis.Socket, value.Join(cmp.Or(redis.Host, value.Loopback), cmp.Or(redis.Port, defaultRedisPort)))
		addrs = append(slices.DeleteFunc(addrs, func(other string) bool { return other == addr }), addr)
	}
	last := len(addrs) - 1
	s.proxy.RedisAddr = addrs[last]
	if last > 0 {
		s.proxy.RedisSeeds = addrs[:last]
	}
	return redis, from, nil
}

// mergeRedis joins one address of --redis, --redis-host and --redis-port, and returns the highest of their sources.
// A host or port replaces that of the URL if it ranks higher, and fills a gap if it ranks the same.
func (s *setup) mergeRedis(redis value.Redis) (value.Redis, source, error) {
	urlSource := s.sources["redis"]
	best := urlSource
	parts := []struct {
		value.Redis
		source
	}{{s.RedisPort, s.sources["redis-port"]}, {s.RedisHost, s.sources["redis-host"]}}
	if parts[0].rank > parts[1].rank {
		slices.Reverse(parts)
	}
	for _, part := range parts {
		switch {
		case part.rank > urlSource.rank:
			redis.Host, redis.Port, redis.Socket = cmp.Or(part.Host, redis.Host), cmp.Or(part.Port, redis.Port), ""
			best = part.source
		case part.rank == urlSource.rank:
			redis.Host, redis.Port = cmp.Or(redis.Host, part.Host), cmp.Or(redis.Port, part.Port)
			agree := redis.Socket == "" && cmp.Or(part.Host, redis.Host) == redis.Host && cmp.Or(part.Port, redis.Port) == redis.Port
			if !agree && (part.rank == byFlag || part.rank == byFile) {
				return value.Redis{}, source{}, fmt.Errorf("--redis and %s: they disagree; keep one, as in --redis host:6379", part.name)
			}
		}
	}
	return redis, best, nil
}

// checkLoop refuses a proxy that would be its own Redis, as with --port 6379 and no --redis.
func (s *setup) checkLoop() error {
	const refusal = "%s %s: that is nearcache's own address; name the real Redis, or choose another --port"
	for _, addr := range append([]string{s.proxy.RedisAddr}, s.proxy.RedisSeeds...) {
		if s.dialsRedisAddr() && s.isOwn(addr) {
			return fmt.Errorf(refusal, "--redis", addr)
		}
	}
	for _, shard := range s.proxy.Shards {
		if s.isOwn(shard.Addr) {
			return fmt.Errorf(refusal, "--shard", shard.Addr)
		}
	}
	return nil
}

func (s *setup) isOwn(addr string) bool {
	host, port, err := value.HostPort(addr)
	if err != nil || port != s.Port {
		return false
	}
	resolve := func(host string) string {
		if strings.EqualFold(host, "localhost") {
			return value.Loopback
		}
		return host
	}
	bind, _ := netip.ParseAddr(s.Bind)
	target, _ := netip.ParseAddr(resolve(host))
	if reachesUs := resolve(host) == resolve(s.Bind) || bind.IsUnspecified() && target.IsLoopback(); !reachesUs {
		return false
	}
	// If a Redis does have the port, it is more useful to hear that the port is taken.
	probe, err := net.Listen("tcp", s.proxy.Addr)
	if err == nil {
		probe.Close()
	}
	return err == nil
}
