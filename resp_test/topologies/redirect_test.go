package topologies_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestAScriptsOwnErrorIsNoRedirect(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	c, key := s.Proxy.Dial(), s.KeyPerNode("k")[0]
	stranger := testkit.StartRelay(t, testkit.StartRedis(t).Addr)
	target := s.Nodes[0].Do("CLUSTER", "KEYSLOT", key).Text() + " " + stranger.Addr
	const script = "redis.call('incr', KEYS[1]) return redis.error_reply(ARGV[1])"
	for i, text := range []string{"TRYAGAIN rate limited", "MOVED away", "MOVED " + target, "ASK " + target} {
		want := text
		if strings.HasSuffix(text, target) {
			want = "outcome is unknown" // it could be a real one, for a move that has been called off since
		}
		assert.Contains(t, c.Do("EVAL", script, "1", key, text).Text(), want)
		if !testkit.Lacks(t, "EVAL_RO return 0") {
			assert.Equal(t, text, c.Do("EVAL_RO", "return redis.error_reply(ARGV[1])", "0", text).Text())
		}
		assert.Equal(t, testkit.Int(i+1), c.Do("INCRBY", key, "0"), text)
	}
	assert.Zero(t, stranger.Accepted())
}

func TestScriptsFollowARealRedirect(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	c, key := s.Proxy.Dial(), s.KeyPerNode("k")[0]
	const script = "return redis.call('incr', KEYS[1])"
	sha := c.Do("SCRIPT", "LOAD", script).Text()
	c.Do("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('bump', function(KEYS) "+script+" end)")
	runs := 0
	for i, call := range [][]string{{"EVAL", script, "1", key}, {"EVALSHA", sha, "1", key, "unused"}, {"FCALL", "bump", "1", key}} {
		if call[0] == "FCALL" && testkit.Lacks(t, "FUNCTION LIST") {
			continue
		}
		move := s.Cluster.BeginMove(key, s.Nodes[(i+1)%len(s.Nodes)])
		for _, step := range []func(){func() { move.Migrate(key) }, move.Finish} {
			step()
			runs++
			require.Equal(t, testkit.Int(runs), c.Do(call...), call[0])
		}
	}
}

func TestABlockedCommandFollowsItsSlotAnyNumberOfTimes(t *testing.T) {
	t.Parallel()
	const timeout = time.Second
	s := scene.NewShardedCluster(t).WithProxy("--redis-timeout", timeout.String())
	waiter, key := s.Proxy.Dial(), s.KeyPerNode("k")[0]
	waiter.Send("BLPOP", key, "0")
	for i := range 5 {
		scene.UntilBlocked(t, s.Nodes[i%3], 1)
		// These waits add up to more than the timeout. An error that came late would be read in place of the job.
		require.True(t, waiter.Silent(timeout*6/10))
		s.Cluster.BeginMove(key, s.Nodes[(i+1)%3]).Finish()
	}
	s.Nodes[5%3].Do("RPUSH", key, "job")
	assert.Equal(t, []string{key, "job"}, waiter.Read().Texts())
}

func TestAReadDoesNotOvertakeARedirectedReadOfItsKey(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy("--redis-timeout", "1m")
	c, source := s.Proxy.Dial(), s.Nodes[0]
	for name, later := range map[string]string{"getrange": "GETRANGE @left 0 -1", "mget": "MGET @left @cached"} {
		tag := "{" + scene.KeyOwnedBy(t, c, source.Addr, name) + "}"
		c.OK("MSET", tag+"left", "old", tag+"moved", "old", tag+"cached", "other")
		scene.AwaitCachedGet(t, c, tag+"cached", testkit.Bulk("other"))
		move := s.Cluster.BeginMove(tag, s.Nodes[1])
		move.Migrate(tag + "moved")
		before := source.Calls(name)
		c.Write(strings.ReplaceAll("MGET @left @moved\r\n"+later+"\r\n", "@", tag))
		testkit.Eventually(t, "the later read has run", func() bool { return source.Calls(name) > before })
		require.Equal(t, testkit.OK, source.Do("SET", tag+"left", "new"))
		move.Finish()
		assert.Equal(t, []string{"new", "old"}, c.Read().Texts())
		assert.Contains(t, c.Read(), testkit.Bulk("new"), later)
	}
}

func TestAReadThatOptsInToTrackingFollowsAKeyThatHasMoved(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	key := s.KeyPerNode("k")[0]
	c := s.DialTracking("OPTIN")
	c.OK("SET", key, "v")
	s.Cluster.BeginMove(key, s.Nodes[1]).Migrate(key)
	for _, read := range []string{"GET " + key, "MULTI;GET " + key + ";EXEC"} {
		replies := c.Pipeline(strings.Split("CLIENT CACHING YES;"+read, ";")...)
		assert.Contains(t, replies[len(replies)-1], testkit.Bulk("v"))
		assert.Equal(t, invalidateAll, c.Read(), "the new owner does not track it")
	}
}
