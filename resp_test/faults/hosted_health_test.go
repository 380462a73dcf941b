package faults_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestHitsStopWhenRedisRefusesReads(t *testing.T) {
	t.Parallel()
	for code, refuse := range map[string]func(t *testing.T, direct *testkit.Client){
		"MASTERDOWN": func(t *testing.T, direct *testkit.Client) {
			direct.OK("CONFIG", "SET", "replica-serve-stale-data", "no")
			demote(t, direct)
		},
		"LOADING": func(t *testing.T, direct *testkit.Client) {
			testkit.Needs(t, "CONFIG SET loading-process-events-interval-bytes 1024")
			direct.Pipeline("DEBUG POPULATE 50000", "CONFIG SET key-load-delay 1000", "CONFIG SET loading-process-events-interval-bytes 1024")
			direct.Send("DEBUG", "RELOAD", "NOFLUSH", "MERGE") // a flush would be reported
		},
		"CLUSTERDOWN": func(_ *testing.T, direct *testkit.Client) {
			direct.OK("CONFIG", "SET", "cluster-require-full-coverage", "yes")
			direct.OK("CLUSTER", "DELSLOTS", "1")
		},
	} {
		for _, mode := range scene.ConsistencyModes {
			t.Run(code+", "+mode, func(t *testing.T) {
				t.Parallel()
				testkit.OwnTopology(t)
				redis := testkit.StartRedis(t)
				if code == "CLUSTERDOWN" {
					redis = testkit.StartCluster(t, 1).Nodes[0]
				}
				direct := redis.Dial()
				direct.OK(strings.Fields("ACL SETUSER own on >own +ping +hello +command +client +acl +cluster +role")...)
				proxy := testkit.StartProxy(t, "redis://own:own@"+redis.Addr, "--consistency", mode, "--ttl", "10m")
				s := &scene.Scene{T: t, Redis: redis, Proxy: proxy, Client: proxy.Dial(), Direct: direct}
				s.CacheOld("k")

				refuse(t, direct)
				untilRefused := func(c *testkit.Client) {
					testkit.Eventually(t, "the read is refused", func() bool { return strings.HasPrefix(string(c.Do("GET", "k")), "-"+code) })
				}
				untilRefused(redis.Dial())
				if mode == "ttl" {
					assert.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
				} else {
					untilRefused(s.Client)
				}
				assert.Empty(t, redis.Do("ACL", "LOG").Elements())
			})
		}
	}
}

func TestLongCommandsFailWhenTheirServerVanishesThoughAnotherTakesItsName(t *testing.T) {
	t.Parallel()
	testkit.Slow(t)
	old := testkit.StartRedis(t)
	relay := testkit.StartRelay(t, old.Addr)
	service := testkit.StartService(t, relay.Addr)
	proxy := startForOutage(t, service.Addr)
	blocked, script, subscriber := proxy.Dial(), proxy.Dial(), proxy.Dial()
	subscriber.Do("SUBSCRIBE", "news")
	script.Do("EVAL", "return 1", "0")
	blocked.Send("BLPOP", "q", "0")
	scene.UntilBlocked(t, old, 1)

	relay.Hold(testkit.FromRedis, testkit.All)
	service.Repoint(testkit.StartRedis(t).Addr)
	assert.Regexp(t, "^-ERR nearcache: .*timed out.*outcome is unknown", script.Do("EVAL", "return 1", "0"))
	assert.Regexp(t, "^-ERR nearcache: .*timed out", blocked.Read())
	assert.Empty(t, subscriber.ReadToEnd())
	scene.UntilReply(t, script, testkit.Int(1), "EVAL", "return 1", "0")
}

func TestAScriptThatOutlastsEveryTimeoutEndsNoLongCommand(t *testing.T) {
	t.Parallel()
	testkit.Slow(t)
	redis := testkit.StartRedis(t)
	proxy := startForOutage(t, redis.Addr)
	blocked := proxy.Dial()
	blocked.Send("BLPOP", "q", "0")
	scene.UntilBlocked(t, redis, 1)
	const spin = "local from = redis.call('time')[1] while redis.call('time')[1] - from < 9 do end return 1"
	assert.Equal(t, testkit.Int(1), proxy.Dial().Do("EVAL", spin, "0"))
	redis.Do("RPUSH", "q", "job")
	assert.Equal(t, []string{"q", "job"}, blocked.Read().Texts())
}

func TestRedisTimeoutEndsIdleClientsAndNotThoseBusyWithHits(t *testing.T) {
	t.Parallel()
	s := scene.NewBefore(t, testkit.StartRedis(t, "--timeout", "2"))
	s.CacheOld("k")
	require.False(t, s.Client.Do("WAIT", "0", "0").IsError(), "it has a connection of its own from now on")
	s.Warm(s.Client, "GET", "k")
	borrower := s.Proxy.Dial()
	borrower.Pipeline("MULTI", "EXEC")
	for range 2 {
		idle := s.DialWith("WATCH", "k")
		testkit.Eventually(t, "the idle client is closed", func() bool {
			require.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
			return !idle.Silent(10 * time.Millisecond)
		})
	}
	assert.Equal(t, testkit.Int(0), s.Client.Do("WAIT", "0", "0"))
	assert.Equal(t, []testkit.Reply{testkit.Int(1)}, borrower.Pipeline("MULTI", "INCR n", "EXEC")[2].Elements())
}
