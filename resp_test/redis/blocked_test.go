package redis_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestABlockedClientIsSeenToLeaveBehindALongPipeline(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	leaver := s.Proxy.Dial()
	leaver.Write(testkit.Encode("BLPOP", "jobs", "0") + strings.Repeat(testkit.Encode("ECHO", strings.Repeat("x", 100)), 40_000))
	scene.UntilBlocked(t, s.Redis, 1)
	leaver.Close()
	scene.UntilBlocked(t, s.Redis, 0)
	assert.Equal(t, []testkit.Reply{testkit.Int(1), testkit.Int(1)}, s.Direct.Pipeline("RPUSH jobs job", "LLEN jobs"))
}

func TestAFlushBehindABlockedCommandStopsNoHitsUntilItsTurn(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("k")
	waiter := s.Proxy.Dial()
	waiter.Write("BLPOP jobs 0\r\nFLUSHALL\r\n")
	scene.UntilBlocked(t, s.Redis, 1)
	assert.Equal(t, testkit.Bulk("old"), s.Warm(s.Client, "GET", "k"))

	s.Direct.Do("RPUSH", "jobs", "job")
	assert.Equal(t, []string{"jobs", "job"}, waiter.Read().Texts())
	require.Equal(t, testkit.OK, waiter.Read())
	assert.Equal(t, testkit.Nil, s.Client.Do("GET", "k"))
}

func TestAClientWhoseCommandGetsNoReplyCanLeave(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	leaver := s.Proxy.Dial()
	leaver.Send("REPLCONF", "ACK", "0")
	dedicated := func() string { return s.Proxy.Info().Sub("node0")["dedicated"] }
	testkit.Eventually(t, "it has a dedicated connection", func() bool { return dedicated() == "1" })
	leaver.Close()
	testkit.Eventually(t, "that is closed", func() bool { return dedicated() == "0" })
}

func TestSwappingDatabasesWakesABlockedClient(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Client.OK("SELECT", "1")
	require.Equal(t, testkit.Int(1), s.Client.Do("RPUSH", "jobs", "job"))
	waiter := s.Proxy.Dial()
	waiter.Send("BLPOP", "jobs", "0")
	scene.UntilBlocked(t, s.Redis, 1)

	s.Client.OK("SWAPDB", "0", "1")
	assert.Equal(t, []string{"jobs", "job"}, waiter.Read().Texts())
	assert.Equal(t, testkit.Int(0), waiter.Do("LLEN", "jobs"))
}
