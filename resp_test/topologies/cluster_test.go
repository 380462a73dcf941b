package topologies_test

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// quickFailover has a Cluster replace a dead primary within seconds, yet sit out a busy machine's stalls.
var quickFailover = []string{"--cluster-node-timeout", "2000"}

func TestReshardingUnderLoadGoesUnnoticed(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	tags := s.KeyPerNode("k")
	loads := []*appender{
		startAppender(t, s.Proxy, "a", tags...), startAppender(t, s.Proxy, "b", tags[0]), startAppender(t, s.StartProxy(), "c", tags...),
	}
	// Each slot visits a node that the proxies have never heard of, and then one of the others.
	newcomer := s.Cluster.AddPrimary()
	deadline := time.Now().Add(testkit.Soak(t, 0))
	for i := 0; i < len(tags) || time.Now().Before(deadline); i++ {
		tag := tags[i%3]
		for _, to := range []*testkit.Redis{newcomer, s.Nodes[(i+1)%3]} {
			move := s.Cluster.BeginMove(tag, to)
			loads[0].awaitRounds(2)
			move.Migrate("{"+tag+"}a", "{"+tag+"}c")
			loads[0].awaitRounds(3)
			// With one of an MSET's two keys on either side, Redis answers TRYAGAIN until the other follows.
			move.Migrate("{" + tag + "}a:x")
			move.Finish()
			loads[0].awaitRounds(2)
		}
	}
	for _, load := range loads {
		for _, list := range load.stop() {
			list.requireUndisturbed(t, s.Cluster.Owner(list.key))
		}
	}
}

func TestAHalfMovedSlotShowsNoRedirect(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	c, tag := s.Proxy.Dial(), s.KeyPerNode("k")[0]
	keys := strings.NewReplacer("@", "{"+tag+"}")
	do := func(lines string) []testkit.Reply { return c.Pipeline(strings.Split(keys.Replace(lines), ";")...) }
	do("MSET @moved 1 @left 1;RPUSH @list x")
	move := s.Cluster.BeginMove(tag, s.Nodes[2])
	move.Migrate(keys.Replace("@moved"), keys.Replace("@list"))

	assert.Equal(t, []string{"2", "2", "2", "1", "1", "3"},
		shardReplyTexts(do("INCR @moved;INCR @left;GET @moved;INCR @new;GET @new;EVAL return(redis.call('incr',KEYS[1])) 1 @moved")))
	assert.Equal(t, []string{"4", "5"}, do("MULTI;INCR @moved;INCR @moved;EXEC")[3].Texts())
	assert.Equal(t, []string{keys.Replace("@list"), "x"}, do("BLPOP @list 0")[0].Texts())

	if testkit.Before7() {
		t.Skip("the rest needs INFO errorstats")
	}
	refusals := func() int {
		total := 0
		for _, node := range s.Nodes {
			stats := node.Info("errorstats")
			for _, name := range []string{"errorstat_TRYAGAIN", "errorstat_ASK"} {
				count, _ := strconv.Atoi(stats.Sub(name)["count"]) // Absent is none.
				total += count
			}
		}
		return total
	}
	before := refusals()
	c.Write(testkit.Encode("MSET", keys.Replace("@moved"), "6", keys.Replace("@left"), "7") +
		testkit.Encode("INCR", keys.Replace("@left")) + testkit.Encode("MGET", keys.Replace("@moved"), keys.Replace("@left")))
	testkit.Eventually(t, "Redis has refused keys that are on both sides", func() bool { return refusals() > before })
	move.Finish()
	assert.Equal(t, testkit.OK, c.Read())
	assert.Equal(t, testkit.Int(8), c.Read())
	assert.Equal(t, []string{"6", "8"}, c.Read().Texts())
}

func TestAPipelineKeepsItsOrderOnAKeyWhoseSlotHasJustMoved(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	c, key := s.Proxy.Dial(), s.KeyPerNode("k")[0]
	const length = 3000
	for round, to := range []*testkit.Redis{s.Nodes[1], s.Nodes[2], s.Nodes[0]} {
		s.Cluster.BeginMove(key, to).Finish()
		c.Write(strings.Repeat(testkit.Encode("INCR", key), length))
		for i := range length {
			require.Equal(t, testkit.Int(round*length+i+1), c.Read())
		}
	}
}

