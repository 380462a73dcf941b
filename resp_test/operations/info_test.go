package operations_test

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// heatKey reads a key often enough for any sample to see it.
func heatKey(c *testkit.Client, key string, thousands int) {
	for range thousands {
		c.Write(strings.Repeat(testkit.Encode("GET", key), 1000))
		for range 1000 {
			c.Read()
		}
	}
}

// hotKeyNames returns the keys that NEARCACHE HOTKEYS lists.
func hotKeyNames(t *testing.T, c *testkit.Client, args ...string) []string {
	t.Helper()
	reply := c.Do(append([]string{"NEARCACHE", "HOTKEYS"}, args...)...)
	require.False(t, reply.IsError(), reply)
	var names []string
	for pair := range slices.Chunk(reply.Texts(), 2) {
		names = append(names, pair[0])
	}
	return names
}

func TestInfoNearcacheCountsWhatHappened(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr, "--size", "50", "--max-memory", "1MiB", "--max-clients", "70")
	proxy.WaitTracking("on")
	c := proxy.Dial()
	c.Do("PING")
	before := c.ProxyInfo()
	c.OK("SET", "k", strings.Repeat("v", 1000))
	for range 5 {
		c.Do("GET", "k")
	}

	info := c.ProxyInfo()
	for name, want := range map[string]int{"hits": 4, "misses": 1, "entries": 1, "max_entries": 50, "max_bytes": 1 << 20, "max_clients": 70} {
		assert.Equal(t, want, info.Int(t, name), name)
	}
	assert.InDelta(t, 2, info.Int(t, "forwarded")-before.Int(t, "forwarded"), 1, "the SET, the miss and perhaps an INFO")
	assert.Greater(t, info.Int(t, "bytes"), 1000)
	assert.Equal(t, "tracked", info["consistency"])
	assert.Equal(t, testkit.Topology(), info["topology"])
	assert.Subset(t, info.Sub("node0"), testkit.Info{"addr": redis.Addr, "up": "1", "tracking": "on", "errors": "0"})

	assert.Contains(t, c.Do("info", "NearCache").Text(), "hits:4\r\n")
	c.Do("HELLO", "3")
	assert.Equal(t, "=", string(c.Do("INFO", "nearcache")[:1]), "RESP3 has INFO as a verbatim string")
}

func TestNearcacheHelpNamesTheSubcommandsAndMistakesAreErrors(t *testing.T) {
	t.Parallel()
	c := testkit.DefaultStack(t).Dial()
	help := strings.Join(c.Do("nearcache", "help").Texts(), "\n")
	for _, subcommand := range []string{"HOTKEYS", "REPORT", "SLOWLOG", "FLUSH", "HELP"} {
		assert.Contains(t, help, subcommand)
	}
	for _, line := range []string{"NEARCACHE", "NEARCACHE NOSUCH", "NEARCACHE HOTKEYS many", "NEARCACHE HOTKEYS -1", "NEARCACHE HOTKEYS 1 2",
		"NEARCACHE REPORT 0", "NEARCACHE SLOWLOG", "NEARCACHE SLOWLOG GET -2", "NEARCACHE SLOWLOG LEN 1",
		"NEARCACHE FLUSH a b"} {
		assert.Regexp(t, `^-ERR `, c.Pipeline(line)[0], line)
	}
	assert.Equal(t, testkit.Pong, c.Do("PING"))
}

func TestHotKeysListsTheMostReadKeysFirstAmongManyColdOnes(t *testing.T) {
	t.Parallel()
	_, proxy := startWithHTTP(t)
	c := proxy.Dial()
	assert.Empty(t, hotKeyNames(t, c))
	for round := range 4 {
		heatKey(c, "hottest", 8)
		heatKey(c, "warm", 2)
		cold := make([]string, 1500)
		for i := range cold {
			cold[i] = "GET cold:" + strconv.Itoa(round*len(cold)+i)
		}
		c.Pipeline(cold...)
	}

	assert.Equal(t, []string{"hottest", "warm"}, hotKeyNames(t, c, "2"))
	assert.Equal(t, "hottest", hotKeyNames(t, c)[0])
	assert.Less(t, len(hotKeyNames(t, c, "100000")), 3000, "it does not remember every key")
	reads, err := strconv.Atoi(c.Do("NEARCACHE", "HOTKEYS", "1").Texts()[1])
	require.NoError(t, err)
	assert.InEpsilon(t, 32_000, reads, 0.8)
	assert.Regexp(t, `^\[\{"key":"hottest","reads":[1-9]\d+\},\{"key":"warm",`, proxy.HTTP().Get("/status/hotkeys").Body)
}

