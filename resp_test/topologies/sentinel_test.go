package topologies_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// startSentinelProxy starts a proxy whose entries never expire. It does not wait for a primary.
func startSentinelProxy(t *testing.T, sentinel string, flags ...string) *testkit.Proxy {
	t.Helper()
	return testkit.StartProxy(t, "", slices.Concat([]string{"--sentinel", sentinel, "--sentinel-master", testkit.Master, "--ttl", "0"}, flags)...)
}

func TestASentinelFailoverIsFollowedWithinASecondThoughTheOldPrimaryIsUp(t *testing.T) {
	t.Parallel()
	for _, consistency := range []string{"tracked", "ttl"} {
		t.Run(consistency, func(t *testing.T) {
			t.Parallel()
			primary := testkit.StartRedis(t)
			replica, sentinel := testkit.StartReplica(t, primary), testkit.StartSentinel(t, primary)
			proxy := startSentinelProxy(t, testkit.Loopback(testkit.FreePort(t)), "--sentinel", sentinel.Addr, "--consistency", consistency)
			c, waiter, subscriber := proxy.Dial(), proxy.Dial(), proxy.Dial()
			c.OK("SET", "present", "old")
			assert.Equal(t, "sentinel", proxy.Info()["topology"])
			scene.AwaitCachedGet(t, c, "present", testkit.Bulk("old"))
			scene.AwaitCachedGet(t, c, "absent", testkit.Nil)
			subscriber.Do("SUBSCRIBE", "news")
			waiter.Send("BLPOP", "jobs", "0")
			scene.UntilBlocked(t, primary, 1)
			load := startAppender(t, proxy, "a", "tag")

			announcements := testkit.Dial(t, sentinel.Addr)
			announcements.Do("SUBSCRIBE", "+switch-master")
			sentinel.Failover()
			require.Equal(t, testkit.OK, replica.Do("MSET", "present", "new", "absent", "new"))
			announcements.Read()
			announced := time.Now()
			scene.UntilReply(t, c, testkit.Bulk("new"), "GET", "present")
			assert.Less(t, time.Since(announced), time.Second)
			assert.Equal(t, testkit.Bulk("new"), c.Do("GET", "absent"))
			assert.Equal(t, testkit.Bulk(replica.Addr), c.Do("GET_SHARD", "present"))

			// Nothing may be left waiting on a node that gets no more writes.
			scene.UntilBlocked(t, primary, 0)
			c.Do("RPUSH", "jobs", "job")
			assert.Equal(t, []string{"jobs", "job"}, waiter.Read().Texts())
			c.Do("PUBLISH", "news", "hi")
			assert.Equal(t, []string{"message", "news", "hi"}, subscriber.Read().Texts())
			assert.Equal(t, "master", primary.Info("replication")["role"], "the proxy waited for the old primary to step down")
			load.stop()[0].requireRecovered(t, replica)
			scene.AwaitCachedGet(t, c, "present", testkit.Bulk("new"))
		})
	}
}

func TestAPrimaryThatCrashesUnderLoadIsReplacedThroughThreeSentinels(t *testing.T) {
	t.Parallel()
	primary := testkit.StartRedis(t)
	replica := testkit.StartReplica(t, primary)
	var sentinels []*testkit.Sentinel
	for range 3 {
		sentinel := testkit.StartSentinel(t, primary)
		sentinel.Hurry("publish-period", "200")
		sentinels = append(sentinels, sentinel)
	}
	for _, sentinel := range sentinels {
		testkit.Eventually(t, "the Sentinels know each other and the replica", func() bool {
			return len(sentinel.Do("SENTINEL", "SENTINELS", testkit.Master).Elements()) == 2 &&
				len(sentinel.Do("SENTINEL", "REPLICAS", testkit.Master).Elements()) == 1
		})
	}
	proxy := startSentinelProxy(t, sentinels[0].Addr, "--sentinel", sentinels[1].Addr, "--sentinel", sentinels[2].Addr)
	c := proxy.Dial()
	c.OK("SET", "k", "old")
	scene.AwaitCachedGet(t, c, "k", testkit.Bulk("old"))
	load := startAppender(t, proxy, "a", "tag")

	// The first Sentinel goes with the primary. Only one of the others hurries, so the vote cannot split.
	sentinels[0].Kill()
	primary.Kill()
	require.Equal(t, testkit.OK, sentinels[2].Do("SENTINEL", "SET", testkit.Master, "down-after-milliseconds", "1000"))
	testkit.Eventually(t, "the replica takes over", func() bool { return sentinels[2].Primary() == replica.Addr })
	require.Equal(t, testkit.OK, replica.Do("SET", "k", "new"))
	scene.AwaitCachedGet(t, c, "k", testkit.Bulk("new"))
	load.awaitRounds(5)

	// The old primary comes back empty, and for a while takes itself for a primary.
	primary.Start()
	load.stop()[0].requireRecovered(t, replica)
	require.Equal(t, testkit.OK, replica.Do("SET", "k", "newer"))
	scene.UntilReply(t, c, testkit.Bulk("newer"), "GET", "k")
}

