package freshness_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const staleLease = 400 * time.Millisecond

// silence holds back all that Redis says, and returns when the proxy takes it to be away.
func silence(s *scene.Scene) *testkit.Gate {
	s.T.Helper()
	gate := s.Relay.Hold(testkit.FromRedis, testkit.All)
	scene.SleepPast(time.Now().Add(staleLease + staleLease/4))
	return gate
}

func TestAReadIsNotStaleBehindACommandThatRedisHasAnswered(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--serve-stale", "5m", "--lease", staleLease.String())
	s.CacheOld("{k}data")
	s.Client.Pipeline("SET {k}lock mine NX", "DEL {k}lock")
	gate := silence(s)
	s.Direct.OK("SET", "{k}data", "new")
	s.Client.Write("SET {k}lock mine NX\r\nGET {k}data\r\n")
	scene.UntilReply(t, s.Direct, testkit.Bulk("mine"), "GET", "{k}lock")
	gate.Release()
	require.Equal(t, testkit.OK, s.Client.Read())
	assert.Equal(t, testkit.Bulk("new"), s.Client.Read())
}

func TestAHotKeyIsNotServedStaleWhileItIsWritten(t *testing.T) {
	t.Parallel()
	s := hotScene(t, "--serve-stale", "5m", "--lease", staleLease.String())
	reader := s.DialWith("PING")
	gate := silence(s)
	s.Client.Write("SET k new\r\nGET k\r\n")
	scene.UntilReply(t, s.Direct, testkit.Bulk("new"), "GET", "k")
	reader.Write("GET k\r\n")
	assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, reader))
	gate.Release()
	require.Equal(t, testkit.OK, s.Client.Read())
	assert.Equal(t, testkit.Bulk("new"), s.Client.Read())
}

func TestAHotKeyIsNotServedStaleAfterAWriteThatWasNeverSent(t *testing.T) {
	t.Parallel()
	s := hotScene(t, "--serve-stale", "5m", "--consistency", "ttl")
	s.Relay.Refuse(true)
	s.Relay.Cut(testkit.All)
	testkit.Eventually(t, "the node is down", func() bool { return s.Proxy.Info().Sub("node0")["up"] == "0" })
	require.True(t, s.Client.Do("DEL", "k").IsError())
	assert.True(t, s.Client.Do("GET", "k").IsError())
}
