package harm_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// inEveryWay runs a test for the ways of watching a key other than the usual one, which all other tests use.
func inEveryWay(t *testing.T, test func(t *testing.T, s *scene.Scene), flags ...string) {
	t.Helper()
	t.Run("by prefix", func(t *testing.T) {
		t.Parallel()
		s := scene.New(t, append([]string{"--tracking-budget", "1"}, flags...)...)
		test(t, s)
		assert.Zero(t, trackedKeys(t, s.Redis))
	})
	t.Run("on a side lane", func(t *testing.T) {
		t.Parallel()
		redis := testkit.StartRedis(t)
		redis.Dial().OK("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all", "-client")
		s := scene.NewBefore(t, redis, flags...)
		s.Client.OK("AUTH", "app", "secret")
		test(t, s)
		assert.Zero(t, s.Relay.Count(testkit.All, "CACHING"))
	})
	for _, protocol := range []string{"2", "3"} {
		t.Run("without REDIRECT in RESP"+protocol, func(t *testing.T) {
			t.Parallel()
			s := scene.NewLimited(t, flags...)
			s.Client = s.DialWith("HELLO", protocol)
			test(t, s)
		})
	}
}

func TestEveryWayOfWatchingSeesEveryKindOfChange(t *testing.T) {
	t.Parallel()
	inEveryWay(t, func(t *testing.T, s *scene.Scene) {
		for _, change := range []string{
			"SET k:1 new", "DEL k:1", "PEXPIRE k:1 1", "RENAME k:1 {k:1}other", "FLUSHDB", "FLUSHALL",
			"EVAL return(redis.call('APPEND','k:1','er')) 0",
		} {
			s.Direct.OK("SET", "k:1", "old")
			scene.UntilReply(t, s.Client, testkit.Bulk("old"), "GET", "k:1")
			s.Warm(s.Client, "GET", "k:1")
			s.Direct.Pipeline(change)
			testkit.Eventually(t, change+" is seen", func() bool { return s.Client.Do("GET", "k:1") != testkit.Bulk("old") })
		}
	})
}

func TestEveryWayOfWatchingSurvivesTheLossOfAnyConnection(t *testing.T) {
	t.Parallel()
	inEveryWay(t, func(t *testing.T, s *scene.Scene) {
		for victim := range 3 { // the link, the lane and the side lane, if there is one
			s.Direct.OK("SET", "k", "old")
			scene.UntilReply(t, s.Client, testkit.Bulk("old"), "GET", "k")
			s.Warm(s.Client, "GET", "k")
			var ids []string
			for _, client := range s.Redis.Clients() {
				if strings.HasPrefix(client["name"], "nearcache-") {
					ids = append(ids, client["id"])
				}
			}
			s.Direct.Pipeline("CLIENT KILL ID "+ids[(len(ids)-1-victim+len(ids))%len(ids)], "SET k new")
			scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "k")
		}
	})
}

func TestEveryWayOfWatchingIsStrictInStrictMode(t *testing.T) {
	t.Parallel()
	inEveryWay(t, func(t *testing.T, s *scene.Scene) {
		if !s.CachesAbsentKeys() {
			s.Direct.OK("SET", "k", "first")
		}
		for i := range 30 {
			s.Warm(s.Client, "GET", "k")
			s.Direct.OK("SET", "k", strconv.Itoa(i))
			require.Equal(t, testkit.Bulk(strconv.Itoa(i)), s.Client.Do("GET", "k"))
		}
	}, "--consistency", "strict")
}

func TestEveryWayOfWatchingOutdatesAFillInFlight(t *testing.T) {
	t.Parallel()
	inEveryWay(t, func(t *testing.T, s *scene.Scene) {
		if strings.HasSuffix(t.Name(), "RESP3") {
			t.Skip("an invalidation cannot overtake a reply on the same connection")
		}
		s.Direct.OK("SET", "k:2", "old")
		s.CacheOld("k:1")
		removed := s.Proxy.Stat("removals_invalidated")
		gate := s.HoldFill(s.Client, "k:2")
		s.Direct.Pipeline("SET k:2 new", "SET k:1 new")
		testkit.Eventually(t, "the invalidations have come", func() bool { return s.Proxy.Stat("removals_invalidated") > removed })
		gate.Release()
		assert.Equal(t, testkit.Bulk("old"), s.Client.Read())
		assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k:2"))
	})
}

func TestHitsStopWhenASideLaneDiesWithoutASound(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "strict")
	s.Direct.Pipeline("ACL SETUSER app on >secret ~* +@read +ping", "SET k old")
	app := s.DialWith("AUTH", "app", "secret")
	s.Warm(app, "GET", "k")
	gate := s.Relay.Hold(testkit.FromRedis, func(sent string) bool { return testkit.Lanes(sent) && !testkit.Sent("OPTIN")(sent) })
	side := 0
	for _, client := range s.Redis.Clients() {
		if client["name"] == "nearcache-lane" {
			side = max(side, client.Int(t, "id"))
		}
	}
	s.Direct.Pipeline(fmt.Sprint("CLIENT KILL ID ", side), "SET k new")

	app.Send("GET", "k")
	assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, app))
}

func TestAUserThatLosesClientCachingIsNotServedStale(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("ACL SETUSER app on >secret ~* +@all", "SET k old")
	app := s.DialWith("AUTH", "app", "secret")
	s.Warm(app, "GET", "other")
	s.Direct.OK("ACL", "SETUSER", "app", "-client")

	assert.Equal(t, testkit.Bulk("old"), app.Do("GET", "k"))
	s.Direct.OK("SET", "k", "new")
	assert.Equal(t, testkit.Bulk("new"), app.Do("GET", "k"))
	s.Warm(app, "GET", "k")
	s.Direct.OK("SET", "k", "newer")
	scene.UntilReply(t, app, testkit.Bulk("newer"), "GET", "k")
}

func TestAPrefixThatIsMostlyWrittenGivesWayToNarrowerOnes(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--tracking-budget", "1")
	s.CacheOld("app:config:1")
	s.CacheOld("app:other")
	require.Positive(t, s.Relay.Count(testkit.Link, "PREFIX", "app:"))
	var writes []string
	for i := range 500 {
		writes = append(writes, fmt.Sprint("INCR app:counter:", i))
	}
	testkit.Eventually(t, "a narrower prefix is broadcast", func() bool {
		s.Direct.Pipeline(writes...)
		s.Client.Do("GET", "app:config:1")
		return s.Relay.Count(testkit.Link, "PREFIX", "app:config:") > 0
	})

	// Redis no longer reports this key, so its entry must have gone with the prefix.
	s.Direct.OK("SET", "app:other", "new")
	assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "app:other"))
	s.Warm(s.Client, "GET", "app:config:1")
	s.Direct.OK("SET", "app:config:1", "new")
	scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "app:config:1")
}
