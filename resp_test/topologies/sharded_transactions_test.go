package topologies_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestARedirectedCommandDoesNotEndUpInTheTransactionAfterIt(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	keys, c := s.KeyPerNode("k"), s.Proxy.Dial()
	s.Cluster.BeginMove(keys[0], s.Nodes[1])
	assert.Equal(t, []testkit.Reply{testkit.Int(1), testkit.OK, "+QUEUED\r\n"},
		c.Pipeline("INCR "+keys[0], "MULTI", "SET "+keys[1]+" v"))
	assert.Equal(t, []string{"OK"}, c.Do("EXEC").Texts())
}

func TestAShardChannelThatMovesIsNotSubscribedWithinATransaction(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "SPUBLISH channel message")
	s := scene.NewShardedCluster(t).WithProxy()
	keys, c := s.KeyPerNode("k"), s.Proxy.Dial()
	c.Do("HELLO", "3")
	c.Do("SSUBSCRIBE", keys[0])
	c.Pipeline("MULTI", "SET "+keys[1]+" v")
	s.Cluster.BeginMove(keys[0], s.Nodes[1]).Finish()
	s.Nodes[0].Do("PING") // The old owner has told the proxy by now.
	assert.True(t, c.Unanswered())
	assert.Equal(t, []string{"OK"}, c.Do("EXEC").Texts())
	testkit.Eventually(t, "the channel has its subscriber again", func() bool {
		return s.Nodes[1].Do("SPUBLISH", keys[0], "hello") == testkit.Int(1)
	})
	assert.Equal(t, []string{"smessage", keys[0], "hello"}, c.Read().Texts())
}
