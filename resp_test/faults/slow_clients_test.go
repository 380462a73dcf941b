package faults_test

import (
	"io"
	"net"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

const (
	floodValueSize = 32 << 10
	floodReplies   = 1024 // 32 MB: several times what the sockets and a limit of 2mb hold
)

// A replyFlood makes floodReplies replies, each of which ends in value, come to a client that is not reading.
type replyFlood func(c, direct *testkit.Client, value string)

var replyFloods = map[string]replyFlood{
	"hits": func(c, direct *testkit.Client, value string) {
		direct.OK("SET", "k", value)
		c.Do("GET", "k")
		c.Write(strings.Repeat(testkit.Encode("GET", "k"), floodReplies))
	},
	"forwarded replies": func(c, direct *testkit.Client, value string) {
		direct.Do("SADD", "k", value)
		c.Write(strings.Repeat(testkit.Encode("SRANDMEMBER", "k"), floodReplies))
	},
	"messages": func(c, direct *testkit.Client, value string) {
		c.Do("SUBSCRIBE", "news")
		// One command, and no wait for it, so that a slow machine cannot make the subscriber look stopped.
		direct.Send("EVAL", "for _ = 1, ARGV[1] do redis.call('PUBLISH', 'news', ARGV[2]) end", "0", strconv.Itoa(floodReplies), value)
	},
}

// forEachFlood runs a test on a client to which a flood is on its way.
func forEachFlood(t *testing.T, limit string, test func(t *testing.T, proxy *testkit.Proxy, c *testkit.Client, readOne func())) {
	t.Parallel()
	for name, flood := range replyFloods {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// Redis's own limit for subscribers must not act before the proxy's.
			redis := testkit.StartRedis(t, "--client-output-buffer-limit", "pubsub", "0", "0", "0")
			proxy := testkit.StartProxy(t, redis.Addr, "--client-buffer-limit", limit)
			proxy.WaitTracking("on")
			c := proxy.Dial()
			// Left alone, the kernel would grow this buffer until it took much of the flood.
			require.NoError(t, c.Conn.(*net.TCPConn).SetReadBuffer(128<<10))
			value := strings.Repeat("v", floodValueSize)
			flood(c, redis.Dial(), value)

			test(t, proxy, c, func() {
				reply := c.Read()
				require.True(t, strings.HasSuffix(string(reply), string(testkit.Bulk(value))), "%.100q", reply)
			})
		})
	}
}

func TestAClientThatStopsReadingIsDroppedPastItsLimit(t *testing.T) {
	forEachFlood(t, "2mb", func(t *testing.T, proxy *testkit.Proxy, c *testkit.Client, _ func()) {
		other := proxy.Dial()
		testkit.Eventually(t, "the client is dropped", func() bool {
			other.OK("SET", "other", "v")
			return other.ProxyInfo().Int(t, "dropped_clients") == 1
		})
		assert.Less(t, len(c.ReadToEnd()), floodReplies*floodValueSize)
		proxy.WaitForLog("--client-buffer-limit")
	})
}

func TestAClientThatStopsReadingWithinItsLimitDelaysNoOneAndLosesNothing(t *testing.T) {
	forEachFlood(t, "256mb", func(t *testing.T, proxy *testkit.Proxy, _ *testkit.Client, readOne func()) {
		// The flooded client reads only after these, so if they waited for it they would never end.
		other := proxy.Dial()
		for i := 1; i <= 200; i++ {
			require.Equal(t, testkit.Int(i), other.Do("INCR", "other"))
		}
		for range floodReplies {
			readOne()
		}
		assert.Zero(t, proxy.Stat("dropped_clients"))
	})
}

func TestAClientThatReadsSlowlyIsNotDropped(t *testing.T) {
	forEachFlood(t, "2mb", func(t *testing.T, proxy *testkit.Proxy, _ *testkit.Client, readOne func()) {
		// It dawdles for longer than the three seconds after which a stopped client goes.
		for i := range floodReplies {
			if i < 70 {
				time.Sleep(50 * time.Millisecond)
			}
			readOne()
		}
		assert.Zero(t, proxy.Stat("dropped_clients"))
	})
}

