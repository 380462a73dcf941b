package harm_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// Redis's clock for LRU counts whole seconds, so this takes real time: cold writes turn its memory
// over about every 6 seconds, for 10. A busy machine slows the writes and the reads alike.
func TestRedisKeepsTheKeysThatClientsHit(t *testing.T) {
	t.Parallel()
	const hotKeys, steps, coldPerStep = 100, 100, 90
	value := strings.Repeat("x", 1000)
	var running []func()
	for _, policy := range []string{"allkeys-lru", "allkeys-lfu", "volatile-lru", "volatile-lfu"} {
		redis := testkit.StartRedis(t, "--maxmemory", "8mb", "--maxmemory-policy", policy)
		proxy := testkit.StartProxy(t, redis.Addr)
		c, direct := proxy.Dial(), redis.Dial()
		write := func(prefix string, count int) {
			lines := make([]string, count)
			for i := range lines {
				lines[i] = fmt.Sprintf("SET %s%d %s EX 1000", prefix, i, value)
			}
			direct.Pipeline(lines...)
		}
		write("hot:", hotKeys)
		step := 0
		running = append(running, func() {
			step++
			c.Pipeline(scene.GetEach("hot:", hotKeys)...)
			write(fmt.Sprint("cold:", step, ":"), coldPerStep)
			if step < steps {
				return
			}
			kept := 0
			for i := range hotKeys {
				if direct.Do("EXISTS", fmt.Sprint("hot:", i)) == testkit.Int(1) {
					kept++
				}
			}
			hits, evicted := proxy.Stat("hits"), redis.Info("stats").Int(t, "evicted_keys")
			t.Logf("%s: %d kept, %d evicted, %d hits", policy, kept, evicted, hits)
			assert.Greater(t, evicted, 10*hotKeys, policy)
			assert.GreaterOrEqual(t, kept, 98, policy)
			assert.GreaterOrEqual(t, hits, steps*hotKeys*85/100, policy)
		})
	}
	pace := time.NewTicker(100 * time.Millisecond)
	defer pace.Stop()
	for range steps {
		<-pace.C
		for _, step := range running {
			step()
		}
	}
}

func TestTellingRedisOfHitsChangesNothing(t *testing.T) {
	t.Parallel()
	for _, mode := range scene.ConsistencyModes {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			redis := testkit.StartRedis(t, "--maxmemory", "64mb", "--maxmemory-policy", "volatile-lfu")
			s := scene.NewBefore(t, redis, "--consistency", mode)
			s.Direct.Pipeline("SELECT "+testkit.DB(3), "SET k v EX 1000")
			c := s.DialWith("SELECT", testkit.DB(3))
			s.Warm(c, "GET", "k")
			before, found := s.Direct.Do("PEXPIRETIME", "k"), redis.Info("stats").Int(t, "keyspace_hits")

			testkit.Eventually(t, "Redis finds the key, in its database, several times", func() bool {
				_, hit := s.Read(c, "GET", "k")
				require.True(t, hit)
				return redis.Info("stats").Int(t, "keyspace_hits") >= found+2
			})
			assert.Positive(t, redis.Calls("touch"))
			assert.Equal(t, before, s.Direct.Do("PEXPIRETIME", "k"))
			assert.Equal(t, testkit.Bulk("v"), s.Direct.Do("GET", "k"))
		})
	}
}

func TestRedisIsToldOfHitsOnlyWhereItEvictsByThemAndTheUserMay(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline(testkit.WithHello("ACL SETUSER narrow on >secret ~* +get +pttl +ping"))
	narrow := s.DialWith("AUTH", "narrow", "secret")
	// hitForAWhile lasts until the proxy has read INFO twice.
	hitForAWhile := func(c *testkit.Client, key string) {
		asked := s.Relay.Count(testkit.Link, "INFO")
		fresh := 0
		testkit.Eventually(t, "the proxy has looked at Redis's settings", func() bool {
			fresh++
			c.Pipeline(fmt.Sprint("GET ", key, fresh))
			c.Pipeline(fmt.Sprint("GET ", key, fresh))
			return s.Relay.Count(testkit.Link, "INFO") >= asked+2
		})
	}
	for _, settings := range []string{"0 allkeys-lru", "64mb noeviction", "64mb allkeys-random"} {
		size, policy, _ := strings.Cut(settings, " ")
		s.Direct.Pipeline("MULTI", "CONFIG SET maxmemory "+size, "CONFIG SET maxmemory-policy "+policy, "EXEC")
		hitForAWhile(s.Client, policy)
	}
	s.Direct.OK("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	hitForAWhile(narrow, "narrow")
	assert.Positive(t, s.Proxy.Stat("hits"))
	assert.Zero(t, s.Relay.Count(testkit.Lanes, "TOUCH"))
	assert.Empty(t, s.Direct.Do("ACL", "LOG").Elements())

	hitForAWhile(s.Client, "evictable")
	assert.Positive(t, s.Redis.Calls("touch"))
}
