package topologies_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// requireStrictAcross has change give a cached key to another node, while its former owner reports nothing.
func requireStrictAcross(t *testing.T, s *scene.Sharded, key string, to *testkit.Redis, change func()) {
	t.Helper()
	c, from, direct := s.Proxy.Dial(), s.Cluster.Owner(key).Dial(), to.Dial()
	c.OK("SET", key, "old")
	scene.AwaitCachedGet(t, c, key, testkit.Bulk("old"))
	change()
	testkit.Eventually(t, "the new owner takes a write", func() bool { return direct.Do("SET", key, "new") == testkit.OK })
	testkit.Eventually(t, "the former owner knows", func() bool { return strings.HasPrefix(string(from.Do("TYPE", key)), "-MOVED") })
	require.Equal(t, testkit.Bulk("new"), c.Do("GET", key))
	scene.AwaitCachedGet(t, c, key, testkit.Bulk("new"))
}

func TestStrictReadsFollowASlotThatMovesAsAWhole(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t)
	help := strings.Join(s.Nodes[0].Do("CLUSTER", "HELP").Texts(), "\n")
	if !strings.Contains(help, "MIGRATION IMPORT") && !strings.Contains(help, "MIGRATESLOTS") {
		t.Skip("this server moves slots only key by key")
	}
	s.WithProxy("--consistency", "strict")
	key, from, to := s.KeyPerNode("k")[0], s.Nodes[0], s.Nodes[1]
	slot := from.Do("CLUSTER", "KEYSLOT", key).Text()
	requireStrictAcross(t, s, key, to, func() {
		reply := to.Do("CLUSTER", "MIGRATION", "IMPORT", slot, slot)
		if reply.IsUnknown() {
			reply = from.Do("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", slot, slot, "NODE", to.Do("CLUSTER", "MYID").Text())
		}
		require.False(t, reply.IsError(), "%q", reply)
	})
}

func TestStrictReadsFollowAPlannedFailoverThoughTheFormerPrimaryLagsBehind(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t)
	replica := s.Cluster.AddReplica(s.Nodes[0])
	s.WithProxy("--consistency", "strict")
	requireStrictAcross(t, s, s.KeyPerNode("k")[0], replica, func() {
		s.Nodes[0].Dial().Pipeline("CONFIG SET masteruser nobody", "CONFIG SET masterauth wrong") // so it never catches up
		replica.TakeOver()
	})
}

func TestABriefClusterDownIsNotPassedOn(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	if testkit.Before7() {
		t.Skip("Redis 6 cannot announce the relay's port once it runs")
	}
	node := testkit.StartCluster(t, 1, "--cluster-require-full-coverage", "yes").Nodes[0]
	relay := testkit.StartRelay(t, node.Addr)
	direct := node.Dial()
	direct.OK("CONFIG", "SET", "cluster-announce-port", strings.Split(relay.Addr, ":")[1])
	c := testkit.StartProxy(t, relay.Addr).Dial()
	c.OK("SET", "k", "0")
	gate := relay.Hold(testkit.FromRedis, testkit.Sent("INCR", "k"))
	direct.OK("CLUSTER", "DELSLOTS", "1")
	untilState := func(state string) {
		testkit.Eventually(t, "the Cluster's state is "+state, func() bool {
			return testkit.ParseInfo(direct.Do("CLUSTER", "INFO").Text())["cluster_state"] == state
		})
	}
	untilState("fail")
	c.Send("INCR", "k")
	require.True(t, gate.Delays(c))
	direct.OK("CLUSTER", "ADDSLOTS", "1")
	untilState("ok")
	gate.Release()
	assert.Equal(t, testkit.Int(1), c.Read())
	assert.Greater(t, relay.Count(testkit.All, "INCR", "k"), 1, "it was refused at first")
}

func TestANodeThatAnnouncesAQuestionMarkIsReachedAtItsIPAddress(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CONFIG SET cluster-preferred-endpoint-type ip")
	s := scene.NewShardedCluster(t, "--cluster-preferred-endpoint-type", "hostname").WithProxy()
	require.Contains(t, s.Nodes[0].Do("CLUSTER", "SLOTS"), testkit.Bulk("?"))
	c, key := s.Proxy.Dial(), s.KeyPerNode("k")[0]
	move := s.Cluster.BeginMove(key, s.Nodes[2])
	for i, step := range []func(){func() { move.Migrate(key) }, move.Finish} {
		step()
		assert.Equal(t, testkit.Bulk(strconv.Itoa(i+1)), c.Pipeline("INCR "+key, "GET "+key)[1])
	}
	assert.NotContains(t, s.Proxy.Logs(), "?:")
}
