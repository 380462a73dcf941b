package harm_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestOnALimitedServiceClientsGetHitsAndShareConnections(t *testing.T) {
	t.Parallel()
	s := scene.NewLimited(t)
	s.Direct.Pipeline("ACL SETUSER app on >secret ~* +@all", "HSET h f v")
	before := scene.ConnectionsAt(t, s.Direct)
	for i := range 80 {
		c := s.DialWith("HELLO", fmt.Sprint(2+i%2), "SETNAME", fmt.Sprint("worker-", i))
		if i%4 < 2 {
			c.OK("AUTH", "app", "secret")
		}
		want := []testkit.Reply{"*2\r\n", "%1\r\n"}[i%2] + testkit.Bulk("f") + testkit.Bulk("v")
		require.Equal(t, want, s.Warm(c, "HGETALL", "h"))
	}
	assert.Less(t, scene.ConnectionsAt(t, s.Direct)-before, 40)
	assert.Equal(t, "on", s.Proxy.Info().Sub("node0")["tracking"])
	assert.NotContains(t, s.Proxy.Logs(), "level=WARN")
	assert.Empty(t, s.Direct.Do("ACL", "LOG").Elements())
}

func TestOnALimitedServicePrefixesAreWatchedToo(t *testing.T) {
	t.Parallel()
	s := scene.NewLimited(t, "--tracking-budget", "1")
	s.CacheOld("k:1")
	s.Direct.OK("SET", "k:1", "new")
	scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "k:1")
	assert.Zero(t, trackedKeys(t, s.Redis))
}
