package redis_test

import (
	"strconv"
	"strings"
	"testing"

	redigo "github.com/gomodule/redigo/redis"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestRedisCLIPrintsWhatItPrintsForRedis(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("DEBUG POPULATE 300", "HSET hash a 1 b 2", "ZADD zset 1.5 a", "RPUSH list a b c", "SADD set 1 2")
	typed := "GET key:1\nGET key:1\nHGETALL hash\nZSCORE zset a\nGET hash\nMULTI\nLLEN list\nEXEC\nSELECT " + testkit.DB(1) + "\nGET key:1\n"
	for _, flags := range [][]string{
		{"--no-raw"}, {"--no-raw", "-3"}, {"-n", testkit.DB(1), "DBSIZE"}, {"--scan"}, {"--scan", "--pattern", "key:1*"}, {"--bigkeys"},
	} {
		want := scene.RunClient(t, typed, "redis-cli", scene.HostAndPort(t, s.Redis.Addr, flags...)...)
		require.NotEmpty(t, want)
		assert.Equal(t, want, scene.RunClient(t, typed, "redis-cli", scene.HostAndPort(t, s.Proxy.Addr, flags...)...), flags)
	}
	assert.Positive(t, s.Proxy.Stat("hits"))
}

func TestRedisCLIPipesInBulk(t *testing.T) {
	stack := everydayStack(t)
	const commands = 10_000
	key := stack.Key("counter")
	output := scene.RunClient(t, strings.Repeat(testkit.Encode("INCR", key), commands),
		"redis-cli", scene.HostAndPort(t, stack.ProxyAddr, "--pipe")...)
	assert.Contains(t, output, "errors: 0, replies: "+strconv.Itoa(commands))
	assert.Equal(t, testkit.Bulk(strconv.Itoa(commands)), stack.Direct().Do("GET", key))
}

func TestRedisBenchmarkRunsItsWholeSuite(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	for _, pipeline := range []string{"1", "8"} {
		run := func(addr string) (tests []string) {
			output := scene.RunClient(t, "", "redis-benchmark", scene.HostAndPort(t, addr, "-n", "80", "-c", "5", "-P", pipeline, "--csv")...)
			for line := range strings.Lines(output) {
				name, _, _ := strings.Cut(line, ",")
				tests = append(tests, name)
			}
			return tests
		}
		got := run(s.Proxy.Addr)
		assert.Contains(t, got, `"GET"`)
		assert.Equal(t, run(s.Redis.Addr), got)
	}
	assert.Positive(t, s.Proxy.Stat("hits"))
}

func TestRedigoWorksWithItsDefaults(t *testing.T) {
	stack := everydayStack(t)
	key, channel := stack.Key("k"), stack.Key("news")
	dial := func() redigo.Conn {
		conn, err := redigo.Dial("tcp", stack.ProxyAddr)
		require.NoError(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	conn := dial()

	_, err := redigo.String(conn.Do("GET", key))
	require.ErrorIs(t, err, redigo.ErrNil)
	require.NoError(t, conn.Send("MULTI"))
	require.NoError(t, conn.Send("INCR", key))
	require.NoError(t, conn.Send("INCR", key))
	counts, err := redigo.Ints(conn.Do("EXEC"))
	require.NoError(t, err)
	assert.Equal(t, []int{1, 2}, counts)
	_, err = redigo.NewScript(1, "return redis.call('INCR', KEYS[1])").Do(conn, key)
	require.NoError(t, err)
	untilCached(t, stack, func() {
		n, err := redigo.Int(conn.Do("GET", key))
		require.NoError(t, err)
		assert.Equal(t, 3, n)
	})

	subscriber := redigo.PubSubConn{Conn: dial()}
	require.NoError(t, subscriber.Subscribe(channel))
	require.IsType(t, redigo.Subscription{}, subscriber.ReceiveWithTimeout(testkit.Patience))
	_, err = conn.Do("PUBLISH", channel, "hello")
	require.NoError(t, err)
	assert.Equal(t, redigo.Message{Channel: channel, Data: []byte("hello")}, subscriber.ReceiveWithTimeout(testkit.Patience))
}
