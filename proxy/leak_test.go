package proxy_test

import (
	"context"
	"log/slog"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nearcache/nearcache/proxy"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

// These tests look at every goroutine of the process, so they do not run in parallel.

func quietConfig(redisAddr string) proxy.Config {
	cfg := proxy.DefaultConfig()
	cfg.Addr, cfg.HTTPAddr, cfg.RedisAddr = testkit.Loopback(0), testkit.Loopback(0), redisAddr
	// No goroutine may count on a timeout to end it.
	cfg.RedisTimeout = time.Hour
	cfg.Logger = slog.New(slog.DiscardHandler)
	return cfg
}

// startWatched returns a server, and a function that shuts it down and checks that it left nothing running.
func startWatched(t *testing.T, cfg proxy.Config) (addr string, shutDown func(timeout time.Duration) error) {
	t.Helper()
	before := goleak.IgnoreCurrent()
	server, err := proxy.Start(cfg)
	require.NoError(t, err)
	return server.Addr().String(), func(timeout time.Duration) error {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), timeout)
		defer cancel()
		err := server.Shutdown(ctx)
		goleak.VerifyNone(t, before)
		return err
	}
}

func TestShutdownLeavesNoGoroutineAndNoConnection(t *testing.T) {
	for _, consistency := range []proxy.Consistency{proxy.Tracked, proxy.Strict, proxy.TTL} {
		t.Run(string(consistency), func(t *testing.T) {
			redis := testkit.StartRedis(t)
			cfg := quietConfig(redis.Addr)
			cfg.Consistency, cfg.IdleTimeout = consistency, time.Hour
			addr, shutDown := startWatched(t, cfg)
			for _, commands := range [][]string{
				{"SET k v", "GET k", "GET k"}, {"HELLO 3", "SELECT 1", "MGET k j"}, {"EVAL return 0"},
				{"MULTI", "INCR n", "EXEC"}, {"WATCH k"}, {"SUBSCRIBE news"},
			} {
				for _, reply := range testkit.Dial(t, addr).Pipeline(commands...) {
					require.False(t, reply.IsError(), "%q: %q", commands, reply)
				}
			}

			require.NoError(t, shutDown(testkit.Patience))
			testkit.Eventually(t, "Redis has no other client", func() bool { return len(redis.Clients()) == 1 })
		})
	}
}

func TestAShutdownThatRunsOutOfTimeLeavesNoGoroutine(t *testing.T) {
	redis := testkit.StartRedis(t)
	addr, shutDown := startWatched(t, quietConfig(redis.Addr))
	blocked, deaf, paused := testkit.Dial(t, addr), testkit.Dial(t, addr), testkit.Dial(t, addr)
	deaf.OK("SET", "large", strings.Repeat("v", 64<<10))
	deaf.Write(strings.Repeat("GET large\r\n", 256))
	deaf.Read()
	blocked.Send("BLPOP", "jobs", "0")
	testkit.Eventually(t, "a client is blocked", func() bool { return redis.Info("clients")["blocked_clients"] == "1" })
	redis.Dial().OK("CLIENT", "PAUSE", "600000", "WRITE")
	paused.Send("INCR", "n")
	testkit.Eventually(t, "a lane is paused", func() bool { return redis.Info("clients")["blocked_clients"] == "2" })

	assert.ErrorIs(t, shutDown(100*time.Millisecond), context.DeadlineExceeded)
}

func TestAServerThatNeverReachedRedisLeavesNoGoroutine(t *testing.T) {
	t.Run("absent", func(t *testing.T) {
		addr, shutDown := startWatched(t, quietConfig(testkit.NewRedis(t).Addr))
		require.True(t, testkit.Dial(t, addr).Do("GET", "k").IsError())
		assert.NoError(t, shutDown(testkit.Patience))
	})
	t.Run("hung", func(t *testing.T) {
		redis := testkit.StartRedis(t)
		redis.Freeze()
		addr, shutDown := startWatched(t, quietConfig(redis.Addr))
		c := testkit.Dial(t, addr)
		c.Send("GET", "k")
		testkit.WaitInside(t, "session.(*session).dispatch")
		require.True(t, c.Silent(0))
		// Whether the command counts as received, and so runs out the time, does not matter here.
		_ = shutDown(100 * time.Millisecond)
	})
}

func TestLostConnectionsLeaveNoGoroutine(t *testing.T) {
	redis := testkit.StartRedis(t)
	addr, shutDown := startWatched(t, quietConfig(redis.Addr))
	c := testkit.Dial(t, addr)
	for range 3 {
		testkit.Eventually(t, "Redis is reached", func() bool { return c.Do("GET", "k") == testkit.Nil })
		subscriber := testkit.Dial(t, addr)
		require.False(t, subscriber.Do("SUBSCRIBE", "news").IsError())
		redis.Dial().Pipeline("CLIENT KILL TYPE normal", "CLIENT KILL TYPE pubsub")
		subscriber.ReadToEnd()
	}
	assert.NoError(t, shutDown(testkit.Patience))
}

func TestAStartThatFailsLeavesNoGoroutineAndNoPort(t *testing.T) {
	cfg := quietConfig(testkit.StartRedis(t).Addr)
	taken, err := net.Listen("tcp", testkit.Loopback(0))
	require.NoError(t, err)
	defer taken.Close()
	cfg.Addr, cfg.HTTPAddr = testkit.Loopback(testkit.FreePort(t)), taken.Addr().String()
	before := goleak.IgnoreCurrent()

	_, err = proxy.Start(cfg)
	require.ErrorIs(t, err, syscall.EADDRINUSE)
	goleak.VerifyNone(t, before)
	_, err = testkit.TryDial(t, cfg.Addr)
	assert.ErrorIs(t, err, syscall.ECONNREFUSED)
}

// trippingLog stages a bug: it panics at the warning about an HTTP request, which is logged while a
// client is being served. It passes errors on to the test.
type trippingLog struct {
	slog.Handler
	errors chan string
}

func (trippingLog) Enabled(context.Context, slog.Level) bool { return true }

func (l trippingLog) Handle(_ context.Context, record slog.Record) error {
	if strings.Contains(record.Message, "HTTP request") {
		panic("staged")
	}
	if record.Level == slog.LevelError {
		l.errors <- record.Message
	}
	return nil
}

func TestAPanicClosesOnlyItsClientIsLoggedAndLeavesNoGoroutine(t *testing.T) {
	log := trippingLog{Handler: slog.DiscardHandler, errors: make(chan string, 10)}
	cfg := quietConfig(testkit.StartRedis(t).Addr)
	cfg.Logger = slog.New(log)
	addr, shutDown := startWatched(t, cfg)
	bystander := testkit.Dial(t, addr)
	bystander.OK("SET", "k", "v")

	for _, before := range []string{"", "GET k\r\n", "SUBSCRIBE news\r\n"} {
		victim := testkit.Dial(t, addr)
		victim.Write(before + "POST /\r\n")
		victim.ReadToEnd()
		require.Len(t, log.errors, 1, "after %q", before)
		assert.Contains(t, <-log.errors, "panic")
		assert.Equal(t, testkit.Bulk("v"), bystander.Do("GET", "k"))
	}
	assert.NoError(t, shutDown(testkit.Patience))
}
