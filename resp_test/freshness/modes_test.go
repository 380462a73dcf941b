package freshness_test

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestAStrictHitWaitsForInvalidationsOnTheirWay(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "strict")
	s.CacheOld("k")
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
	s.Direct.OK("SET", "k", "new")

	s.Client.Send("GET", "k")
	assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, s.Client))
}

func TestAStrictHitDoesNotUseAFenceThatLeftBeforeIt(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "strict")
	s.CacheOld("k")
	latecomer := s.DialWith("PING")
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
	s.Client.Send("GET", "k")
	gate.WaitCaught()

	s.Direct.OK("SET", "k", "new")
	latecomer.Send("GET", "k")
	s.Settle() // The latecomer has had its chance to join the first fence, which it must not.
	gate.Step()
	assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, latecomer))
}

func TestAStrictReadDoesNotJoinAFillThatAWriteHasOutdated(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "strict")
	s.Direct.OK("SET", "k", "old")
	latecomer := s.DialWith("PING")
	fill := s.HoldFill(s.Client, "k")
	link := s.Relay.Hold(testkit.FromRedis, testkit.Link)
	s.Direct.OK("SET", "k", "new")

	latecomer.Send("GET", "k")
	s.Settle() // The latecomer has had its chance to join the fill, which it must not.
	fill.Release()
	assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(link, latecomer))
}

func TestStrictHitsShareAFence(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "strict")
	s.CacheOld("k")
	clients := make([]*testkit.Client, 60)
	for i := range clients {
		clients[i] = s.DialWith("GET", "k")
	}
	before := s.Relay.Count(testkit.Link, "PING")

	gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
	s.Proxy.Freeze() // so that the reads arrive together: one that comes after a fence has left needs its own
	for _, c := range clients {
		c.Send("GET", "k")
	}
	s.Proxy.Thaw()
	assert.True(t, gate.Delays(clients[0]))
	gate.Release()
	for _, c := range clients {
		assert.Equal(t, testkit.Bulk("old"), c.Read())
	}
	fences := s.Relay.Count(testkit.Link, "PING") - before
	assert.Positive(t, fences)
	assert.Less(t, fences, len(clients)/2)
	assert.Equal(t, 1, s.Redis.Calls("get"))
}

func TestAStrictHitNeedsProofThatItsLaneIsAlive(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "strict")
	s.CacheOld("k")
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Lanes)
	s.KillAtRedis("nearcache-lane")
	s.Direct.OK("SET", "k", "new")

	s.Client.Send("GET", "k")
	assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, s.Client))
}

func TestTTLModeSeesADirectWriteAtExpiryWithoutTracking(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "ttl", "--ttl", "1s")
	s.RequireDirectWriteSeen()
	assert.Zero(t, s.Redis.Calls("client|tracking"))
}

func TestTTLModeGoesOnHittingWhileRedisIsDown(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "ttl", "--lease", "100ms", "--redis-timeout", "2s")
	s.CacheOld("k")
	s.Redis.Kill()

	require.True(t, s.Client.Do("GET", "uncached").IsError())
	scene.SleepPast(time.Now().Add(200 * time.Millisecond))
	assert.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
	assert.Equal(t, testkit.Bulk("old"), s.Proxy.Dial().Do("GET", "k"), "for a new client")
}

func TestTTLModeKeepsOtherKeysWhenAWriteNamesItsOwn(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "ttl")
	s.CacheOld("k")
	s.Client.Pipeline("SET other 1", "MSET a 1 b 2", "DEL a", "MULTI", "INCR b", "EXEC", "PUBLISH news hello", "TTL k")
	assert.True(t, s.Hits("GET", "k"))
}

func TestNoHitIsServedOnceRedisHasBeenSilentForTheLease(t *testing.T) {
	t.Parallel()
	const lease = 500 * time.Millisecond
	s := scene.New(t, "--lease", lease.String())
	s.CacheOld("k")
	s.Redis.Freeze()
	// Twice, since the answer to a heartbeat may have been on its way.
	scene.SleepPast(time.Now().Add(2 * lease))

	s.Client.Send("GET", "k")
	if !s.Client.Unanswered() {
		assert.True(t, s.Client.Read().IsError())
	}
	s.Redis.Thaw()
	s.Client = s.Proxy.Dial()
	s.RequireDirectWriteSeen()
}

