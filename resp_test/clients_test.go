package resp_test

import (
	"bytes"
	"context"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	redigo "github.com/gomodule/redigo/redis"
	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/internal/testkit"
)

// runClient runs a program that must succeed, and returns what it printed on either stream.
func runClient(t *testing.T, stdin, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, testkit.Tool(t, program), args...)
	cmd.Stdin = strings.NewReader(stdin)
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s %q printed:\n%s", program, args, bytes.TrimSpace(output))
	return string(output)
}

// hostAndPort returns an address as flags of redis-cli and redis-benchmark, followed by more.
func hostAndPort(t *testing.T, addr string, more ...string) []string {
	t.Helper()
	host, port, err := net.SplitHostPort(addr)
	require.NoError(t, err)
	return append([]string{"-h", host, "-p", port}, more...)
}

func TestRedisCLIPrintsWhatItPrintsForRedis(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	s.direct.Pipeline("DEBUG POPULATE 300", "HSET hash a 1 b 2", "ZADD zset 1.5 a", "RPUSH list a b c", "SADD set 1 2")
	const typed = "GET key:1\nGET key:1\nHGETALL hash\nZSCORE zset a\nGET hash\nMULTI\nLLEN list\nEXEC\nSELECT 1\nGET key:1\n"
	for _, flags := range [][]string{
		{"--no-raw"}, {"--no-raw", "-3"}, {"-n", "1", "DBSIZE"}, {"--scan"}, {"--scan", "--pattern", "key:1*"}, {"--bigkeys"},
	} {
		want := runClient(t, typed, "redis-cli", hostAndPort(t, s.redis.Addr, flags...)...)
		require.NotEmpty(t, want)
		assert.Equal(t, want, runClient(t, typed, "redis-cli", hostAndPort(t, s.proxy.Addr, flags...)...), flags)
	}
	assert.Positive(t, s.proxy.Stat("hits"))
}

func TestRedisCLIPipesInBulk(t *testing.T) {
	stack := everydayStack(t)
	const commands = 10_000
	key := stack.Key("counter")
	output := runClient(t, strings.Repeat(testkit.Encode("INCR", key), commands),
		"redis-cli", hostAndPort(t, stack.ProxyAddr, "--pipe")...)
	assert.Contains(t, output, "errors: 0, replies: "+strconv.Itoa(commands))
	assert.Equal(t, testkit.Bulk(strconv.Itoa(commands)), stack.Direct().Do("GET", key))
}

func TestRedisBenchmarkRunsItsWholeSuite(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	for _, pipeline := range []string{"1", "8"} {
		run := func(addr string) (tests []string) {
			output := runClient(t, "", "redis-benchmark", hostAndPort(t, addr, "-n", "80", "-c", "5", "-P", pipeline, "--csv")...)
			for line := range strings.Lines(output) {
				name, _, _ := strings.Cut(line, ",")
				tests = append(tests, name)
			}
			return tests
		}
		got := run(s.proxy.Addr)
		assert.Contains(t, got, `"GET"`)
		assert.Equal(t, run(s.redis.Addr), got)
	}
	assert.Positive(t, s.proxy.Stat("hits"))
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

func TestGoRedisWorksWithItsDefaults(t *testing.T) {
	stack := everydayStack(t)
	key, hash, list, channel := stack.Key("k"), stack.Key("hash"), stack.Key("list"), stack.Key("news")
	ctx := t.Context()
	client := goredis.NewClient(&goredis.Options{Addr: stack.ProxyAddr})
	t.Cleanup(func() { _ = client.Close() })

	require.ErrorIs(t, client.Get(ctx, key).Err(), goredis.Nil)
	require.NoError(t, client.Watch(ctx, func(tx *goredis.Tx) error {
		_, err := tx.TxPipelined(ctx, func(pipe goredis.Pipeliner) error {
			pipe.Set(ctx, key, 1, time.Hour)
			pipe.HSet(ctx, hash, "f", "v")
			pipe.RPush(ctx, list, "a")
			return nil
		})
		return err
	}, key))
	require.NoError(t, goredis.NewScript("return redis.call('INCR', KEYS[1])").Run(ctx, client, []string{key}).Err())
	untilCached(t, stack, func() {
		assert.Equal(t, "2", client.Get(ctx, key).Val())
		assert.Equal(t, map[string]string{"f": "v"}, client.HGetAll(ctx, hash).Val())
	})
	assert.Equal(t, []string{list, "a"}, client.BLPop(ctx, time.Second, list).Val())

	subscriber := client.Subscribe(ctx, channel)
	t.Cleanup(func() { _ = subscriber.Close() })
	_, err := subscriber.ReceiveTimeout(ctx, testkit.Patience)
	require.NoError(t, err)
	require.NoError(t, client.Publish(ctx, channel, "hello").Err())
	message, err := subscriber.ReceiveTimeout(ctx, testkit.Patience)
	require.NoError(t, err)
	assert.Equal(t, &goredis.Message{Channel: channel, Payload: "hello"}, message)
}

func TestRueidisWorksWithItsDefaultsAndItsOwnCache(t *testing.T) {
	stack := everydayStack(t)
	key, channel := stack.Key("k"), stack.Key("news")
	ctx, cancel := context.WithTimeout(t.Context(), testkit.Patience)
	defer cancel()
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{stack.ProxyAddr}})
	require.NoError(t, err)
	t.Cleanup(client.Close)

	require.NoError(t, client.Do(ctx, client.B().Set().Key(key).Value("old").Build()).Error())
	cachedGet := func() (value string, local bool) {
		result := client.DoCache(ctx, client.B().Get().Key(key).Cache(), time.Hour)
		value, err := result.ToString()
		require.NoError(t, err)
		return value, result.IsCacheHit()
	}
	testkit.Eventually(t, "rueidis has cached the key", func() bool {
		value, local := cachedGet()
		assert.Equal(t, "old", value)
		return local
	})
	stack.Direct().OK("SET", key, "new")
	testkit.Eventually(t, "rueidis has heard of the write", func() bool {
		value, _ := cachedGet()
		return value == "new"
	})

	publisher := stack.Dial()
	subscribed := rueidis.WithOnSubscriptionHook(ctx, func(rueidis.PubSubSubscription) {
		assert.NoError(t, publisher.TryWrite(testkit.Encode("PUBLISH", channel, "hello")))
	})
	var heard string
	err = client.Receive(subscribed, client.B().Subscribe().Channel(channel).Build(), func(m rueidis.PubSubMessage) {
		heard = m.Message
		cancel()
	})
	require.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, "hello", heard)
}
