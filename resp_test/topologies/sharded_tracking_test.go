package topologies_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const invalidateAll = testkit.Reply(">2\r\n$10\r\ninvalidate\r\n_\r\n")

func TestOnShardsAClientIsToldOfItsOwnTracking(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		s.RequireLikeOneRedis("CLIENT TRACKINGINFO", "CLIENT GETREDIR", "CLIENT TRACKING ON NOLOOP",
			"CLIENT TRACKINGINFO", "CLIENT GETREDIR", "CLIENT TRACKING OFF", "CLIENT GETREDIR")
	})
}

func TestOnShardsABlockedClientGetsItsInvalidations(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		c, keys := s.DialTracking(), s.KeyPerNode("k")
		c.Do("GET", keys[0])
		c.Send("BLPOP", keys[1], "0")
		scene.UntilBlocked(t, s.Nodes[1], 1)
		s.Nodes[0].Do("SET", keys[0], "v")
		assert.Equal(t, []string{keys[0]}, c.Read().Elements()[1].Texts())
	})
}

func TestATrackingClientIsToldToDropEverythingWhenASlotMoves(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	c, absent := s.DialTracking(), s.KeyPerNode("k")[0]
	require.True(t, c.Do("GET", absent).IsNil())
	s.Cluster.BeginMove(absent, s.Nodes[1]).Finish()
	assert.Equal(t, invalidateAll, c.Read())
}

func TestATrackingClientIsClosedWhenANodeJoins(t *testing.T) {
	t.Parallel()
	consul := testkit.StartConsulStandIn(t).Consul
	first, second := testkit.StartRedis(t), testkit.StartRedis(t)
	consul.Add("redis", first.Addr, first.Addr, 1)
	s := &scene.Sharded{T: t, Proxy: startConsulProxy(t, consul, "--consul-shards", "redis")}
	scene.AwaitNodes(t, s.Proxy, 1)
	c := s.DialTracking("BCAST")
	require.Equal(t, testkit.Pong, c.Do("PING"))
	consul.Add("redis", second.Addr, second.Addr, 1)
	assert.NotContains(t, c.ReadToEnd(), "ERR")
}
