package faults_test

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const (
	// outageTimeout is the --redis-timeout of these tests.
	outageTimeout = time.Second

	proxyErrorPrefix = "-ERR nearcache: "
	// redisIsFull starts Redis's error, which goes on in other words in cluster mode.
	redisIsFull = "ERR max number of clients"
)

func startForOutage(t *testing.T, redisAddr string, flags ...string) *testkit.Proxy {
	t.Helper()
	return testkit.StartProxy(t, redisAddr, append([]string{"--redis-timeout", outageTimeout.String()}, flags...)...)
}

// assertPipelineFails checks that each command of a pipeline gets an error that matches a pattern, all within one timeout.
func assertPipelineFails(t *testing.T, c *testkit.Client, pattern string) {
	t.Helper()
	commands := []string{"SET during 1", "GET k", "INCR during", "MGET k j", "PING", "GET j", "DEL during"}
	start := time.Now()
	for i, reply := range c.Pipeline(commands...) {
		assert.True(t, reply.IsError(), "%s: %q", commands[i], reply)
		assert.Regexp(t, pattern, reply, commands[i])
	}
	assert.Less(t, time.Since(start), outageTimeout+scene.OutageSlack)
}

// occupyRedis takes every free place of a Redis with a small maxclients. It returns the occupants.
func occupyRedis(t *testing.T, redis *testkit.Redis) []*testkit.Client {
	t.Helper()
	var occupants []*testkit.Client
	testkit.Eventually(t, "Redis is full", func() bool {
		c := redis.Dial()
		if reply, _ := c.TryDo("PING"); reply == testkit.Pong {
			occupants = append(occupants, c)
			return false
		}
		// A place that a closed connection still held could come free later.
		return len(occupants) > 0
	})
	return occupants
}

func TestRedisMayBeAbsentAtStart(t *testing.T) {
	t.Parallel()
	redis := testkit.NewRedis(t)
	proxy := startForOutage(t, redis.Addr)
	c := proxy.Dial()

	assertPipelineFails(t, c, proxyErrorPrefix+"cannot reach Redis at "+redis.Addr)
	assert.Contains(t, c.Do("GET", "k"), "connection refused")

	redis.Start()
	scene.AssertServiceResumes(t, c)
	assert.Zero(t, redis.Calls("incr"), "a command that had failed was sent after all")
}

func TestAClientFromBeforeRedisStartedStillNeedsItsPassword(t *testing.T) {
	t.Parallel()
	redis := testkit.NewRedis(t, "--requirepass", "secret")
	c := startForOutage(t, "redis://:secret@"+redis.Addr).Dial()
	require.Contains(t, c.Do("AUTH", "wrong"), proxyErrorPrefix)
	require.Contains(t, c.Do("GET", "k"), proxyErrorPrefix)

	redis.Start()
	want := testkit.Dial(t, redis.Addr).Do("GET", "k")
	var got testkit.Reply
	testkit.Eventually(t, "Redis is reached", func() bool {
		got = c.Do("GET", "k")
		return !strings.HasPrefix(string(got), proxyErrorPrefix)
	})
	assert.Equal(t, want, got)
}

func TestPlainClientsOutliveARestartOfRedisWithTheirState(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--requirepass", "secret")
	proxy := startForOutage(t, "redis://:secret@"+redis.Addr)
	c := proxy.Dial()
	c.Pipeline("HELLO 3 AUTH default secret SETNAME worker", "SELECT "+testkit.DB(3), "SET k v", "GET k")

	for _, stop := range []func(){redis.Stop, func() { redis.Kill() }} {
		stop()
		testkit.Eventually(t, "the loss is noticed", func() bool { return c.Do("GET", "k").IsError() })
		assertPipelineFails(t, c, proxyErrorPrefix)

		redis.Start()
		scene.AssertServiceResumes(t, c)
		assert.Equal(t, testkit.Reply("_\r\n"), c.Do("GET", "k"), "the key went with Redis, and the client speaks RESP3")
		assert.Equal(t, testkit.Bulk("worker"), c.Do("CLIENT", "GETNAME"))
		assert.Equal(t, testkit.Bulk("v"), redis.Dial().Pipeline("SELECT "+testkit.DB(3), "GET after")[1])
	}
}

