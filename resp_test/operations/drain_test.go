package operations_test

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// endlessDrain outlasts testkit.Patience, so an exit that a test sees is not the timeout's doing.
const endlessDrain = "10m"

func waitUntilNotAccepting(t *testing.T, proxy *testkit.Proxy) {
	t.Helper()
	testkit.Eventually(t, "the port is closed", func() bool {
		c, err := testkit.TryDial(t, proxy.Addr)
		if err == nil {
			c.Close()
		}
		return err != nil
	})
}

func TestASignalLetsReceivedCommandsFinish(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			_, relay, proxy := scene.StartBehindRelay(t, "--shutdown-timeout", endlessDrain, "--redis-timeout", "1m")
			c := proxy.Dial()
			gate := relay.Hold(testkit.FromRedis, testkit.Sent("INCR", "n"))
			c.Write("INCR n\r\nGET n\r\nMULTI\r\nINCR n\r\nEXEC\r\nGET n\r\n")
			gate.WaitCaught()

			proxy.Signal(signal)
			waitUntilNotAccepting(t, proxy)
			require.True(t, proxy.Running())
			gate.Release()
			assert.Equal(t, ":1\r\n$1\r\n1\r\n+OK\r\n+QUEUED\r\n*1\r\n:2\r\n$1\r\n2\r\n", c.ReadToEnd())
			assert.Zero(t, proxy.ExitCode())
		})
	}
}

func TestADrainDeliversRepliesThatTheClientHasNotReadYet(t *testing.T) {
	t.Parallel()
	const count = 256
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr, "--shutdown-timeout", endlessDrain)
	value := strings.Repeat("v", 64<<10)
	redis.Do("SET", "k", value)
	c := proxy.Dial()
	c.Write(strings.Repeat("GET k\r\n", count))
	require.Equal(t, testkit.Bulk(value), c.Read())

	proxy.Signal(syscall.SIGTERM)
	waitUntilNotAccepting(t, proxy)
	assert.Equal(t, (count-1)*len(testkit.Bulk(value)), len(c.ReadToEnd()))
	assert.Zero(t, proxy.ExitCode())
}

func TestADrainAnswersEveryWriteThatItRunsForABusyClient(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr, "--shutdown-timeout", endlessDrain)
	c := proxy.Dial()
	c.Write(strings.Repeat("INCR n\r\n", 100))
	answered := 0
	for deadline := time.Now().Add(testkit.Patience); ; answered++ {
		require.True(t, time.Now().Before(deadline), "a client that keeps sending holds up the drain")
		if answered == 500 {
			proxy.Signal(syscall.SIGTERM)
		}
		_ = c.TryWrite("INCR n\r\n") // Once the proxy has closed, replies may still wait to be read.
		reply, err := c.TryRead()
		if err != nil {
			break
		}
		require.Equal(t, testkit.Int(answered+1), reply)
	}
	c.Close()
	assert.Zero(t, proxy.ExitCode())
	assert.Equal(t, answered, redis.Calls("incr"))
}

func TestClientsThatAreOwedNothingDoNotHoldUpADrain(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr, "--shutdown-timeout", endlessDrain)
	silent, idle, subscriber, halfway := proxy.Dial(), proxy.Dial(), proxy.Dial(), proxy.Dial()
	idle.Do("GET", "k")
	subscriber.Do("SUBSCRIBE", "news")
	halfway.Write("PING\r\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$5\r\nva")
	halfway.Read()

	proxy.Signal(syscall.SIGTERM)
	assert.Zero(t, proxy.ExitCode())
	for _, c := range []*testkit.Client{silent, idle, subscriber, halfway} {
		assert.Empty(t, c.ReadToEnd())
	}
	assert.Zero(t, redis.Calls("set"))
}

func TestTheShutdownTimeoutCutsOffWhatCannotFinish(t *testing.T) {
	t.Parallel()
	const timeout = 500 * time.Millisecond
	redis, relay, proxy := scene.StartBehindRelay(t, "--shutdown-timeout", timeout.String(), "--redis-timeout", "1m")
	redis.Do("SET", "large", strings.Repeat("v", 64<<10))
	blocked, deaf, waiting := proxy.Dial(), proxy.Dial(), proxy.Dial()
	blocked.Send("BLPOP", "jobs", "0")
	testkit.Eventually(t, "the client is blocked", func() bool { return redis.Info("clients")["blocked_clients"] == "1" })
	deaf.Do("GET", "large")
	deaf.Write(strings.Repeat("GET large\r\n", 256))
	deaf.Read()
	scene.SendAndHoldReply(t, redis, relay, waiting, "INCR", "n")
	redis.Freeze()

	start := time.Now()
	proxy.Signal(syscall.SIGTERM)
	assert.Zero(t, proxy.ExitCode())
	assert.GreaterOrEqual(t, time.Since(start), timeout*4/5, "only the last fifth is kept for closing")
	assert.Less(t, time.Since(start), timeout+scene.OutageSlack)
}

func TestAProxyThatNeverReachedRedisExitsAtOnce(t *testing.T) {
	t.Parallel()
	hung := testkit.StartRedis(t)
	hung.Freeze()
	for name, addr := range map[string]string{"absent": testkit.NewRedis(t).Addr, "hung": hung.Addr} {
		proxy := testkit.StartProxy(t, addr, "--shutdown-timeout", endlessDrain, "--redis-timeout", "1m")
		proxy.Signal(syscall.SIGTERM)
		assert.Zero(t, proxy.ExitCode(), name)
	}
}

// Closing while the kernel still holds replies would let the client's next byte reset them away.
func TestADrainDeliversItsRepliesToAClientThatWritesAgainBeforeItReads(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr, "--shutdown-timeout", endlessDrain)
	c, value := proxy.Dial(), strings.Repeat("v", 2000)
	c.OK("SET", "k", value)
	const pairs = 400
	c.Write(strings.Repeat("INCR n\r\nGET k\r\n", pairs))
	testkit.Eventually(t, "all has run", func() bool { return redis.Calls("incr") == pairs })
	proxy.Signal(syscall.SIGTERM)
	waitUntilNotAccepting(t, proxy)
	time.Sleep(time.Second) // A proxy that lingers only for a moment must fail too.
	testkit.WaitAsleep(t, proxy.Pid())
	_ = c.TryWrite("PING\r\n")
	assert.Equal(t, pairs, strings.Count(c.ReadToEnd(), value))
	assert.Zero(t, proxy.ExitCode())
}
