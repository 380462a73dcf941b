package redis_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

var timeStamp = regexp.MustCompile(`^\d{10}\.\d{6} `)

// monitored has c run some commands, and returns what a monitor shows up to their end, with "me" for c's address.
func monitored(t *testing.T, monitor, c *testkit.Client, run func()) (lines []string) {
	t.Helper()
	run()
	c.Do("ECHO", "the end")
	for {
		line := monitor.Read().Text()
		require.Regexp(t, timeStamp, line)
		if strings.Contains(line, "the end") {
			return lines
		}
		lines = append(lines, strings.Replace(timeStamp.ReplaceAllString(line, ""), c.Conn.LocalAddr().String(), "me", 1))
	}
}

func TestMonitorShowsWhatALoneRedisShows(t *testing.T) {
	t.Parallel()
	show := func(t *testing.T, dial func() *testkit.Client) []string {
		monitor, c := dial(), dial()
		monitor.OK("MONITOR")
		return monitored(t, monitor, c, func() {
			c.OK("SET", "k", "two \"words\"\\\r\n\t\a\b\x00\xff")
			for range 20 {
				c.Do("GET", "k")
			}
			c.Pipeline("get k", "INCR n", "GET n", "GET n", "MGET k", "NONSENSE secret", "GET", "CONFIG GET save", "PUBLISH news x")
			c.Pipeline("MULTI", "SET k v", "DISCARD", "BLPOP jobs 0.01", "WATCH k", "UNWATCH")
			if !testkit.Before7() { // it shows SELECT, EXEC and passwords in its own way
				c.Pipeline("SELECT "+testkit.DB(1), "MULTI", "SET k v", "GET k", "EXEC", "MULTI", "NONSENSE", "EXEC")
				c.Pipeline("AUTH default secret", "HELLO 2 AUTH default secret", "MIGRATE 127.0.0.1 1 absent 0 1 AUTH2 user secret")
			}
		})
	}
	want := show(t, testkit.StartRedis(t).Dial)
	for name, reach := range map[string]func(*testing.T, string) string{
		"directly":                 func(_ *testing.T, addr string) string { return addr },
		"from a different address": func(t *testing.T, addr string) string { return testkit.StartRelay(t, addr).Addr },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			proxy := testkit.StartProxy(t, reach(t, testkit.StartRedis(t).Addr))
			c := proxy.Dial()
			c.OK("SET", "warm", "v")
			scene.AwaitCachedGet(t, c, "warm", testkit.Bulk("v"))
			assert.Equal(t, want, show(t, proxy.Dial))

			monitor := proxy.Dial()
			monitor.OK("MONITOR")
			scene.AwaitCachedGet(t, c, "warm", testkit.Bulk("v"))
			before := proxy.Stat("hits")
			monitored(t, monitor, c, func() {})
			assert.Equal(t, []string{`[0 me] "GET" "warm"`}, monitored(t, monitor, c, func() { c.Do("GET", "warm") }))
			assert.Equal(t, before+1, proxy.Stat("hits"))
		})
	}
}

func TestMonitorShowsWhatScriptsCallAndRedisOtherClients(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr)
	monitor, c, direct := proxy.Dial(), proxy.Dial(), redis.Dial()
	monitor.OK("MONITOR")
	lines := monitored(t, monitor, direct, func() { c.Do("EVAL", "redis.call('incr',KEYS[1])", "1", "n") })
	require.Len(t, lines, 2)
	assert.Contains(t, lines[0], c.Conn.LocalAddr().String()+`] "EVAL"`)
	assert.Equal(t, `[0 lua] "incr" "n"`, lines[1])
}

func TestMonitorLeavesOutWhatRedisRefuses(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "app", "on", "nopass", "~mine", "+@all", "-monitor")
	app := s.DialWith("AUTH", "app", "any")
	assert.Contains(t, app.Do("MONITOR"), "NOPERM")
	monitor := s.DialWith("MONITOR")
	assert.Equal(t, []string{`[0 me] "GET" "mine"`}, monitored(t, monitor, app, func() { app.Pipeline("GET theirs", "GET mine") }))
}

func TestAMonitorThatDoesNotReadIsDroppedAndHoldsUpNobody(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--client-buffer-limit", "1mb")
	s.DialWith("MONITOR")
	value := strings.Repeat("x", 100<<10)
	testkit.Eventually(t, "it is dropped", func() bool {
		for range 10 {
			s.Client.OK("SET", "k", value)
		}
		return s.Proxy.Stat("dropped_clients") == 1
	})
}

func TestResetEndsMonitor(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "RESET")
	s := scene.New(t)
	monitor := s.DialWith("MONITOR")
	s.Client.OK("SET", "k", "v")
	monitor.Send("RESET")
	testkit.Eventually(t, "RESET is answered", func() bool { return monitor.Read() == "+RESET\r\n" })
	assert.Equal(t, testkit.Bulk("v"), s.Warm(monitor, "GET", "k"))
}
