package topologies_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func startConsulProxy(t *testing.T, consul *testkit.Consul, flags ...string) *testkit.Proxy {
	t.Helper()
	proxy := testkit.LaunchProxy(t, []string{"CONSUL_HTTP_TOKEN=" + testkit.ConsulToken},
		slices.Concat([]string{"--port", "0", "--ttl", "0", "--consul", consul.Addr}, flags)...)
	proxy.WaitReady()
	return proxy
}

func TestTheProxyIsInConsulWhileItRunsAndHealthyWhileItReachesRedis(t *testing.T) {
	t.Parallel()
	testkit.EachConsul(t, func(t *testing.T, consul *testkit.Consul) {
		redis := testkit.StartRedis(t)
		proxy := startConsulProxy(t, consul, "--redis", redis.Addr, "--http-port", strconv.Itoa(testkit.FreePort(t)))
		scene.AwaitConsulLists(t, consul, "nearcache", proxy.Addr)
		scene.AwaitConsulLists(t, consul, "nearcache-metrics", proxy.HTTPAddr)

		redis.Kill()
		scene.AwaitConsulLists(t, consul, "nearcache")
		scene.AwaitConsulLists(t, consul, "nearcache-metrics", proxy.HTTPAddr)
		redis.Start()
		scene.AwaitConsulLists(t, consul, "nearcache", proxy.Addr)

		proxy.Signal(syscall.SIGTERM)
		assert.Zero(t, proxy.ExitCode())
		assert.Empty(t, consul.Instances("nearcache", false))
		assert.Empty(t, consul.Instances("nearcache-metrics", false))
		assert.NotContains(t, proxy.Logs(), testkit.ConsulToken)
	})
}

func TestTheProxyStartsServesAndExitsWhileConsulIsAway(t *testing.T) {
	t.Parallel()
	testkit.EachConsul(t, func(t *testing.T, consul *testkit.Consul) {
		consul.Stop()
		proxy := startConsulProxy(t, consul, "--redis", testkit.StartRedis(t).Addr)
		proxy.Dial().OK("SET", "k", "v")
		proxy.WaitForLog("cannot reach Consul")
		consul.Start()
		scene.AwaitConsulLists(t, consul, "nearcache", proxy.Addr)
		consul.Stop()
		proxy.Signal(syscall.SIGTERM)
		assert.Zero(t, proxy.ExitCode())
	})
}

func TestAShardThatJoinsThroughConsulTakesOnlyItsShareAndLeavesNoEntryBehind(t *testing.T) {
	t.Parallel()
	testkit.EachConsul(t, func(t *testing.T, consul *testkit.Consul) {
		nodes := map[string]*testkit.Redis{}
		for range 3 {
			node := testkit.StartRedis(t)
			nodes[node.Addr] = node
			consul.Add("redis", node.Addr, node.Addr, 1)
		}
		proxy := startConsulProxy(t, consul, "--consul-shards", "redis")
		scene.AwaitNodes(t, proxy, 3)
		c := proxy.Dial()
		const count = 1000
		each := func(format string) []string {
			lines := make([]string, count)
			for i := range lines {
				lines[i] = fmt.Sprintf(format, i)
			}
			return shardReplyTexts(c.Pipeline(lines...))
		}
		each("SET %d:user old")
		each("GET %d:user")
		each("GET {%d:user}absent")
		scene.AwaitCachedGet(t, c, "0:user", testkit.Bulk("old"))
		before := each("GET_SHARD %d:user")

		// The newcomer holds values from an earlier life, so a read shows which node it came from.
		newcomer := testkit.StartRedis(t)
		newcomer.Do("EVAL", "for i = 0, ARGV[1] do redis.call('mset', i..':user', 'new', '{'..i..':user}absent', 'new') end", "0", strconv.Itoa(count))
		consul.Add("redis", "newcomer", newcomer.Addr, 1)
		scene.AwaitNodes(t, proxy, 4)
		after, present, absent := each("GET_SHARD %d:user"), each("GET %d:user"), each("GET {%d:user}absent")
		moved := 0
		for i, owner := range after {
			want := []string{before[i], "old", ""}
			if owner == newcomer.Addr {
				want = []string{owner, "new", "new"}
				moved++
			}
			require.Equal(t, want, []string{owner, present[i], absent[i]}, "key %d:user", i)
		}
		assert.InDelta(t, count/4, moved, count/8)

		stayer := slices.IndexFunc(after, func(owner string) bool { return owner != newcomer.Addr })
		load := startAppender(t, proxy, "a", fmt.Sprintf("%d:user", stayer))
		consul.SetHealth("newcomer", "critical")
		scene.AwaitNodes(t, proxy, 3)
		assert.Equal(t, before, each("GET_SHARD %d:user"))
		assert.Equal(t, slices.Repeat([]string{"old"}, count), each("GET %d:user"))
		load.stop()[0].requireUndisturbed(t, nodes[before[stayer]])
		testkit.Eventually(t, "the proxy lets go of the shard that left", func() bool { return len(newcomer.Clients()) == 1 })
	})
}

