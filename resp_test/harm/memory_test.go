package harm_test

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// documentedRights are those of the manual's login, which has no INFO and no keys.
const documentedRights = "+ping +command +client|id +client|tracking +client|setname +acl|getuser +cluster|slots +role"

// readMany reads count keys once each, in pipelines.
func readMany(c *testkit.Client, prefix string, count int) {
	const pipeline = 500
	for from := 0; from < count; from += pipeline {
		c.Pipeline(scene.GetEach(fmt.Sprint(prefix, from, "-"), min(pipeline, count-from))...)
	}
}

func trackedKeys(t *testing.T, redis *testkit.Redis) int {
	t.Helper()
	return redis.Info("stats").Int(t, "tracking_total_keys")
}

// trackingBytes returns what the tracking table takes in an empty Redis. It empties the table.
func trackingBytes(t *testing.T, redis *testkit.Redis) int {
	t.Helper()
	// Valkey frees in the background unless it is told not to. Redis 6.0 does not know the word.
	flush := "FLUSHALL SYNC"
	if testkit.Lacks(t, flush) {
		flush = "FLUSHALL"
	}
	// Within a transaction nothing else allocates, and the replies are small or come last.
	replies := redis.Dial().Pipeline("MULTI", "INFO memory", "INFO memory", flush, "INFO memory", "EXEC")
	results := replies[len(replies)-1].Elements()
	used := func(i int) int { return testkit.ParseInfo(results[i].Text()).Int(t, "used_memory") }
	return used(1) - used(3)
}

func TestReadsOfAbsentKeysDoNotPushRedissKeysOut(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--maxmemory", "16mb", "--maxmemory-policy", "allkeys-lru")
	redis.Dial().OK("DEBUG", "POPULATE", "8000", "k", "1000")
	readMany(testkit.StartProxy(t, redis.Addr).Dial(), "absent:", 200_000)

	assert.Equal(t, testkit.Int(8000), redis.Do("DBSIZE"))
	assert.Positive(t, trackedKeys(t, redis))
}

// Without a budget, 1.5 million such reads fill a Redis of 64 MB. The budget is a share of maxmemory, so an
// eighth of each shows the same in an eighth of the time.
func TestReadsOfAbsentKeysDoNotStopWrites(t *testing.T) {
	t.Parallel()
	const maxMemory = 8 << 20
	redis := testkit.StartRedis(t, "--maxmemory", strconv.Itoa(maxMemory), "--maxmemory-policy", "noeviction")
	proxy := testkit.StartProxy(t, redis.Addr)
	c := proxy.Dial()
	readMany(c, "absent:", 200_000)

	c.OK("SET", "k", "v")
	assert.Equal(t, maxMemory/50, proxy.Stat("tracking_budget"))
	assert.Positive(t, proxy.Stat("uncached_budget"))
	assert.InDelta(t, maxMemory/100, proxy.Stat("tracking_bytes"), maxMemory/100)
	assert.LessOrEqual(t, trackingBytes(t, redis), maxMemory/50)
}

func TestOnlyWhatIsStoredIsTracked(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string]string{"all rights": "+@all", "no CLIENT CACHING": "+@read +@write +ping"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, "--cache-exclude", "cold:*")
			s.Direct.Pipeline("ACL SETUSER app on >secret ~* "+testkit.WithHello(rules), "SET k old", "SADD set a")
			app := s.DialWith("AUTH", "app", "secret")
			app.Do("GET", "k")
			readMany(app, "cold:", 20_000)
			app.Pipeline("TOUCH a", "SRANDMEMBER set", "MGET cold:a cold:b", "GET cold:c", "MGET cold:d k2", "GET cold:e")

			assert.Equal(t, 2, trackedKeys(t, s.Redis))
			assert.Equal(t, 20_005, s.Proxy.Stat("uncached_excluded"))
			_, hit := s.Read(app, "GET", "k")
			assert.True(t, hit, "the first read did not fill")
			s.Direct.OK("SET", "k", "new")
			scene.UntilReply(t, app, testkit.Bulk("new"), "GET", "k")
			assert.Empty(t, s.Direct.Do("ACL", "LOG").Elements())
		})
	}
}

func TestAProxyThatCachesNothingTracksNothing(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--size", "0")
	readMany(s.Client, "k", 100)
	assert.Zero(t, trackedKeys(t, s.Redis))
	assert.Zero(t, s.Redis.Calls("pttl"))
}

