package operations_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// slowTime is more than the slow log's threshold.
const slowTime = 15 * time.Millisecond

// slowly sends commands, and holds back whatever Redis sends for slowTime.
func slowly(s *scene.Scene, c *testkit.Client, lines ...string) {
	sent := func(traffic string) bool {
		return strings.Contains(traffic, testkit.Encode(strings.Fields(lines[len(lines)-1])...))
	}
	gate := s.Relay.Hold(testkit.FromRedis, sent)
	var request string
	for _, line := range lines {
		request += testkit.Encode(strings.Fields(line)...)
	}
	c.Write(request)
	gate.WaitCaught()
	scene.SleepPast(time.Now().Add(slowTime))
	gate.Release()
	for range lines {
		c.Read()
	}
}

// slowEntries returns the entries of the slow log by their command. On a busy machine any command can be among them.
func slowEntries(c *testkit.Client) map[string][]testkit.Reply {
	entries := map[string][]testkit.Reply{}
	for _, entry := range c.Do("NEARCACHE", "SLOWLOG", "GET", "-1").Elements() {
		fields := entry.Elements()
		entries[strings.Join(fields[3].Texts(), " ")] = fields
	}
	return entries
}

func TestTheSlowLogShowsWhatAClientWaitedFor(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	c := s.DialWith("CLIENT", "SETNAME", "shop")
	slowly(s, c, "SET k v")
	slowly(s, c, "GET other", "KEYS nothing")
	c.Do("BLPOP", "empty", "0.05")

	entries := slowEntries(s.Client)
	assert.Contains(t, entries, "KEYS nothing", "of a pipeline, the likeliest cause")
	assert.NotContains(t, entries, "BLPOP empty 0.05")
	require.Len(t, entries["SET k v"], 7)
	number := func(field int) int64 {
		n, err := strconv.ParseInt(entries["SET k v"][field].Text(), 10, 64)
		require.NoError(t, err)
		return n
	}
	assert.InDelta(t, time.Now().Unix(), number(1), 2*testkit.Patience.Seconds())
	assert.GreaterOrEqual(t, number(2), number(6))
	assert.GreaterOrEqual(t, number(6), slowTime.Microseconds())
	assert.Equal(t, c.Conn.LocalAddr().String(), entries["SET k v"][4].Text())
	assert.Equal(t, "shop", entries["SET k v"][5].Text())

	assert.Len(t, s.Client.Do("NEARCACHE", "SLOWLOG", "GET", "1").Elements(), 1)
	assert.Regexp(t, `^:([2-9]|\d\d+)\r`, s.Client.Do("NEARCACHE", "SLOWLOG", "LEN"))
	s.Client.OK("NEARCACHE", "SLOWLOG", "RESET")
	assert.NotContains(t, slowEntries(s.Client), "SET k v")
}

func TestTheSlowLogHoldsNoPasswordAndShowsOnlyTheUsersKeys(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	own := strings.Replace(s.Redis.Addr, ":", " ", 1)
	for line, want := range map[string]string{
		"AUTH nobody hunter2":                          "AUTH (redacted)",
		"HELLO 2 AUTH nobody hunter2":                  "HELLO (redacted)",
		"ACL SETUSER somebody >hunter2":                "ACL ",
		"CONFIG SET masterauth hunter2":                "CONFIG ",
		"MIGRATE " + own + " absent 0 10 AUTH hunter2": "MIGRATE (redacted)",
		"COMMAND GETKEYS AUTH hunter2":                 "COMMAND ",
		"hunter2 typed at the prompt":                  "(redacted)",
	} {
		s.Client.OK("NEARCACHE", "SLOWLOG", "RESET")
		slowly(s, s.Proxy.Dial(), line)
		assert.NotContains(t, s.Client.Do("NEARCACHE", "SLOWLOG", "GET", "-1"), "hunter2")
		logged := false
		for command := range slowEntries(s.Client) {
			logged = logged || strings.HasPrefix(command, want)
		}
		assert.True(t, logged, line)
	}

	s.Direct.OK(strings.Fields(testkit.WithHello("ACL SETUSER tenant on >pw ~mine:* +get +slowlog"))...)
	slowly(s, s.Client, "SET mine:k v")
	slowly(s, s.Client, "SET theirs:k v")
	entries := slowEntries(s.DialWith("AUTH", "tenant", "pw"))
	assert.Contains(t, entries, "SET mine:k v")
	assert.NotContains(t, entries, "SET theirs:k v")
}