func TestHeartbeatsKeepAnIdleCacheAlivePastTheLease(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--lease", "2s")
	s.CacheOld("k")
	start := s.Relay.Count(testkit.Link, "PING")
	testkit.Eventually(t, "more than a lease has passed in heartbeats", func() bool {
		return s.Relay.Count(testkit.Link, "PING") > start+5
	})
	assert.Equal(t, testkit.Bulk("old"), s.Warm(s.Client, "GET", "k"))
	assert.Equal(t, 1, s.Redis.Calls("get"))
}

func TestWhereRedisRefusesTrackingNothingIsCachedAndOneWarningSaysWhy(t *testing.T) {
	t.Parallel()
	for name, refusal := range map[string]struct {
		args  []string
		cause string
	}{
		"an ACL":         {strings.Fields("--user default on nopass ~* &* +@all -client|tracking"), "NOPERM"},
		"without CLIENT": {[]string{"--rename-command", "CLIENT", ""}, "unknown command"},
		"without HELLO":  {[]string{"--rename-command", "HELLO", ""}, "unknown command"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if name == "an ACL" {
				testkit.Needs(t, "ACL SETUSER u +@all -client|tracking")
			}
			redis := testkit.StartRedis(t, refusal.args...)
			proxy := testkit.StartProxy(t, redis.Addr)
			direct := redis.Dial()
			for db := range 3 {
				c := proxy.Dial()
				c.OK("SELECT", testkit.DB(db))
				direct.OK("SELECT", testkit.DB(db))
				for i := range 3 {
					direct.OK("SET", "k", strconv.Itoa(i))
					assert.Equal(t, testkit.Bulk(strconv.Itoa(i)), c.Do("GET", "k"))
				}
				others := []string{"SET {k}n 1", "MULTI", "INCR {k}n", "EXEC", "EVAL return(1) 0", "MGET {k}n k"}
				assert.Equal(t, direct.Pipeline(others...), c.Pipeline(others...))
			}
			assert.Zero(t, proxy.Stat("hits"))
			proxy.WaitTracking("refused")

			proxy.WaitForLog("--consistency ttl")
			warnings := slices.DeleteFunc(strings.Split(proxy.Logs(), "\n"), func(line string) bool {
				return !strings.Contains(line, "level=WARN")
			})
			require.Len(t, warnings, 1)
			assert.Contains(t, warnings[0], refusal.cause)

			ttl := &scene.Scene{T: t, Proxy: testkit.StartProxy(t, redis.Addr, "--consistency", "ttl")}
			assert.Equal(t, testkit.Bulk("2"), ttl.Warm(ttl.Proxy.Dial(), "GET", "k"), "the way out that the warning names")
		})
	}
}

func TestAUserWhoMayNotTrackOrAskForATTLIsNeverServedStale(t *testing.T) {
	t.Parallel()
	for _, denied := range []string{"-client", "-pttl", "-ping"} {
		t.Run(denied, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t)
			s.Direct.OK("DEBUG", "SET-ACTIVE-EXPIRE", "0")
			s.Direct.Pipeline("ACL SETUSER limited on nopass ~* +@all "+denied, "SET k old")
			c := s.DialWith("AUTH", "limited", "any")
			for range 3 {
				assert.Equal(t, testkit.Bulk("old"), c.Do("GET", "k"))
			}
			s.Direct.OK("SET", "k", "new")
			scene.UntilReply(t, c, testkit.Bulk("new"), "GET", "k")
			s.Direct.OK("SET", "expiring", "v", "PX", "200")
			scene.UntilReply(t, c, testkit.Nil, "GET", "expiring")

			s.RequireDirectWriteSeen()
		})
	}
}