func TestWhileRedisLoadsItsErrorIsPassedOnAndNotKept(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CONFIG SET loading-process-events-interval-bytes 1024")
	redis := testkit.StartRedis(t)
	c := startForOutage(t, redis.Addr).Dial()
	c.OK("SET", "k", "v")
	redis.Dial().Pipeline("DEBUG POPULATE 50000", "SAVE")

	redis.Stop()
	redis.Launch("--key-load-delay", "1000", "--loading-process-events-interval-bytes", "1024")
	require.Contains(t, redis.Do("PING"), "-LOADING")
	// A Cluster's node has another error for commands with a key.
	refusal := regexp.MustCompile("LOADING|" + regexp.QuoteMeta(redis.Do("GET", "k").Text()))
	testkit.Eventually(t, "Redis's error is passed on", func() bool { return refusal.MatchString(string(c.Do("GET", "k"))) })
	assertPipelineFails(t, c, refusal.String())

	redis.Dial().OK("CONFIG", "SET", "key-load-delay", "0")
	testkit.Eventually(t, "Redis has loaded", func() bool { return !redis.Do("GET", "k").IsError() })
	scene.AssertServiceResumes(t, c)
	assert.Equal(t, testkit.Bulk("v"), c.Do("GET", "k"))
}

func TestAHungRedisFailsCommandsWithinTheTimeout(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := startForOutage(t, redis.Addr)
	c := proxy.Dial()
	c.OK("SET", "k", "v")

	redis.Freeze()
	assertPipelineFails(t, c, proxyErrorPrefix)
	// The kernel still accepts connections for Redis, so these wait for a handshake and not for a reply.
	assertPipelineFails(t, c, proxyErrorPrefix)
	newcomer := proxy.Dial()
	assertPipelineFails(t, newcomer, proxyErrorPrefix)

	redis.Thaw()
	scene.AssertServiceResumes(t, c)
	scene.AssertServiceResumes(t, newcomer)
}

func TestAHungRedisFailsARequestTooLargeForItsSocket(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	c := startForOutage(t, redis.Addr).Dial()
	c.OK("SET", "k", "v")

	redis.Freeze()
	assert.Contains(t, c.Do("SET", "large", strings.Repeat("v", 16*testkit.MB)), proxyErrorPrefix)
	redis.Thaw()
	scene.AssertServiceResumes(t, c)
	assert.Equal(t, testkit.Int(0), c.Do("EXISTS", "large"))
}

func TestAHungRedisDoesNotKeepATransactionWaiting(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	c := startForOutage(t, redis.Addr).Dial()
	c.OK("MULTI")

	redis.Freeze()
	start := time.Now()
	c.Send("INCR", "n")
	assert.NotContains(t, c.ReadToEnd(), "QUEUED")
	assert.Less(t, time.Since(start), outageTimeout+scene.OutageSlack)
}

func TestARedisAtItsOwnMaxclientsIsNamedAsTheCause(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--maxclients", "12")
	occupants := occupyRedis(t, redis)
	c := startForOutage(t, redis.Addr).Dial()

	assertPipelineFails(t, c, redisIsFull)
	for _, occupant := range occupants {
		occupant.Close()
	}
	scene.AssertServiceResumes(t, c)
}

func TestAFullRedisFailsOnlyWhatNeedsANewConnection(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := startForOutage(t, redis.Addr)
	proxy.WaitTracking("on")
	plain, blocking, transacting, admin := proxy.Dial(), proxy.Dial(), proxy.Dial(), redis.Dial()
	for _, c := range []*testkit.Client{plain, blocking, transacting} {
		c.OK("SET", "k", "v")
	}
	// The pool may have connections to spare, which would serve as new ones.
	for _, c := range redis.Clients() {
		if c["name"] == "" && c["cmd"] != "client|list" && c["id"] != admin.Do("CLIENT", "ID").Text() {
			admin.Do("CLIENT", "KILL", "ID", c["id"])
		}
	}
	admin.OK("CONFIG", "SET", "maxclients", "1")

	assert.Contains(t, blocking.Do("BLPOP", "jobs", "0"), redisIsFull)
	assert.Equal(t, testkit.Int(1), plain.Do("INCR", "plain"))

	// The lanes still work, but the body of a transaction that could not be opened must not take them.
	transacting.Write("MULTI\r\nINCR body\r\nBLPOP jobs 0\r\nINCR body\r\nEXEC\r\nQUIT\r\n")
	transacting.ReadToEnd()
	assert.Equal(t, testkit.Nil, admin.Do("GET", "body"))
}

