package web

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fixture is a Server whose Clients go straight to a Redis, and are counted.
type fixture struct {
	*Server
	addr           string
	redis          *testkit.Redis
	opened, closed atomic.Int64
}

type directClient struct {
	conn   *testkit.Client
	closed *atomic.Int64
}

func (c directClient) Do(args ...string) []byte {
	reply, err := c.conn.TryDo(args...)
	if err != nil {
		return []byte("-ERR nearcache: " + err.Error() + "\r\n")
	}
	return []byte(reply)
}

func (c directClient) Close() {
	c.conn.Close()
	c.closed.Add(1)
}

func serve(t *testing.T, opts Options) *fixture {
	t.Helper()
	f := &fixture{}
	if opts.Stats == nil {
		opts.Stats = func() stats.Snapshot { return stats.Snapshot{} }
	}
	if opts.Connect == nil {
		f.redis = testkit.StartRedis(t)
		opts.Connect = func() (Client, bool) {
			f.opened.Add(1)
			conn, err := testkit.TryDial(t, f.redis.Addr)
			return directClient{conn, &f.closed}, err == nil
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	f.Server, f.addr = New(opts), listener.Addr().String()
	served := make(chan error)
	go func() { served <- f.Serve(listener) }()
	t.Cleanup(func() {
		assert.NoError(t, f.Shutdown(context.Background()))
		assert.NoError(t, <-served)
		assert.Equal(t, f.opened.Load(), f.closed.Load(), "every Client is closed, once")
	})
	return f
}

// serveStats serves a staged state, with no room for a Client.
func serveStats(t *testing.T, now stats.Snapshot) *testkit.HTTPClient {
	t.Helper()
	f := serve(t, Options{Stats: func() stats.Snapshot { return now }, Connect: func() (Client, bool) { return nil, false }})
	return testkit.DialHTTP(t, f.addr)
}

// blockedRead returns a connection whose read waits in Redis until the returned function is called.
func (f *fixture) blockedRead(t *testing.T) (c *testkit.HTTPClient, release func()) {
	t.Helper()
	f.redis.Do("SET", "k", "v")
	relay := testkit.StartRelay(t, f.redis.Addr)
	gate := relay.Hold(testkit.FromRedis, testkit.All)
	f.redis.Addr = relay.Addr
	c = testkit.DialHTTP(t, f.addr)
	c.Request(http.MethodGet, "/cache/k")
	gate.WaitCaught()
	return c, gate.Release
}

func TestAConnectionKeepsOneClientAndLogsInOnce(t *testing.T) {
	f := serve(t, Options{})
	f.redis.Do("ACL", "SETUSER", "ann", "on", ">secret", "~*", "+get")
	c := testkit.DialHTTP(t, f.addr)
	c.Get("/healthz")
	assert.Zero(t, f.opened.Load())
	for range 3 {
		assert.Equal(t, http.StatusNotFound, c.Get("/cache/k", testkit.Basic("ann", "secret")).Status)
	}
	assert.EqualValues(t, 1, f.opened.Load())
	assert.Equal(t, 1, f.redis.Calls("auth"))

	c.Close()
	testkit.Eventually(t, "the Client is closed", func() bool { return f.closed.Load() == 1 })
}

func TestAClientThatFailedIsReplaced(t *testing.T) {
	f := serve(t, Options{})
	c := testkit.DialHTTP(t, f.addr)
	c.Get("/cache/k")
	f.redis.Restart()
	assert.Equal(t, http.StatusInternalServerError, c.Get("/cache/k").Status)
	assert.Equal(t, http.StatusNotFound, c.Get("/cache/k").Status)
	assert.EqualValues(t, 2, f.opened.Load())
}

func TestAPanicClosesItsConnectionOnlyAndIsLogged(t *testing.T) {
	logger := make(chan *slog.Logger)
	logs := testkit.StartTask(t, func(_ context.Context, log *slog.Logger) { logger <- log })
	f := serve(t, Options{Logger: <-logger, Connect: func() (Client, bool) { panic("staged") }})
	c := testkit.DialHTTP(t, f.addr)
	c.Request(http.MethodGet, "/cache/k")
	assert.Empty(t, c.ReadToEnd())
	assert.Regexp(t, `level=ERROR .*cause=staged`, logs.Logs())
	assert.Equal(t, http.StatusOK, testkit.DialHTTP(t, f.addr).Get("/healthz").Status)
}

func TestShutdownFinishesAReadInProgress(t *testing.T) {
	f := serve(t, Options{})
	silent := testkit.DialHTTP(t, f.addr)
	c, release := f.blockedRead(t)
	done := make(chan error)
	go func() { done <- f.Shutdown(context.Background()) }()

	silent.Timeout = requestTimeout * 3 / 5
	assert.Empty(t, silent.ReadToEnd(), "a connection that sent nothing is not waited for")
	release()
	assert.Equal(t, "200 v", c.Response(http.MethodGet).Outcome())
	require.NoError(t, <-done)
	assert.EqualValues(t, 1, f.closed.Load())
}

func TestShutdownCutsOffAReadWhenItsTimeIsUp(t *testing.T) {
	f := serve(t, Options{})
	c, release := f.blockedRead(t)
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Millisecond)
	defer cancel()
	require.ErrorIs(t, f.Shutdown(ctx), context.DeadlineExceeded)
	assert.Empty(t, c.ReadToEnd())
	assert.Zero(t, f.closed.Load(), "a Client is not closed while it is in use")
	release()
}

func TestReadyMeansNotDrainingAndOneNodeUp(t *testing.T) {
	up, down := stats.Node{Up: true}, stats.Node{}
	for want, states := range map[string][]stats.Snapshot{
		"200 ok\n":      {{Nodes: []stats.Node{up}}, {Nodes: []stats.Node{down, up}}},
		"503 NOT_READY": {{}, {Nodes: []stats.Node{down, down}}, {Nodes: []stats.Node{up}, Draining: true}},
	} {
		for _, now := range states {
			c := serveStats(t, now)
			assert.Equal(t, want, c.Get("/readyz").Outcome(), "%+v", now)
			assert.Equal(t, "200 ok\n", c.Get("/healthz").Outcome())
		}
	}
}

func TestLatencyBucketsAreCumulative(t *testing.T) {
	latency := stats.Latencies{Sum: 3500 * time.Millisecond}
	latency.Counts[0], latency.Counts[3], latency.Counts[len(stats.LatencyBounds)] = 2, 5, 1
	body := serveStats(t, stats.Snapshot{Nodes: []stats.Node{{Addr: "a", Latency: latency}}}).Get("/metrics").Body
	for _, line := range []string{
		`bucket{node="a",le="0.0001"} 2`, `bucket{node="a",le="0.0005"} 2`, `bucket{node="a",le="0.001"} 7`,
		`bucket{node="a",le="2.5"} 7`, `bucket{node="a",le="+Inf"} 8`, `count{node="a"} 8`, `sum{node="a"} 3.5`,
	} {
		assert.Contains(t, body, "\nnearcache_backend_latency_seconds_"+line+"\n")
	}
}

func TestOnlyNamesOfThisMachineAreLocal(t *testing.T) {
	for _, host := range []string{"", "localhost", "LocalHost:80", "localhost.:80", "127.0.0.1", "127.8.9.1:80", "[::1]", "[::1]:80"} {
		assert.True(t, isLocalHost(host), host)
	}
	for _, host := range []string{"example.com", "localhost.example.com:80", "127.0.0.1.example.com", "192.0.2.1:80", "[2001:db8::1]"} {
		assert.False(t, isLocalHost(host), host)
	}
}

func TestAnyHostIsServedWhenNotBoundToLoopback(t *testing.T) {
	c := testkit.DialHTTP(t, serve(t, Options{Loopback: false}).addr)
	c.Write("GET /healthz HTTP/1.1\r\nHost: cache.example.com\r\n\r\n")
	assert.Equal(t, http.StatusOK, c.Response(http.MethodGet).Status)
}

func TestKeyNamesAreMadePrintable(t *testing.T) {
	assert.Equal(t, "user:é <b>", printable([]byte("user:é <b>")))
	assert.Equal(t, `\xff\x00\n\u202e`, printable([]byte("\xff\x00\n\u202e")))
	assert.Equal(t, strings.Repeat("k", 200)+"…", printable([]byte(strings.Repeat("k", 201))))
}
