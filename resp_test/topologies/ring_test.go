package topologies_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestARingSharesKeysByWeightWhateverTheOrderOfItsShards(t *testing.T) {
	t.Parallel()
	light, heavy := testkit.StartRedis(t), testkit.StartRedis(t)
	shards := []string{light.Addr + " light", heavy.Addr + ":3 heavy"}
	c := testkit.StartProxy(t, "", "--shard", shards[0], "--shard", shards[1]).Dial()
	reversed := testkit.StartProxy(t, "", "--shard", shards[1], "--shard", shards[0]).Dial()
	const count = 2000
	var sets, gets []string
	for i := range count {
		sets, gets = append(sets, fmt.Sprintf("SET %d:user v", i)), append(gets, fmt.Sprintf("GET %d:user", i))
	}
	c.Pipeline(sets...)
	assert.NotContains(t, reversed.Pipeline(gets...), testkit.Nil)
	assert.InDelta(t, count/4, len(light.Do("KEYS", "*").Elements()), count/10)
	assert.Equal(t, testkit.Int(count), reversed.Do("DBSIZE"))
}

func TestTheHashTagOfARingCanBeChangedOrTurnedOff(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedRing(t)
	owners := func(c *testkit.Client, format string) int {
		var addrs []string
		for i := range 50 {
			addrs = append(addrs, c.Do("GET_SHARD", fmt.Sprintf(format, i)).Text())
		}
		return len(slices.Compact(slices.Sorted(slices.Values(addrs))))
	}
	for _, c := range []struct {
		flags            []string
		braces, brackets int
	}{{nil, 1, 3}, {[]string{"--hash-tag", "[]"}, 3, 1}, {[]string{"--hash-tag", ""}, 3, 3}} {
		client := s.StartProxy(c.flags...).Dial()
		assert.Equal(t, c.braces, owners(client, "%d{user}"), c.flags)
		assert.Equal(t, c.brackets, owners(client, "%d[user]"), c.flags)
	}
}

func TestARingHasEveryDatabaseOfItsShards(t *testing.T) {
	t.Parallel()
	scene.NewShardedRing(t).WithProxy().RequireLikeOneRedis(
		"SELECT 0", "MSET $A 0 $B 0 $C 0", "MGET $A $B $C", "SELECT 3", "MGET $A $B $C", "MSET $A 3 $B 3", "DBSIZE",
		"MULTI", "INCR $B", "EXEC", "MOVE $A 4", "COPY $B $B DB 4", "SELECT 4", "MGET $A $B $C", "SWAPDB 0 4", "MGET $A $B $C",
		"FLUSHDB", "SELECT 0", "MGET $A $B $C", "SELECT 99", "DBSIZE")
}

func TestARingThatCannotBeBuiltStopsTheProxyWithTheCause(t *testing.T) {
	t.Parallel()
	a, b := testkit.Loopback(testkit.FreePort(t)), testkit.Loopback(testkit.FreePort(t))
	for want, flags := range map[string][]string{
		a:            {"--shard", a, "--shard", a},
		"twin":       {"--shard", a + " twin", "--shard", b + " twin"},
		"--hash-tag": {"--shard", a, "--hash-tag", "{"},
		"--shard":    {"--shard", a + ":heavy"},
	} {
		proxy := testkit.LaunchProxy(t, nil, append(flags, "--port", "0")...)
		assert.Equal(t, 2, proxy.ExitCode(), flags)
		assert.Contains(t, proxy.Logs(), want)
	}
}

func TestEmbeddedProxiesMakeACacheTierAsTheShardsOfARing(t *testing.T) {
	t.Parallel()
	var shards []*testkit.Proxy
	var flags []string
	for i := range 2 {
		shards = append(shards, testkit.StartProxy(t, "", "--embedded"))
		flags = append(flags, "--shard", fmt.Sprintf("%s shard%d", shards[i].Addr, i))
	}
	front := testkit.StartProxy(t, "", append(flags, "--ttl", "0")...)
	scene.AwaitNodes(t, front, len(shards))
	c, other := front.Dial(), testkit.StartProxy(t, "", flags...).Dial()
	var keys []string
	for _, shard := range shards {
		key := scene.KeyOwnedBy(t, c, shard.Addr, "k")
		keys = append(keys, key)
		c.OK("SET", key, "first")
		scene.AwaitCachedGet(t, c, key, testkit.Bulk("first"))
		shard.Dial().OK("SET", key, "second")
		scene.AwaitCachedGet(t, c, key, testkit.Bulk("second"))
		other.OK("SET", key, "third")
		scene.AwaitCachedGet(t, c, key, testkit.Bulk("third"))
		assert.Equal(t, []string{"6"}, c.Pipeline("MULTI", "APPEND "+key+" !", "EXEC")[2].Texts())
	}
	assert.Equal(t, []string{"third!", "third!"}, c.Do("MGET", keys[0], keys[1]).Texts())
	assert.ElementsMatch(t, keys, scanInTurns(t, []*testkit.Client{c}))

	shards[0].Kill()
	testkit.Eventually(t, "the dead shard's key fails", func() bool { return c.Do("GET", keys[0]).IsError() })
	require.Equal(t, testkit.Bulk("third!"), c.Do("GET", keys[1]))
}

func TestATierOfEmbeddedProxiesCanDemandAPassword(t *testing.T) {
	t.Parallel()
	file := scene.FileHolding(t, "secret")
	shard := testkit.StartProxy(t, "", "--embedded", "--redis-password-file", file)
	assert.Contains(t, shard.Dial().Do("GET", "k"), "-NOAUTH")
	c := testkit.StartProxy(t, "", "--shard", shard.Addr, "--redis-password-file", file).Dial()
	assert.Contains(t, c.Do("GET", "k"), "-NOAUTH")
	c.OK("AUTH", "secret")
	c.OK("SET", "k", "v")
	scene.AwaitCachedGet(t, c, "k", testkit.Bulk("v"))
}

func TestOnARingSortTakesOnlyPatternsThatKeepToItsShard(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedRing(t).WithProxy()
	c := s.Proxy.Dial()
	for _, list := range s.KeyPerNode("list") { // one of them is on the shard of the pattern's own text
		c.Do("RPUSH", list, "1", "2")
		for _, option := range []string{"BY *_weight", "GET user:*:name", "GET *{" + list + "}", "GET {*}"} {
			sort := "SORT " + list + " " + option
			assert.Regexp(t, "^-CROSSSLOT", string(c.Pipeline(sort)[0]), sort)
			assert.Regexp(t, "^-CROSSSLOT", string(c.Pipeline("MULTI", sort, "EXEC")[2]), sort)
		}
		tag := "{" + list + "}"
		c.OK("MSET", tag+"1", "ann", tag+"2", "bob")
		assert.Equal(t, []string{"1", "ann", "2", "bob"}, c.Do("SORT", list, "BY", "nosort", "GET", "#", "GET", tag+"*").Texts())
	}
}

func TestClusterNodesThatAreGivenAsShardsAreWarnedOfOnce(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t)
	proxy := testkit.StartProxy(t, "", "--shard", s.Nodes[0].Addr)
	replies := proxy.Dial().Pipeline("SET a 1", "SET b 1", "SET c 1", "SET a 1")
	assert.Contains(t, strings.Join(shardReplyTexts(replies), " "), "MOVED")
	proxy.WaitForLog("part of a Cluster")
	assert.Equal(t, 1, strings.Count(proxy.Logs(), "part of a Cluster"))
}
