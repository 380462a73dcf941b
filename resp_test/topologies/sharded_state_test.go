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

func TestShardChannelsOfSeveralNodesAreCountedTogetherAndFollowTheirSlots(t *testing.T) {
	t.Parallel()
	cluster := testkit.StartCluster(t, 2)
	proxy := testkit.StartProxy(t, cluster.Nodes[0].Addr)
	scene.AwaitNodes(t, proxy, 2)
	c, publisher := proxy.Dial(), proxy.Dial()
	if strings.Contains(cluster.Nodes[0].Do("SPUBLISH").Text(), "unknown command") {
		t.Skip("this Redis has no shard channels")
	}
	channels := []string{scene.KeyOwnedBy(t, c, cluster.Nodes[0].Addr, "a"), scene.KeyOwnedBy(t, c, cluster.Nodes[1].Addr, "b")}

	c.Send("SSUBSCRIBE", channels[0], channels[1])
	for i, channel := range channels {
		assert.Equal(t, []string{"ssubscribe", channel, strconv.Itoa(i + 1)}, c.Read().Texts())
	}
	hearsAll := func() {
		for _, channel := range channels {
			scene.UntilReply(t, publisher, testkit.Int(1), "SPUBLISH", channel, "hello")
			assert.Equal(t, []string{"smessage", channel, "hello"}, c.Read().Texts())
		}
	}
	hearsAll()
	cluster.BeginMove(channels[0], cluster.Nodes[1]).Finish()
	hearsAll()
	cluster.BeginMove(channels[1], cluster.Nodes[0]).Finish()
	hearsAll()

	c.Send("SUNSUBSCRIBE")
	assert.Equal(t, "1", c.Read().Texts()[2])
	assert.Equal(t, "0", c.Read().Texts()[2])
	assert.Equal(t, testkit.Pong, c.Do("PING"))
}

func TestTheFirstCrossSlotOfEachCommandIsLoggedWithAdvice(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		proxy, keys := s.StartProxy(), s.KeyPerNode("k")
		c := proxy.Dial()
		for range 3 {
			assert.Contains(t, c.Do("RENAME", keys[0], keys[1]), "CROSSSLOT")
			assert.Contains(t, c.Pipeline("MULTI", "INCR "+keys[0], "INCR "+keys[1], "EXEC")[3], "CROSSSLOT")
		}
		testkit.Eventually(t, "both are logged", func() bool { return strings.Contains(proxy.Logs(), "command=exec") })
		assert.Equal(t, 2, strings.Count(proxy.Logs(), "hash tag"))
	})
}

func TestWhatStaysWithinOneNodeOfSeveralAnswersAsRedisDoes(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		s.RequireLikeOneRedis(
			"WATCH $A", "WATCH $B", "UNWATCH", "MULTI", "SET $B 1", "EXEC",
			"WATCH $A", "WATCH $B", "MULTI", "DISCARD", "SET $A 1", "SET $B 2", "MULTI", "INCR $A", "EXEC",
			"MULTI", "PING", "MULTI", "WATCH $A", "INCR $B", "EXEC",
			"MULTI", "NOSUCHCOMMAND", "INCR $B", "EXEC", "MULTI", "INCR $A", "GET", "EXEC", "MGET $A $B",
			"MULTI", "TIME x", "EXEC", "MULTI", "EXEC", "EXEC", "DISCARD",
			"MULTI", "BLPOP {$B}list 0", "INCR $B", "EXEC", "BLPOP {$A}list 0.01",
		)
	})
}

func TestAWatchingClientGetsNoHits(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "ttl")
	s.Direct.OK("SET", "n", "1")
	s.Warm(s.Client, "GET", "n")
	s.Direct.Do("INCR", "n")
	s.Client.OK("WATCH", "n")
	assert.Equal(t, testkit.Bulk("2"), s.Client.Do("GET", "n"))
}

func TestTrackingWhileRepliesAreOffGetsNoReply(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		c := s.StartProxy().Dial()
		c.Write("CLIENT REPLY OFF\r\nCLIENT TRACKING ON\r\nCLIENT REPLY ON\r\nPING\r\nQUIT\r\n")
		assert.Equal(t, "+OK\r\n+PONG\r\n+OK\r\n", c.ReadToEnd())
	})
}

func TestTransactionsAnswerAsRedisDoesWhenItIsOutOfMemory(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("SET", "k", "old")
	s.Direct.OK("CONFIG", "SET", "maxmemory", "1")
	require.Contains(t, s.Direct.Do("SET", "k", "new"), "OOM")
	for _, queued := range []string{"SET k new", "GET k", "PING"} {
		lines := []string{"MULTI", queued, "EXEC", "GET k"}
		want := s.Direct.Pipeline(lines...)
		assert.Equal(t, want, s.Client.Pipeline(lines...), "%s in a pipeline", queued)
		for i, line := range lines {
			assert.Equal(t, want[i], s.Client.Pipeline(line)[0], "%s in turns: %s", queued, line)
		}
	}
}