func TestTheProxyServesOnWhenEverySentinelIsGone(t *testing.T) {
	t.Parallel()
	primary := testkit.StartRedis(t)
	sentinel := testkit.StartSentinel(t, primary)
	proxy := startSentinelProxy(t, sentinel.Addr)
	load := startAppender(t, proxy, "a", "tag")
	sentinel.Kill()
	proxy.WaitForLog("cannot reach Sentinel")
	load.stop()[0].requireUndisturbed(t, primary)
}

func TestANodeThatSentinelNamesIsNotUsedWhileItIsAReplica(t *testing.T) {
	t.Parallel()
	primary := testkit.StartRedis(t)
	require.Equal(t, testkit.OK, primary.Do("SET", "k", "v"))
	replica := testkit.StartReplica(t, primary)
	proxy := startSentinelProxy(t, testkit.StartSentinel(t, replica).Addr, "--redis-timeout", "1s")
	proxy.WaitForLog("not serving as a primary")
	c := proxy.Dial()
	assert.Contains(t, c.Do("GET", "k"), "-ERR nearcache: ")
	require.Equal(t, testkit.OK, replica.Do("REPLICAOF", "NO", "ONE"))
	scene.UntilReply(t, c, testkit.Bulk("v"), "GET", "k")
}

func TestSentinelsAndRedisEachHaveTheirOwnPassword(t *testing.T) {
	t.Parallel()
	primary := testkit.StartRedis(t, "--requirepass", "redis-secret")
	sentinel := testkit.StartSentinel(t, primary, "requirepass sentinel-secret", "sentinel auth-pass "+testkit.Master+" redis-secret",
		"user watcher on >watcher-secret +@all "+testkit.AllChannels(t))
	redisLogin := []string{"--redis-password-file", scene.FileHolding(t, "redis-secret"), "--redis-timeout", "2s"}
	for _, login := range [][]string{
		{"--sentinel-password", "sentinel-secret"},
		{"--sentinel-user", "watcher", "--sentinel-password-file", scene.FileHolding(t, "watcher-secret")},
	} {
		if login[0] == "--sentinel-user" && sentinel.Do("ACL", "WHOAMI").IsUnknown() {
			continue
		}
		proxy := startSentinelProxy(t, sentinel.Addr, slices.Concat(redisLogin, login)...)
		c := proxy.Dial()
		testkit.Eventually(t, "Redis asks for a login", func() bool { return strings.HasPrefix(c.Do("GET", "k").Text(), "NOAUTH") })
		c.OK("AUTH", "redis-secret")
		scene.AwaitCachedGet(t, c, "k", testkit.Nil)
		assert.NotContains(t, proxy.Logs(), "-secret")
	}

	proxy := startSentinelProxy(t, sentinel.Addr, append(redisLogin, "--sentinel-password", "wrong-secret")...)
	proxy.WaitForLog("--sentinel-password")
	assert.Contains(t, proxy.Dial().Do("GET", "k"), "-ERR nearcache: ")
	assert.NotContains(t, proxy.Logs(), "-secret")
}