func TestTheBudgetHoldsForAFleetThatRestarts(t *testing.T) {
	t.Parallel()
	const budget = 500_000
	for name, prefixes := range map[string][]string{
		"short names":      {"k", "k", "k"},
		"long names":       {strings.Repeat("x", 300), strings.Repeat("y", 300), strings.Repeat("z", 300)},
		"long, then short": {strings.Repeat("x", 2000), strings.Repeat("y", 200), strings.Repeat("z", 40)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testkit.StartRedis(t)
			for run, prefix := range prefixes {
				var fleet []*testkit.Proxy
				for range 4 {
					fleet = append(fleet, testkit.StartProxy(t, redis.Addr, "--tracking-budget", strconv.Itoa(budget)))
				}
				var running sync.WaitGroup
				for i, proxy := range fleet {
					c := proxy.Dial()
					running.Go(func() {
						for batch := range 10 {
							var lines []string
							for key := range 100 { // the names differ at their start, or Redis would share their bytes
								lines = append(lines, fmt.Sprintf("GET %d.%d.%d.%d%s", key, batch, i, run, prefix))
							}
							c.Pipeline(append(lines, lines...)...)
						}
					})
				}
				running.Wait()
				for _, proxy := range fleet {
					proxy.Kill()
				}
			}
			used := trackingBytes(t, redis)
			t.Logf("tracking takes %d of %d bytes", used, budget)
			assert.LessOrEqual(t, used, budget)
			assert.Greater(t, used, budget/10)
		})
	}
}

func TestKeysThatTurnHotAfterTheBudgetIsSpentHit(t *testing.T) {
	t.Parallel()
	for name, rights := range map[string]string{"measured": "+@all ~*", "counted": documentedRights} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testkit.StartRedis(t)
			direct := redis.Dial()
			direct.Pipeline("ACL SETUSER nearcache on >password " + testkit.WithHello(rights))
			proxy := testkit.StartProxy(t, "redis://nearcache:password@"+redis.Addr, "--tracking-budget", "50000")
			s := &scene.Scene{T: t, Redis: redis, Proxy: proxy, Client: proxy.Dial(), Direct: direct}
			batch := 0
			testkit.Eventually(t, "the budget is spent", func() bool {
				batch++
				readMany(s.Client, fmt.Sprint("cold", batch, ":"), 200)
				return trackedKeys(t, redis) > 150
			})
			readMany(s.Client, "colder:", 2000)
			if scene.NodeCosts(t, proxy, "measured") == 0 && !broadcastsToUsersWithoutKeys(t, redis) {
				return
			}

			for _, set := range []string{"user:", "page/", "item"} {
				hot := scene.GetEach(set, 100)
				testkit.Eventually(t, "every key of a new hot set hits", func() bool {
					before := proxy.Stat("hits")
					s.Client.Pipeline(hot...)
					return proxy.Stat("hits")-before == len(hot)
				})
				direct.OK("SET", set+"99", "new")
				scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", set+"99")
			}
			assert.Positive(t, scene.NodeCosts(t, proxy, "prefixes"))
			assert.Empty(t, direct.Do("ACL", "LOG").Elements())
			direct.Do("DEL", "user:99", "page/99", "item99")
			assert.LessOrEqual(t, trackingBytes(t, redis), 50_000)
		})
	}
}

// broadcastsToUsersWithoutKeys reports whether the server is of a series that the manual says does.
func broadcastsToUsersWithoutKeys(t *testing.T, redis *testkit.Redis) bool {
	t.Helper()
	version := redis.Info("server")["redis_version"]
	return strings.HasPrefix(version, "6.0.") || strings.HasPrefix(version, "7.0.")
}

func TestEachNodeHasABudgetOfItsOwn(t *testing.T) {
	t.Parallel()
	for name, start := range scene.ShardedKinds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, "--maxmemory", "8mb", "--maxmemory-policy", "allkeys-lru").WithProxy()
			c := s.Proxy.Dial()
			readMany(c, "absent:", 20_000)
			hot := scene.GetEach("hot:", 600)
			testkit.Eventually(t, "hot keys hit, and every node broadcasts and is told of hits", func() bool {
				before := s.Proxy.Stat("hits")
				c.Pipeline(hot...)
				info := s.Proxy.Info()
				all := info.Int(t, "hits")-before == len(hot)
				for i := range s.Nodes {
					costs := info.Sub(fmt.Sprint("costs", i))
					all = all && costs.Int(t, "prefixes") > 0 && costs.Int(t, "touched_keys") > 0
				}
				return all
			})
			for _, node := range s.Nodes {
				require.NotContains(t, node.Do("INFO", "errorstats").Text(), "CROSSSLOT")
				assert.LessOrEqual(t, trackingBytes(t, node), 8<<20/50)
			}
		})
	}
}