func TestNearcacheFlushEmptiesTheCacheAndLeavesRedisAlone(t *testing.T) {
	t.Parallel()
	redis, proxy := startWithHTTP(t)
	redis.Do("SET", "k", "v")
	c := proxy.Dial()
	c.Do("GET", "k")
	require.Equal(t, 1, proxy.Stat("entries"))

	c.OK("NEARCACHE", "FLUSH")
	assert.Zero(t, proxy.Stat("entries"))
	for range 2 {
		assert.Equal(t, testkit.Bulk("v"), c.Do("GET", "k"))
	}
	assert.Equal(t, 2, redis.Calls("get"))
}

func TestKeyNamesAndTheFlushAreForUsersWhomRedisAllowsAsMuch(t *testing.T) {
	t.Parallel()
	redis, proxy := startLockedWithHTTP(t)
	login := func(user string, rules ...string) *testkit.Client {
		require.Equal(t, testkit.OK, redis.Do(append([]string{"ACL", "SETUSER", user, "on", ">pw"}, rules...)...))
		c := proxy.Dial()
		c.OK("AUTH", user, "pw")
		return c
	}
	admin := login("admin", "~*", "+@all")
	reader := login("reader", "~*", "+get")
	tenant := login("tenant", "~mine:*", "+get", "+scan")
	flusher := login("flusher", "+flushall")
	redis.Do("SET", "theirs:k", "v")
	heatKey(admin, "theirs:k", 3)
	heatKey(tenant, "mine:k", 3)

	assert.ElementsMatch(t, []string{"theirs:k", "mine:k"}, hotKeyNames(t, admin))
	assert.Equal(t, []string{"mine:k"}, hotKeyNames(t, tenant))
	assert.Contains(t, report(t, admin), "theirs:k")
	assert.Contains(t, report(t, tenant), "mine:k")
	assert.NotContains(t, tenant.Do("NEARCACHE", "REPORT"), "theirs")
	for _, reply := range reader.Pipeline("NEARCACHE HOTKEYS", "NEARCACHE REPORT", "NEARCACHE SLOWLOG GET", "NEARCACHE SLOWLOG RESET") {
		assert.Regexp(t, `^-NOPERM`, reply)
	}
	assert.Regexp(t, `^-NOPERM`, reader.Do("INFO", "nearcache"))
	for _, reply := range proxy.Dial().Pipeline("NEARCACHE HOTKEYS", "NEARCACHE REPORT", "NEARCACHE SLOWLOG GET", "NEARCACHE FLUSH", "INFO nearcache") {
		assert.Regexp(t, `^-NOAUTH`, reply)
	}

	web := proxy.HTTP()
	assert.Equal(t, http.StatusUnauthorized, web.Get("/status/hotkeys").Status)
	assert.Equal(t, http.StatusForbidden, web.Get("/status/hotkeys", testkit.Basic("reader", "pw")).Status)
	assert.Regexp(t, `^\[\{"key":"mine:k","reads":\d+\}\]$`, web.Get("/status/hotkeys", testkit.Basic("tenant", "pw")).Body)
	assert.Equal(t, http.StatusUnauthorized, web.Get("/status/report").Status)
	assert.NotContains(t, web.Get("/status/report", testkit.Basic("tenant", "pw")).Body, "theirs")
	for _, open := range []string{"/", "/status", "/status/history", "/metrics"} {
		got := web.Get(open)
		assert.Equal(t, http.StatusOK, got.Status)
		assert.NotRegexp(t, `theirs:k|mine:k|sesame`, got.Body, open)
	}

	assert.Regexp(t, `^-NOPERM`, tenant.Do("NEARCACHE", "FLUSH"))
	assert.Positive(t, proxy.Stat("entries"))
	flusher.OK("NEARCACHE", "FLUSH")
	assert.Zero(t, proxy.Stat("entries"))
	assert.Equal(t, testkit.Bulk("v"), redis.Do("GET", "theirs:k"))
}