func TestTheLastRingStaysWhileConsulListsNoOneOrIsAway(t *testing.T) {
	t.Parallel()
	testkit.EachConsul(t, func(t *testing.T, consul *testkit.Consul) {
		first, second := testkit.StartRedis(t), testkit.StartRedis(t)
		proxy := startConsulProxy(t, consul, "--consul-shards", "redis", "--redis-timeout", "2s")
		c := proxy.Dial()
		assert.Contains(t, c.Do("GET", "k"), "-ERR nearcache: ", "there is no ring yet")

		consul.Add("redis", "first", first.Addr, 1)
		scene.UntilReply(t, c, testkit.Nil, "GET", "k")
		load := startAppender(t, proxy, "a", "tag")
		warnings := strings.Count(proxy.Logs(), "no healthy instance")
		consul.Remove("first")
		testkit.Eventually(t, "the proxy has seen the empty list", func() bool {
			return strings.Count(proxy.Logs(), "no healthy instance") > warnings
		})
		load.awaitRounds(5)
		consul.Stop()
		proxy.WaitForLog("cannot reach Consul; the ring stays")
		load.stop()[0].requireUndisturbed(t, first)

		consul.Start()
		consul.Add("redis", "second", second.Addr, 1)
		require.Equal(t, testkit.OK, second.Do("SET", "k", "second"))
		scene.UntilReply(t, c, testkit.Bulk("second"), "GET", "k")
	})
}

func TestEmbeddedProxiesThatRegisterInConsulBecomeTheRingOfOneThatFollowsThem(t *testing.T) {
	t.Parallel()
	testkit.EachConsul(t, func(t *testing.T, consul *testkit.Consul) {
		front := startConsulProxy(t, consul, "--consul-shards", "nearcache")
		scene.AwaitConsulLists(t, consul, "nearcache", front.Addr)
		stays, leaves := startConsulProxy(t, consul, "--embedded"), startConsulProxy(t, consul, "--embedded")
		c := front.Dial()
		owners := func(want ...string) func() bool {
			return func() bool {
				var got []string
				for i := range 100 {
					got = append(got, c.Do("GET_SHARD", strconv.Itoa(i)+":user").Text())
				}
				return slices.Equal(slices.Sorted(slices.Values(want)), slices.Compact(slices.Sorted(slices.Values(got))))
			}
		}
		testkit.Eventually(t, "both shards, and not the front itself, own keys", owners(stays.Addr, leaves.Addr))
		key := scene.KeyOwnedBy(t, c, leaves.Addr, "k")
		c.OK("SET", key, "v")
		scene.AwaitCachedGet(t, c, key, testkit.Bulk("v"))

		leaves.Signal(syscall.SIGTERM)
		testkit.Eventually(t, "one shard owns all keys", owners(stays.Addr))
		assert.Equal(t, testkit.Nil, c.Do("GET", key))
	})
}
