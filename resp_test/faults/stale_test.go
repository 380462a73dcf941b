package faults_test

import (
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

var oldValue = testkit.Bulk("old")

func newStaleScene(t *testing.T, flags ...string) *scene.Scene {
	t.Helper()
	return scene.New(t, append([]string{"--serve-stale", "5m", "--http-port", strconv.Itoa(testkit.FreePort(t))}, flags...)...)
}

// cutOff makes Redis unreachable for the proxy alone, and returns when the proxy has noticed.
func cutOff(s *scene.Scene) {
	s.T.Helper()
	s.Relay.Refuse(true)
	s.Relay.Cut(testkit.All)
	testkit.Eventually(s.T, "the node is down", func() bool { return s.Proxy.Info().Sub("node0")["up"] == "0" })
}

func TestWhileRedisIsAwayWhatWasRightIsServedAndThenGoes(t *testing.T) {
	t.Parallel()
	s := newStaleScene(t)
	s.CacheOld("{k}1")
	s.CacheOld("{k}2")
	s.Warm(s.Client, "MGET", "{k}1", "{k}2")
	cutOff(s)
	s.Direct.OK("SET", "{k}1", "new")

	replies := s.Client.Pipeline("GET {k}1", "SET other v", "EVAL return 0", "GET {k}2", "MGET {k}1 {k}2", "GET uncached")
	for i, stale := range []bool{true, false, false, true, true, false} {
		assert.Equal(t, !stale, replies[i].IsError(), replies[i])
	}
	assert.Equal(t, []string{"old", "old"}, replies[4].Texts())
	assert.Equal(t, oldValue, s.Proxy.Dial().Do("GET", "{k}1"), "a new client")
	assert.Equal(t, 4, s.Proxy.Stat("stale_hits"))
	assert.Equal(t, http.StatusOK, s.Proxy.HTTP().Get("/readyz").Status)

	s.Relay.Refuse(false)
	s.Proxy.WaitTracking("on")
	assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "{k}1"))
	cutOff(s)
	assert.Contains(t, s.Client.Do("GET", "{k}2"), proxyErrorPrefix, "an entry from before the last outage")
}

func TestWhatIsWrongOrStrictIsNeverServedStale(t *testing.T) {
	t.Parallel()
	s := newStaleScene(t, "--cache-rule", "strict consistency=strict", "--cache-rule", "never serve-stale=0")
	never := []string{"strict", "never", "invalidated", "written", "flushed"}
	for _, key := range append(never, "right") {
		s.CacheOld(key)
	}
	s.Direct.OK("SET", "invalidated", "new")
	testkit.Eventually(t, "the write is reported", func() bool { return s.Proxy.Stat("removals_invalidated") > 0 })
	s.Client.OK("NEARCACHE", "FLUSH", "flushed")
	s.Direct.OK("SET", "expiring", "old", "PX", "700")
	expires := time.Now().Add(700 * time.Millisecond)
	s.Client.Do("GET", "expiring")

	cutOff(s)
	s.Client.Do("SET", "written", "new")
	scene.SleepPast(expires)
	for _, key := range append(never, "expiring") {
		assert.Contains(t, s.Client.Do("GET", key), proxyErrorPrefix, key)
	}
	assert.Equal(t, oldValue, s.Client.Do("GET", "right"))
}

func TestAnEntryThatLostItsLaneBeforeTheOutageIsNotServedStale(t *testing.T) {
	t.Parallel()
	s := newStaleScene(t, "--lease", "1s")
	s.CacheOld("k")
	s.Relay.Cut(testkit.Lanes)
	s.Direct.OK("SET", "k", "new")
	testkit.Eventually(t, "the entry goes", func() bool { return s.Proxy.Stat("entries") == 0 })
	cutOff(s)
	assert.Contains(t, s.Client.Do("GET", "k"), proxyErrorPrefix)
}

func TestStaleHitsOutlastTheTTLButNotTheirOwnTime(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"tracked", "ttl"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := newStaleScene(t, "--consistency", mode, "--serve-stale", "0")
			s.CacheOld("long")
			s.CacheOld("short")
			cached := time.Now()
			s.Client.OK("NEARCACHE", "CONFIG", "SET", "ttl", "3s", "serve-stale", "5m", "cache-rule", "short serve-stale=1s")
			cutOff(s)
			scene.SleepPast(time.Now().Add(time.Second))
			scene.SleepPast(cached.Add(3 * time.Second))
			assert.Equal(t, oldValue, s.Client.Do("GET", "long"))
			assert.Contains(t, s.Client.Do("GET", "short"), proxyErrorPrefix)
		})
	}
}

