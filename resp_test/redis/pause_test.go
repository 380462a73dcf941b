package redis_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func untilInfoShowsBlocked(t *testing.T, c *testkit.Client, clients int) {
	t.Helper()
	testkit.Eventually(t, "INFO counts the clients that wait", func() bool {
		return testkit.ParseInfo(c.Do("INFO", "clients").Text()).Int(t, "blocked_clients") == clients
	})
}

func TestAPauseOfWritesHoldsEachClientThatMayWriteAndNoOther(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT UNPAUSE")
	s := scene.New(t)
	s.CacheOld("k")
	queued := s.Proxy.Dial()
	queued.Pipeline("MULTI", "SET d 1")
	s.Client.OK("CLIENT", "PAUSE", "600000", "WRITE")
	queued.Send("EXEC")

	held := map[*testkit.Client][]testkit.Reply{queued: {"*1\r\n+OK\r\n"}}
	for _, write := range []struct {
		sent   string
		before []testkit.Reply // what the client gets before it waits
		after  []testkit.Reply
	}{
		{"SET a 1", nil, []testkit.Reply{testkit.OK}},
		{"PING\r\nINCR b", []testkit.Reply{testkit.Pong}, []testkit.Reply{testkit.Int(1)}},
		{"PUBLISH news x", nil, []testkit.Reply{testkit.Int(0)}},
		{"PFCOUNT none", nil, []testkit.Reply{testkit.Int(0)}},
		{"EVAL return(7) 0", nil, []testkit.Reply{testkit.Int(7)}},
		{"MULTI\r\nSET c 1\r\nEXEC", []testkit.Reply{testkit.OK}, []testkit.Reply{"+QUEUED\r\n", "*1\r\n+OK\r\n"}},
	} {
		c := s.Proxy.Dial()
		c.Write(write.sent + "\r\n")
		for _, want := range write.before {
			require.Equal(t, want, c.Read(), write.sent)
		}
		held[c] = write.after
		untilInfoShowsBlocked(t, s.Client, len(held))
	}

	free := []string{"GET a", "TTL k", "SET wrong", "MULTI", "GET k", "EXEC", "KEYS k", "EVAL_RO return(1) 0"}
	assert.Equal(t, s.Direct.Pipeline(free...), s.Client.Pipeline(free...))
	noWrites := []string{"EVAL", "#!lua flags=no-writes\nreturn 1", "0"}
	assert.Equal(t, s.Direct.Do(noWrites...), s.Client.Do(noWrites...))
	assert.Equal(t, testkit.Bulk("old"), s.Warm(s.Client, "GET", "k"))
	untilInfoShowsBlocked(t, s.Client, len(held))

	s.Client.OK("CLIENT", "UNPAUSE")
	for c, replies := range held {
		for _, want := range replies {
			assert.Equal(t, want, c.Read())
		}
	}
}

func TestAPauseOfWritesOutlastsTheTimeoutAlsoForAReadThatRedisTakesForAWrite(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT UNPAUSE")
	s := scene.New(t, "--redis-timeout", "1s")
	s.CacheOld("k")
	s.Client.OK("CLIENT", "PAUSE", "2500", "WRITE")
	writer := s.Proxy.Dial()
	writer.Send("SET", "other", "v")
	assert.Equal(t, testkit.Bulk("old"), s.Client.Do("GETEX", "k"))
	assert.Equal(t, testkit.OK, writer.Read())
}

func TestThePausedWriteOfAClientThatLeavesIsNotRun(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT UNPAUSE")
	s := scene.New(t)
	s.Client.OK("CLIENT", "PAUSE", "600000", "WRITE")
	c := s.Proxy.Dial()
	c.Send("SET", "k", "v")
	untilInfoShowsBlocked(t, s.Client, 1)
	c.Close()
	untilInfoShowsBlocked(t, s.Client, 0)
	s.Client.OK("CLIENT", "UNPAUSE")
	assert.True(t, s.Client.Do("GET", "k").IsNil())
}

func TestAPauseOfAllCommandsHoldsHitsAndIsNoOutage(t *testing.T) {
	t.Parallel()
	const pause = 4500 * time.Millisecond // beyond the timeout, which a busy machine needs to be long
	redis := testkit.StartRedis(t)
	proxy := testkit.StartHTTPProxy(t, redis.Addr, "--redis-timeout", "3s")
	reader, writer := proxy.Dial(), proxy.Dial()
	reader.OK("SET", "k", "v")
	scene.AwaitCachedGet(t, reader, "k", testkit.Bulk("v"))

	began := time.Now()
	writer.OK("CLIENT", "PAUSE", "4500")
	writer.Send("INCR", "n")
	newcomer := proxy.Dial()
	newcomer.Send("CLIENT", "SETNAME", "newcomer")
	reader.Send("GET", "k")
	for reader.Silent(pause/20) && time.Since(began) < pause-time.Second/2 {
		require.Contains(t, proxy.HTTP().Get("/readyz").Outcome(), "200")
	}
	assert.Equal(t, testkit.Bulk("v"), reader.Read())
	assert.GreaterOrEqual(t, time.Since(began), pause-time.Millisecond)
	assert.Equal(t, testkit.Int(1), writer.Read())
	assert.Equal(t, testkit.OK, newcomer.Read())
	assert.NotContains(t, proxy.Logs(), "Redis is away")
	assert.Zero(t, proxy.Info().Sub("node0").Int(t, "errors"))
}

func TestAPauseEndsWithTheRedisThatWasPaused(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Client.OK("CLIENT", "PAUSE", "600000")
	s.Redis.Restart()
	scene.UntilReply(t, s.Proxy.Dial(), testkit.OK, "SET", "k", "v")
}

func TestAPauseCoversEveryNode(t *testing.T) {
	testkit.Needs(t, "CLIENT UNPAUSE")
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		operator, keys := s.Proxy.Dial(), s.KeyPerNode("k")
		operator.OK("CLIENT", "PAUSE", "600000", "WRITE")
		var writers []*testkit.Client
		for _, key := range keys {
			c := s.Proxy.Dial()
			c.Send("SET", key, "v")
			writers = append(writers, c)
		}
		untilInfoShowsBlocked(t, operator, len(writers))
		operator.OK("CLIENT", "UNPAUSE")
		for _, c := range writers {
			assert.Equal(t, testkit.OK, c.Read())
		}
	})
}

func TestAPausedTransactionCountsAsBlockedOnEveryNode(t *testing.T) {
	testkit.Needs(t, "CLIENT UNPAUSE")
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		operator, keys := s.Proxy.Dial(), s.KeyPerNode("k")
		operator.OK("CLIENT", "PAUSE", "600000", "WRITE")
		for _, key := range keys {
			s.Proxy.Dial().Write("MULTI\r\nSET " + key + " v\r\nEXEC\r\n")
		}
		untilInfoShowsBlocked(t, operator, len(keys))
		operator.OK("CLIENT", "UNPAUSE")
		untilInfoShowsBlocked(t, operator, 0)
	})
}