func TestStatefulCommandsFollowASlotThatMoves(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	c, waiter, key := s.Proxy.Dial(), s.Proxy.Dial(), s.KeyPerNode("k")[0]
	waiter.Send("BLPOP", key, "0")
	scene.UntilBlocked(t, s.Nodes[0], 1)
	s.Cluster.BeginMove(key, s.Nodes[1]).Finish()
	assert.Equal(t, testkit.Int(1), c.Do("RPUSH", key, "job"))
	assert.Equal(t, []string{key, "job"}, waiter.Read().Texts())

	s.Cluster.BeginMove(key, s.Nodes[2]).Finish()
	assert.Equal(t, []string{"1", "2"}, c.Pipeline("MULTI", "INCR "+key, "INCR "+key, "EXEC")[3].Texts())

	s.Cluster.BeginMove(key, s.Nodes[0]).Finish()
	c.OK("WATCH", key)
	assert.Equal(t, []string{"3"}, c.Pipeline("MULTI", "INCR "+key, "EXEC")[2].Texts())

	// The new owner knows nothing of the WATCH, so running the transaction there would lose an update.
	c.OK("WATCH", key)
	s.Cluster.BeginMove(key, s.Nodes[1]).Finish()
	waiter.OK("SET", key, "10")
	exec := c.Pipeline("MULTI", "SET "+key+" 4", "EXEC")[2]
	assert.True(t, exec.IsNil(), "EXEC answered %q", exec)
	assert.Equal(t, testkit.Bulk("10"), c.Do("GET", key))
}

func TestNoEntryIsLeftFromASlotsFormerOwner(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	tracked, strict := s.Proxy.Dial(), s.StartProxy("--consistency", "strict").Dial()
	from, to := s.Nodes[0], s.Nodes[1]
	for i, c := range []struct {
		name              string
		present, finished bool
	}{
		{"a key that moved", true, true}, {"a key that moved while its slot has not", true, false},
		// For these the former owner has nothing to report, and no command meets a redirect.
		{"an absent key", false, true}, {"an absent key in a slot that is moving", false, false},
	} {
		key, before := scene.KeyOwnedBy(t, tracked, from.Addr, strconv.Itoa(i)+"case"), testkit.Nil
		if c.present {
			tracked.OK("SET", key, "old")
			before = testkit.Bulk("old")
		}
		for range 3 {
			require.Equal(t, before, tracked.Do("GET", key), c.name)
			require.Equal(t, before, strict.Do("GET", key), c.name)
		}
		move := s.Cluster.BeginMove(key, to)
		if move.Migrate(key); c.finished {
			move.Finish()
		}
		require.Equal(t, testkit.OK, to.Dial().Pipeline("ASKING", "SET "+key+" new")[1])
		assert.Equal(t, testkit.Bulk("new"), strict.Do("GET", key), "%s, in strict mode", c.name)
		scene.UntilReply(t, tracked, testkit.Bulk("new"), "GET", key)
		if !c.finished {
			move.Finish()
		}

		scene.AwaitCachedGet(t, tracked, key, testkit.Bulk("new"))
		require.Equal(t, testkit.OK, to.Do("SET", key, "newer"))
		scene.UntilReply(t, tracked, testkit.Bulk("newer"), "GET", key)
		assert.Equal(t, testkit.Bulk(to.Addr), tracked.Do("GET_SHARD", key), c.name)
	}
}

func TestAPlannedClusterFailoverUnderLoadGoesUnnoticed(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t, quickFailover...)
	primary := s.Nodes[0]
	replica := s.Cluster.AddReplica(primary)
	s.Flags = []string{"--redis", replica.Addr}
	// A failover that gets no votes holds the primary's writes for five seconds, the default timeout.
	s.WithProxy("--redis-timeout", "30s")
	c, tags := s.Proxy.Dial(), s.KeyPerNode("k")
	load := startAppender(t, s.Proxy, "a", tags...)
	for _, next := range []*testkit.Redis{replica, primary} {
		c.OK("SET", tags[0], "old")
		scene.AwaitCachedGet(t, c, tags[0], testkit.Bulk("old"))
		next.TakeOver()
		require.Equal(t, testkit.OK, next.Do("SET", tags[0], "new"))
		scene.UntilReply(t, c, testkit.Bulk("new"), "GET", tags[0])
		load.awaitRounds(10)
		assert.Equal(t, testkit.Bulk(next.Addr), c.Do("GET_SHARD", tags[0]))
		scene.UntilReply(t, c, testkit.Int(1+3*len(tags)), "DBSIZE") // a replica's keys must not count
	}
	for i, list := range load.stop() {
		list.requireUndisturbed(t, s.Nodes[i])
	}
}

// That is how a bystander sees a failover, if it hears from the old primary before the new one.
func TestASlotStaysWithItsOwnerThoughOtherNodesHaveLostSightOfIt(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	c := s.Proxy.Dial()
	// A slot without an owner would go to the lowest address.
	owner := slices.MaxFunc(s.Nodes, func(a, b *testkit.Redis) int { return strings.Compare(a.Addr, b.Addr) })
	key := scene.KeyOwnedBy(t, c, owner.Addr, "k")
	slot := owner.Do("CLUSTER", "KEYSLOT", key).Text()
	others := slices.DeleteFunc(slices.Clone(s.Nodes), func(node *testkit.Redis) bool { return node == owner })
	bystanders := []*testkit.Client{others[0].Dial(), others[1].Dial()}
	for end := time.Now().Add(3 * time.Second); time.Now().Before(end); time.Sleep(10 * time.Millisecond) { // each node is asked in turn
		for _, bystander := range bystanders {
			bystander.Do("CLUSTER", "DELSLOTS", slot) // gossip gives it back
		}
		c.OK("SET", key, "v")
	}
}

