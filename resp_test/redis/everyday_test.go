package redis_test

import (
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// untilCached repeats a read until the proxy has served a hit meanwhile. With given addresses that
// may be another test's hit, so those that use it do not run in parallel there.
func untilCached(t *testing.T, stack *testkit.Stack, read func()) {
	t.Helper()
	observer := stack.Dial()
	before := observer.ProxyInfo().Int(t, "hits")
	testkit.Eventually(t, "a read is a hit", func() bool {
		read()
		return observer.ProxyInfo().Int(t, "hits") > before
	})
}

// everydayStack returns a default stack that no other test is using at the time.
func everydayStack(t *testing.T) *testkit.Stack {
	t.Helper()
	if !testkit.Given() {
		t.Parallel()
	}
	return testkit.DefaultStack(t)
}

func TestAValueIsCachedAndFollowsWritesFromEitherSide(t *testing.T) {
	stack := everydayStack(t)
	c, key := stack.Dial(), stack.Key("k")
	c.OK("SET", key, "first")
	untilCached(t, stack, func() { assert.Equal(t, testkit.Bulk("first"), c.Do("GET", key)) })

	stack.Dial().OK("SET", key, "second")
	untilCached(t, stack, func() { assert.Equal(t, testkit.Bulk("second"), c.Do("GET", key)) })

	stack.Direct().Do("DEL", key)
	scene.UntilReply(t, c, testkit.Nil, "GET", key)
}

func TestEachDataTypeIsCachedInBothProtocols(t *testing.T) {
	stack := everydayStack(t)
	c, direct := stack.Dial(), stack.Direct()
	for write, read := range map[string]string{
		"SET % v": "GET %", "HSET % f v": "HGETALL %", "RPUSH % a b": "LRANGE % 0 -1",
		"SADD % a": "SMEMBERS %", "ZADD % 1.5 a": "ZRANGE % 0 -1 WITHSCORES",
	} {
		key := stack.Key(strings.Fields(write)[0])
		require.False(t, c.Pipeline(strings.Replace(write, "%", key, 1))[0].IsError())
		read = strings.Replace(read, "%", key, 1)
		for _, protocol := range []string{"2", "3"} {
			c.Do("HELLO", protocol)
			direct.Do("HELLO", protocol)
			untilCached(t, stack, func() { assert.Equal(t, direct.Pipeline(read), c.Pipeline(read)) })
		}
	}
}

func TestKeysAndValuesMayHoldAnyBytes(t *testing.T) {
	stack := everydayStack(t)
	every := make([]byte, 256)
	for i := range every {
		every[i] = byte(i)
	}
	c := stack.Dial()
	for i, value := range []string{"", "\r\n$-1\r\n", strings.Repeat(string(every), 300)} {
		key := stack.Key(string(every) + strconv.Itoa(i))
		c.OK("SET", key, value)
		untilCached(t, stack, func() { assert.Equal(t, testkit.Bulk(value), c.Do("GET", key)) })
	}
}

func TestDatabasesKeepTheirOwnValues(t *testing.T) {
	stack := everydayStack(t)
	c, key := stack.Dial(), stack.Key("k")
	c.OK("SET", key, "in 0")
	untilCached(t, stack, func() { c.Do("GET", key) })
	assert.Equal(t, []testkit.Reply{testkit.OK, testkit.Nil, testkit.OK, testkit.Bulk("in 0")},
		c.Pipeline("SELECT 1", "GET "+key, "SELECT 0", "GET "+key))
}

func TestCommandsCanBeTypedAsOverTelnet(t *testing.T) {
	stack := everydayStack(t)
	key := stack.Key("k")
	converse := func(c *testkit.Client) string {
		c.Write("\r\nset " + key + " \"two\\x20words\"\r\n  get\t" + key + "\nGET '" + key + "'\r\nnonsense\r\nquit\r\n")
		return c.ReadToEnd()
	}
	got := converse(stack.Dial())
	assert.Equal(t, converse(stack.Direct()), got)
}

func TestWatchAbortsATransactionWhenACachedKeyChanges(t *testing.T) {
	stack := everydayStack(t)
	c, key := stack.Dial(), stack.Key("k")
	untilCached(t, stack, func() { c.Do("GET", key) })
	c.OK("WATCH", key)
	stack.Direct().OK("SET", key, "theirs")

	assert.True(t, c.Pipeline("MULTI", "SET "+key+" ours", "EXEC")[2].IsNil())
	scene.UntilReply(t, c, testkit.Bulk("theirs"), "GET", key)
}

// A stale read after WATCH would lose an update without any error.
func TestCheckAndSetLosesNoUpdateBesideDirectWriters(t *testing.T) {
	stack := everydayStack(t)
	const increments = 50
	key := stack.Key("counter")
	stack.Direct().OK("SET", key, "0")
	clients := []*testkit.Client{stack.Dial(), stack.Dial(), stack.Direct()}
	var running sync.WaitGroup
	for _, c := range clients {
		running.Go(func() {
			do := func(args ...string) testkit.Reply {
				reply, err := c.TryDo(args...)
				assert.NoError(t, err)
				return reply
			}
			for done := 0; done < increments && !t.Failed(); {
				do("GET", key)
				do("WATCH", key)
				n, err := strconv.Atoi(do("GET", key).Text())
				assert.NoError(t, err)
				do("MULTI")
				do("SET", key, strconv.Itoa(n+1))
				if !do("EXEC").IsNil() {
					done++
				}
			}
		})
	}
	running.Wait()
	assert.Equal(t, testkit.Bulk(strconv.Itoa(len(clients)*increments)), stack.Direct().Do("GET", key))
}

func TestABlockedClientDelaysNoOneAndGetsItsRepliesInOrder(t *testing.T) {
	stack := everydayStack(t)
	blocked, other := stack.Dial(), stack.Dial()
	list, key := stack.Key("list"), stack.Key("k")
	untilCached(t, stack, func() { blocked.Do("GET", key) })
	blocked.Write(testkit.Encode("PING") + testkit.Encode("BLPOP", list, "0") + testkit.Encode("GET", key))
	assert.Equal(t, testkit.Pong, blocked.Read())
	direct := stack.Direct()
	testkit.Eventually(t, "Redis has blocked the pop", func() bool {
		return testkit.ParseInfo(direct.Do("INFO", "clients").Text()).Int(t, "blocked_clients") > 0
	})
	assert.True(t, blocked.Silent(0))

	other.OK("SET", key, "written meanwhile")
	other.Do("RPUSH", list, "a")
	assert.Equal(t, []string{list, "a"}, blocked.Read().Texts())
	assert.Equal(t, testkit.Bulk("written meanwhile"), blocked.Read())
}

func TestSubscribersGetTheMessagesThatRedisSends(t *testing.T) {
	stack := everydayStack(t)
	publisher, channel := stack.Dial(), stack.Key("news")
	for _, protocol := range []string{"2", "3"} {
		for _, subscribe := range [][]string{{"SUBSCRIBE", channel}, {"PSUBSCRIBE", channel + "*"}} {
			c, direct := stack.Dial(), stack.Direct()
			c.Do("HELLO", protocol)
			direct.Do("HELLO", protocol)
			require.Equal(t, direct.Do(subscribe...), c.Do(subscribe...))
			for i := range 20 {
				publisher.Do("PUBLISH", channel, strconv.Itoa(i))
			}
			for range 20 {
				require.Equal(t, direct.Read(), c.Read())
			}
			assert.Equal(t, direct.Do("GET", channel), c.Do("GET", channel))
		}
	}
}

func TestAClientsOwnTrackingCoversKeysThatTheProxyHasCached(t *testing.T) {
	stack := everydayStack(t)
	key := stack.Key("k")
	c, direct := stack.Dial(), stack.Direct()
	c.Do("HELLO", "3")
	direct.Do("HELLO", "3")
	untilCached(t, stack, func() { c.Do("GET", key) })
	require.Equal(t, direct.Pipeline("CLIENT TRACKING ON", "GET "+key), c.Pipeline("CLIENT TRACKING ON", "GET "+key))

	stack.Dial().OK("SET", key, "new")
	assert.Equal(t, direct.Read(), c.Read())
	assert.Equal(t, testkit.Bulk("new"), c.Do("GET", key))
}

func TestInfoAndCommandDescribeRedis(t *testing.T) {
	stack := everydayStack(t)
	c, direct := stack.Dial(), stack.Direct()
	want := testkit.ParseInfo(direct.Do("INFO").Text())
	got := testkit.ParseInfo(c.Do("INFO").Text())
	for _, field := range []string{"redis_version", "run_id", "role"} {
		require.NotEmpty(t, want[field])
		assert.Equal(t, want[field], got[field], field)
	}
	// Valkey calls the field server_mode.
	assert.Equal(t, "standalone", got["redis_mode"]+got["server_mode"])
	requireSameReplies(t, stack.RedisAddr, stack.ProxyAddr, "COMMAND", "COMMAND DOCS get", "INFO nonsense")
}