func TestAnOutageCausesNoStormOfDials(t *testing.T) {
	t.Parallel()
	relay := testkit.StartRelay(t, testkit.StartRedis(t).Addr)
	proxy := startForOutage(t, relay.Addr)
	c := proxy.Dial()
	c.OK("SET", "k", "v")

	relay.Refuse(true)
	relay.Cut(testkit.All)
	start, before := time.Now(), relay.Accepted()
	// Long enough for a backoff without a ceiling to be late afterwards.
	for commands := 0; commands < 1000 || time.Since(start) < 3*time.Second; commands += 3 {
		require.True(t, c.Do("INCR", "n").IsError())
		newcomer := proxy.Dial()
		require.True(t, newcomer.Do("AUTH", "secret").IsError())
		require.True(t, newcomer.Do("BLPOP", "jobs", "0").IsError())
		newcomer.Close()
		time.Sleep(2 * time.Millisecond)
	}
	assert.Less(t, float64(relay.Accepted()-before)/time.Since(start).Seconds(), 30.0, "dials per second")
	assert.Less(t, strings.Count(proxy.Logs(), "\n"), 30, "the log is flooded")

	relay.Refuse(false)
	scene.AssertServiceResumes(t, c)
}

func TestTheTimeoutSparesCommandsThatAreMeantToWait(t *testing.T) {
	t.Parallel()
	const busyFor1500ms = `local function now() local t = redis.call('TIME') return t[1] * 1e6 + t[2] end
		local stop = now() + 1.5e6 while now() < stop do end return 1`
	for name, tc := range map[string]struct {
		command []string
		want    testkit.Reply
	}{
		"BLPOP":    {[]string{"BLPOP", "absent", "1.5"}, "*-1\r\n"},
		"XREAD":    {[]string{"XREAD", "BLOCK", "1500", "STREAMS", "absent", "$"}, "*-1\r\n"},
		"WAIT":     {[]string{"WAIT", "1", "1500"}, testkit.Int(0)},
		"DEBUG":    {[]string{"DEBUG", "SLEEP", "1.5"}, testkit.OK},
		"a script": {[]string{"EVAL", busyFor1500ms, "0"}, testkit.Int(1)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startForOutage(t, testkit.StartRedis(t).Addr).Dial()
			assert.Equal(t, tc.want, c.Do(tc.command...))
			scene.AssertServiceResumes(t, c)
		})
	}
}

func TestASlowScriptInAPipelinedTransactionHasNoTimeout(t *testing.T) {
	t.Parallel()
	c := testkit.StartProxy(t, testkit.StartRedis(t).Addr, "--redis-timeout", "1s").Dial()
	const spin = "local from = redis.call('time')[1] while redis.call('time')[1] - from < 3 do end return 1"
	require.Len(t, c.Pipeline("MULTI", "EXEC"), 2)
	c.Write(testkit.Encode("MULTI") + testkit.Encode("EVAL", spin, "0") + testkit.Encode("EXEC"))
	assert.Equal(t, "+OK\r\n+QUEUED\r\n*1\r\n:1\r\n", string(c.Read()+c.Read()+c.Read()))
}

func TestWhatFollowsAResetThatFailsDoesNotRunInTheOldDatabase(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "RESET")
	s := scene.New(t)
	c := s.DialWith("SELECT", "5")
	c.OK("SET", "k", "old")
	s.Relay.Refuse(true)
	s.Relay.Cut(func(sent string) bool { return !testkit.Lanes(sent) && !testkit.Link(sent) })
	c.Write("RESET\r\nSET k new\r\nQUIT\r\n")
	assert.Regexp(t, `^-ERR nearcache: .*\r\n$`, c.ReadToEnd())
	assert.Equal(t, testkit.Bulk("old"), s.Direct.Pipeline("SELECT 5", "GET k")[1])
}