func TestACrashOfRedisInterruptsNoHit(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	p := testkit.StartProxy(t, redis.Addr, "--serve-stale", "5m")
	redis.Do("MSET", "{k}1", "old", "{k}2", "old")
	var stop atomic.Bool
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop.Store(true)
	for _, read := range [][]string{{"GET", "{k}1"}, {"GET", "{k}2"}, {"MGET", "{k}1", "{k}2"}} {
		c := p.Dial()
		scene.AwaitCachedGet(t, c, read[1], oldValue)
		want := c.Do(read...)
		readers.Go(func() {
			for ok := true; ok && !stop.Load(); {
				reply, err := c.TryDo(read...)
				ok = assert.NoError(t, err) && assert.Equal(t, want, reply, read)
			}
		})
	}
	redis.Kill()
	testkit.Eventually(t, "hits are stale", func() bool { return p.Stat("stale_hits") > 100 || t.Failed() })
}

func TestAHungRedisInterruptsNoHit(t *testing.T) {
	t.Parallel()
	s := newStaleScene(t, "--lease", "400ms")
	s.CacheOld("k")
	s.Redis.Freeze()
	web := s.Proxy.HTTP()
	testkit.Eventually(t, "a hit is stale", func() bool {
		require.Equal(t, oldValue, s.Client.Do("GET", "k"))
		return !strings.Contains(web.Get("/metrics").Body, "\nnearcache_stale_hits_total 0\n")
	})
	s.Redis.Thaw()
	s.Proxy.WaitTracking("on")
	s.RequireDirectWriteSeen()
}

func TestOnlyALoginThatRedisHasAcceptedGetsStaleHits(t *testing.T) {
	t.Parallel()
	s := newStaleScene(t, "--lease", "400ms")
	for _, user := range []string{"app", "idle"} {
		s.Direct.OK("ACL", "SETUSER", user, "on", ">secret", ">unused", "~*", "+@all")
	}
	s.CacheOld("k")
	s.Warm(s.DialWith("AUTH", "app", "secret"), "GET", "k")
	s.DialWith("AUTH", "idle", "secret")
	accepted := time.Now()
	cutOff(s)
	scene.SleepPast(accepted.Add(400 * time.Millisecond))

	assert.Equal(t, oldValue, s.DialWith("AUTH", "app", "secret").Do("GET", "k"))
	// Nobody has watched the rights of a user without entries.
	for _, login := range [][]string{{"AUTH", "app", "wrong"}, {"AUTH", "app", "unused"}, {"AUTH", "idle", "secret"}} {
		assert.Contains(t, s.Proxy.Dial().Do(login...), proxyErrorPrefix, login)
	}
}

func TestAPasswordThatWasTakenAwayOpensNothingInAnOutage(t *testing.T) {
	t.Parallel()
	s := newStaleScene(t, "--lease", "400ms")
	s.Direct.OK("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")
	s.Warm(s.DialWith("AUTH", "app", "secret"), "GET", "k")
	s.Direct.OK("ACL", "SETUSER", "app", "<secret", ">another")
	testkit.Eventually(t, "the entry goes", func() bool { return s.Proxy.Stat("entries") == 0 })
	cutOff(s)
	testkit.Eventually(t, "the login is forgotten", func() bool { return s.Proxy.Dial().Do("AUTH", "app", "secret").IsError() })
}

func TestTheProxyIsReadyWhileItHasHitsToServe(t *testing.T) {
	t.Parallel()
	for want, flags := range map[int][]string{
		http.StatusOK:                 {"--consistency", "ttl", "--serve-stale", "0"},
		http.StatusServiceUnavailable: {"--serve-stale", "1ms"},
	} {
		s := newStaleScene(t, flags...)
		s.CacheOld("k")
		cutOff(s)
		scene.SleepPast(time.Now())
		assert.Equal(t, want, s.Proxy.HTTP().Get("/readyz").Status, flags)
		assert.Equal(t, want == http.StatusOK, s.Client.Do("GET", "k") == oldValue, flags)
	}
}
