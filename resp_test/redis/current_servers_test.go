package redis_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestWaitNeverClaimsMoreThanIsTrueForAUserWithoutChannels(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	for name, start := range map[string]func(t *testing.T) (primary, replica *testkit.Redis){
		"single": func(t *testing.T) (_, _ *testkit.Redis) {
			primary := testkit.StartRedis(t)
			return primary, testkit.StartReplica(t, primary)
		},
		"cluster": func(t *testing.T) (_, _ *testkit.Redis) {
			cluster := testkit.StartCluster(t, 1)
			return cluster.Nodes[0], cluster.AddReplica(cluster.Nodes[0])
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary, replica := start(t)
			primary.Do("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all", "-publish")
			s := &scene.Scene{T: t, Proxy: testkit.StartProxy(t, primary.Addr)}
			waits := [][]string{{"WAIT", "1"}}
			if !testkit.Lacks(t, "WAITAOF 0 0 1") {
				waits = append(waits, []string{"WAITAOF", "0", "1"})
				replica.Do("CONFIG", "SET", "appendonly", "yes", "appendfsync", "always")
			}
			for _, wait := range waits {
				replicas := func(c *testkit.Client, timeout string) string {
					reply := c.Do(append(slices.Clone(wait), timeout)...)
					require.False(t, reply.IsError(), reply)
					return string(reply[len(reply)-len("1\r\n")])
				}
				c := s.DialWith("AUTH", "app", "secret")
				c.OK("SET", "k", "first")
				require.Equal(t, "1", replicas(c, "0"), wait)

				replica.Freeze()
				c = s.DialWith("AUTH", "app", "secret")
				c.OK("SET", "k", "second")
				assert.Equal(t, "0", replicas(c, "50"), wait)
				assert.Equal(t, "0", replicas(c, "50"), "%s, again", wait)
				replica.Thaw()
				assert.Equal(t, "1", replicas(c, "0"), wait)
			}
		})
	}
}

func TestNoEntryOutlivesAFieldThatItShows(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "HPEXPIRE h 1 FIELDS 1 f")
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("DEBUG", "SET-ACTIVE-EXPIRE", "0")
		long := strings.Repeat("v", 100) // which makes a hash a table
		for _, value := range []string{"v", long} {
			s.Direct.Do("HSET", "lasting"+value, "code", value)
			s.Warm(s.Client, "HGET", "lasting"+value, "code")
			s.Warm(s.Client, "HGETALL", "lasting"+value)
		}

		var reads []string
		for _, value := range []string{"v", long} {
			reads = append(reads, hitUntilExpiry(s, "name "+value,
				"HGET %s code", "HMGET %s name code", "HEXISTS %s code", "HGETALL %s", "HKEYS %s", "HVALS %s")...)
		}
		got := s.Client.Pipeline(reads...)
		assert.Equal(t, s.Direct.Pipeline(reads...), got)
	})
}

func TestWithoutTrackingNoEntryOutlivesAHashWhoseLastFieldExpires(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "HPEXPIRE h 1 FIELDS 1 f")
	s := scene.New(t, "--consistency", "ttl")
	reads := hitUntilExpiry(s, "", "EXISTS %s", "TYPE %s", "HLEN %s", "PEXPIRETIME %s")
	scene.UntilReply(t, s.Direct, testkit.Int(0), "DBSIZE")
	assert.Equal(t, s.Direct.Pipeline(reads...), s.Client.Pipeline(reads...))
}

// hitUntilExpiry gives each read a hash of its own, since one read would have Redis report the expiry. Each has
// some lasting fields, and the field "code". It returns the reads once all have hit, and that field has expired.
func hitUntilExpiry(s *scene.Scene, lasting string, patterns ...string) (reads []string) {
	s.T.Helper()
	var expiry time.Time
	life := 200 * time.Millisecond
	// A slow machine must get through this within one life, so it takes few round trips, and sets the next life.
	testkit.Eventually(s.T, "the reads hit before the field expires", func() bool {
		start := time.Now()
		expiry, reads = start.Add(life), nil
		var writes []string
		for i, pattern := range patterns {
			key := fmt.Sprintf("h:%d:%d", expiry.UnixNano(), i)
			writes = append(writes, "HSET "+key+" code secret "+lasting, fmt.Sprintf("HPEXPIREAT %s %d FIELDS 1 code", key, expiry.UnixMilli()))
			reads = append(reads, fmt.Sprintf(pattern, key))
		}
		s.Direct.Pipeline(writes...)
		s.Client.Pipeline(reads...)
		before := s.Client.ProxyInfo().Int(s.T, "hits")
		s.Client.Pipeline(reads...)
		inTime := time.Now().Before(expiry)
		life = max(life, 2*time.Since(start))
		return inTime && s.Client.ProxyInfo().Int(s.T, "hits") == before+len(reads)
	})
	scene.SleepPast(expiry)
	return reads
}

func TestNoTouchKeepsAClientsReadsFromTouchingKeys(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT NO-TOUCH ON")
	s := scene.New(t, "--cache-exclude", "*")
	s.Direct.OK("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu", "lfu-log-factor", "0", "lfu-decay-time", "0")
	s.Direct.OK("SET", "k", "v")
	touches := func(c *testkit.Client) bool {
		before := s.Direct.Do("OBJECT", "FREQ", "k")
		c.Pipeline("GET k", "GET k")
		c.Pipeline("WATCH other", "GET k", "UNWATCH")
		return s.Direct.Do("OBJECT", "FREQ", "k") != before
	}
	c := s.DialWith("CLIENT", "NO-TOUCH", "ON")
	assert.False(t, touches(c))
	assert.True(t, touches(s.Client))
	c.OK("CLIENT", "NO-TOUCH", "OFF")
	assert.True(t, touches(c))
}

func TestANoTouchClientGetsHitsWhenItsKeysAreWatchedByPrefix(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT NO-TOUCH ON")
	s := scene.New(t, "--tracking-budget", "1")
	s.Direct.OK("SET", "k:1", "v")
	assert.Equal(t, testkit.Bulk("v"), s.Warm(s.DialWith("CLIENT", "NO-TOUCH", "ON"), "GET", "k:1"))
}

func TestCapaRedirectIsOneClientsOwn(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	testkit.Needs(t, "CLIENT CAPA redirect")
	replica := testkit.StartReplica(t, testkit.StartRedis(t))
	proxy := testkit.StartProxy(t, replica.Addr)
	requireSameReplies(t, replica.Addr, proxy.Addr, "GET k", "GET k", "CLIENT CAPA redirect", "GET k", "SET k v")
	requireSameReplies(t, replica.Addr, proxy.Addr, "GET k", "SET k v")
}

func TestAClientsLibraryShowsOnItsOwnLineOnly(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT SETINFO lib-name x")
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@read", "+@transaction")
	s.Client.OK("CLIENT", "SETINFO", "lib-name", "mine")
	assert.Equal(t, "mine", listed(s.Client.Do("CLIENT", "INFO"))[0]["lib-name"])
	assert.Empty(t, listed(s.Proxy.Dial().Do("CLIENT", "INFO"))[0]["lib-name"])
	assert.NotContains(t, s.Direct.Do("CLIENT", "LIST"), "mine")
	requireSameReplies(t, s.Redis.Addr, s.Proxy.Addr,
		"CLIENT SETINFO lib-ver 1.2", "CLIENT SETINFO other x", "AUTH app secret", "MULTI", "GET k", "EXEC")
}