func TestASmallPipelineOfLargeRepliesCannotFillMemoryPastTheLimit(t *testing.T) {
	t.Parallel()
	for name, read := range map[string]string{"hits": "GET text", "forwarded replies": "SRANDMEMBER set"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testkit.StartRedis(t)
			proxy := testkit.StartMeasuredProxy(t, redis.Addr, "--client-buffer-limit", "2mb")
			proxy.WaitTracking("on")
			value := strings.Repeat("v", 256<<10)
			redis.Do("SET", "text", value)
			redis.Do("SADD", "set", value)
			c := proxy.Dial()
			c.Pipeline(read)
			before := proxy.Memory()

			c.Write(strings.Repeat(read+"\r\n", 1024)) // asks for 256 MB
			testkit.Eventually(t, "the client is dropped", func() bool { return proxy.Stat("dropped_clients") == 1 })
			assert.Less(t, proxy.Memory().Peak-before.Peak, 128*testkit.MB)
		})
	}
}

func TestAClientThatStopsInTheMiddleOfACommandDelaysNoOne(t *testing.T) {
	t.Parallel()
	stack := testkit.DefaultStack(t)
	key := stack.Key("k")
	stalled, other := stack.Dial(), stack.Dial()
	command := testkit.Encode("SET", key, "stalled")

	stalled.Write(testkit.Encode("PING") + command[:len(command)-5])
	assert.Equal(t, testkit.Pong, stalled.Read())
	other.OK("SET", key, "other")
	assert.Equal(t, testkit.Bulk("other"), other.Do("GET", key))

	stalled.Write(command[len(command)-5:])
	assert.Equal(t, testkit.OK, stalled.Read())
	assert.Equal(t, testkit.Bulk("stalled"), other.Do("GET", key))
}

func TestTimeSpentOnASlowReaderDoesNotCountAgainstRedis(t *testing.T) {
	t.Parallel()
	const timeout = 3 * time.Second
	redis := testkit.StartRedis(t)
	c := testkit.StartProxy(t, redis.Addr, "--redis-timeout", timeout.String()).Dial()
	require.NoError(t, c.Conn.(*net.TCPConn).SetReadBuffer(128<<10))
	value := strings.Repeat("v", 14*testkit.MB)
	redis.Do("SET", "large", value)
	c.OK("WATCH", "k")

	// The second reply waits on the dedicated connection while the first is read, for longer than the timeout.
	c.Write("SUBSTR large 0 -1\r\nSUBSTR large 0 -1\r\nQUIT\r\n")
	require.NoError(t, c.Conn.SetReadDeadline(time.Now().Add(testkit.Patience)))
	const pieces = 200
	for range pieces {
		_, err := io.CopyN(io.Discard, c.Conn, floodValueSize)
		require.NoError(t, err)
		time.Sleep((timeout + time.Second) / pieces)
	}
	rest := c.ReadToEnd()
	assert.Equal(t, 2*len(testkit.Bulk(value))+len(testkit.OK), pieces*floodValueSize+len(rest), "it ends with %q", rest[max(0, len(rest)-200):])
}

func TestAStallOfTheProxyDoesNotCountAgainstAReader(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr, "--client-buffer-limit", "1mb", "--redis-timeout", "1m")
	c := proxy.Dial()
	require.NoError(t, c.Conn.(*net.TCPConn).SetReadBuffer(128<<10))
	value := strings.Repeat("v", 8*testkit.MB)
	redis.Do("SET", "large", value)
	c.Send("GET", "large")
	require.False(t, c.Silent(testkit.Patience))

	// As when its machine is paused or throttled, for longer than a client may take nothing.
	proxy.Freeze()
	thaw := time.AfterFunc(3500*time.Millisecond, func() { _ = syscall.Kill(proxy.Pid(), syscall.SIGCONT) })
	defer thaw.Stop()
	assert.True(t, c.Read() == testkit.Bulk(value), "the value came back changed")
}
