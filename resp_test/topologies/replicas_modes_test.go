package topologies_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// What a replica fails to answer is sent again, which a read with a write behind it cannot be.
func TestInShadowModeAReadBeforeAWriteStaysOnThePrimary(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 1, "--caching", "shadow", "--lease", "10m")
	s.Client.Pipeline("HSET {k}hash f v", "SET {k}text v")
	s.UntilServed(s.Client, "DUMP", "{k}hash")
	s.UntilServed(s.Client, "DUMP", "{k}text")

	s.Client.Write("GET {k}hash\r\nMGET {k}text\r\nSET {k}other v\r\n")
	require.Contains(t, s.Client.Read(), "WRONGTYPE")
	assert.Equal(t, []string{"v"}, s.Client.Read().Texts())
	assert.Equal(t, testkit.OK, s.Client.Read())
	assert.Zero(t, s.Replicas[0].Calls("get")+s.Replicas[0].Calls("mget"))
}

func TestARightTakenAtThePrimaryEndsTheEntriesOfAReplicaThatHasGone(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 1, "--consistency", "ttl", "--ttl", "10m")
	for _, node := range []*testkit.Redis{s.Primary, s.Replicas[0]} {
		require.Equal(t, testkit.OK, node.Do("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all"))
	}
	s.Client = s.Proxy.Dial()
	s.Client.OK("AUTH", "app", "secret")
	s.CacheFromReplica("k")
	s.Replicas[0].Kill()
	s.UntilLeftOut(s.Replicas[0].Addr, "down")

	require.Equal(t, testkit.OK, s.Primary.Do("ACL", "SETUSER", "app", "-get"))
	testkit.Eventually(t, "the read is refused", func() bool { return s.Client.Do("GET", "k").IsError() })
}