func TestAClusterPrimaryThatFailsUnderLoadIsReplaced(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*testkit.Redis){"crashed": (*testkit.Redis).Kill, "hung": (*testkit.Redis).Freeze} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.NewShardedCluster(t, quickFailover...)
			// It is also the only node that the proxy was told of.
			primary := s.Nodes[1]
			replica := s.Cluster.AddReplica(primary)
			s.WithProxy()
			c, tags := s.Proxy.Dial(), s.KeyPerNode("k")
			absent := "{" + tags[1] + "}absent"
			require.Equal(t, testkit.Int(1), primary.Dial().Pipeline("SET "+tags[1]+" old", "WAIT 1 0")[1])
			scene.AwaitCachedGet(t, c, tags[1], testkit.Bulk("old"))
			require.Equal(t, testkit.Nil, c.Do("GET", absent))
			spared, struck := startAppender(t, s.Proxy, "a", tags[0], tags[2]), startAppender(t, s.Proxy, "b", tags[1])

			fail(primary)
			testkit.Eventually(t, "the replica takes over", func() bool { return replica.Do("MSET", tags[1], "new", absent, "new") == testkit.OK })
			scene.UntilReply(t, c, testkit.Bulk("new"), "GET", tags[1])
			assert.Equal(t, testkit.Bulk("new"), c.Do("GET", absent))
			scene.AwaitCachedGet(t, c, tags[1], testkit.Bulk("new"))

			struck.stop()[0].requireRecovered(t, replica)
			lists := spared.stop()
			lists[0].requireUndisturbed(t, s.Nodes[0])
			lists[1].requireUndisturbed(t, s.Nodes[2])
			assert.Equal(t, testkit.Int(2+3*len(tags)), c.Do("DBSIZE"))
		})
	}
}

func TestAClusterThatIsAbsentAtStartIsFoundWhenItComes(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t)
	seed := s.Nodes[1]
	seed.Stop()
	proxy := testkit.StartProxy(t, seed.Addr)
	c := proxy.Dial()
	assert.Contains(t, c.Do("SET", "k", "v"), "cannot reach Redis")
	seed.Start()
	testkit.Eventually(t, "keys of all nodes are served", func() bool {
		replies := c.Pipeline("SET a 1", "SET b 2", "SET c 3")
		require.NotContains(t, strings.Join(shardReplyTexts(replies), " "), "MOVED")
		return replies[0]+replies[1]+replies[2] == testkit.OK+testkit.OK+testkit.OK
	})
	assert.Equal(t, "cluster", proxy.Info()["topology"])
}

func TestAClusterThatAnnouncesNoHostsIsReachedOnTheHostThatWasGiven(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CONFIG SET cluster-preferred-endpoint-type ip")
	s := scene.NewShardedCluster(t, "--cluster-preferred-endpoint-type", "unknown-endpoint").WithProxy()
	c, key := s.Proxy.Dial(), s.KeyPerNode("k")[0]
	assert.Equal(t, testkit.Int(1), c.Do("INCR", key))
	move := s.Cluster.BeginMove(key, s.Nodes[2])
	move.Migrate(key)
	assert.Equal(t, testkit.Int(2), c.Do("INCR", key))
	move.Finish()
	assert.Equal(t, testkit.Int(3), c.Do("INCR", key))
}

func TestABlockedReaderOfNewEntriesMissesNoneWhenItsSlotMoves(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	c, reader, stream := s.Proxy.Dial(), s.Proxy.Dial(), s.KeyPerNode("k")[0]
	c.Do("XADD", stream, "1-1", "f", "v")
	reader.Send("XREAD", "BLOCK", "0", "STREAMS", stream, "$")
	scene.UntilBlocked(t, s.Nodes[0], 1)
	move := s.Cluster.BeginMove(stream, s.Nodes[1])
	move.Migrate(stream)
	c.Do("XADD", stream, "2-1", "f", "v")
	move.Finish()
	assert.Equal(t, c.Do("XREAD", "STREAMS", stream, "1-1"), reader.Read())

	reader.Send("XREAD", "BLOCK", "0", "STREAMS", stream, "{"+stream+"}absent", "$", "$")
	scene.UntilBlocked(t, s.Nodes[1], 1)
	c.Do("XADD", "{"+stream+"}absent", "1-1", "f", "v")
	assert.Equal(t, c.Do("XREAD", "STREAMS", "{"+stream+"}absent", "0"), reader.Read())
}
