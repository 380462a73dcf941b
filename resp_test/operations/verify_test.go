package operations_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// untilVerified repeats a step until so many more hits are verified.
func untilVerified(t *testing.T, s *scene.Scene, more int, step func()) {
	t.Helper()
	want := s.Proxy.Stat("verified") + more
	testkit.Eventually(t, "hits are verified", func() bool {
		step()
		return s.Proxy.Stat("verified") >= want
	})
}

func TestVerificationFindsAChangeThatRedisDoesNotReport(t *testing.T) {
	t.Parallel()
	for name, lines := range kindsOfHit {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSwappable(t, "--verify-rate", "1")
			untilVerified(t, s, 1, func() { s.Client.Pipeline(lines...) })
			assert.Zero(t, s.Proxy.Stat("verify_mismatches"))

			changeUnreported(t, s)
			testkit.Eventually(t, "the mismatch is found", func() bool {
				s.Client.Pipeline(lines...)
				return s.Proxy.Stat("verify_mismatches") > 0
			})
			assert.Equal(t, s.Direct.Pipeline(lines...), s.Client.Pipeline(lines...), "the entry is dropped")
			testkit.Eventually(t, "it is logged", func() bool { return strings.Contains(s.Proxy.Logs(), "a hit differed from Redis") })
			assert.Contains(t, s.Proxy.Logs(), "{k}")
			assert.NotRegexp(t, `\b(old|new)\b`, s.Proxy.Logs())
		})
	}
}

func TestVerificationWorksInShadowAndAsTheClientsIdentity(t *testing.T) {
	t.Parallel()
	s := newSwappable(t, "--verify-rate", "1", "--caching", "shadow")
	c := s.DialWith("SELECT", "1")
	c.Do("HELLO", "3")
	untilVerified(t, s, 3, func() { c.Do("HGETALL", "{k}hash") })
	assert.Zero(t, s.Proxy.Stat("verify_mismatches"))
	changeUnreported(t, s)
	testkit.Eventually(t, "the mismatch is found", func() bool {
		require.Contains(t, c.Do("HGETALL", "{k}hash"), "old")
		return s.Proxy.Stat("verify_mismatches") > 0
	})
}

func TestAWriteWhoseInvalidationIsLateIsNoMismatch(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"alone": nil, "beside a rule": {"--cache-rule", "other:* consistency=strict"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, append(flags, "--verify-rate", "1")...)
			s.CacheOld("k")
			testkit.Eventually(t, "the hits so far are verified", func() bool { return s.Proxy.Stat("verified") == s.Proxy.Stat("hits") })
			late := s.Relay.Hold(testkit.FromRedis, testkit.Link)
			s.Direct.OK("SET", "k", "new")
			late.WaitCaught()
			pings := s.Relay.Count(testkit.Link, "PING")
			require.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
			testkit.Eventually(t, "the check has seen the difference", func() bool { return s.Relay.Count(testkit.Link, "PING") > pings })
			late.Release()

			untilVerified(t, s, 2, func() { s.Client.Do("GET", "k") })
			assert.Zero(t, s.Proxy.Stat("verify_mismatches"))
		})
	}
}

func TestRacingWritesAreNoMismatch(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--verify-rate", "1", "--size", "1000") // every miss fills
	writers := []*testkit.Client{s.Proxy.Dial(), s.Direct}
	read := func() { s.Client.Pipeline("GET {k}0", "GET {k}1", "GET {k}2", "GET {k}3", "MGET {k}0 {k}2") }
	for round := range 1500 {
		writer := writers[round/8%len(writers)]
		writer.Send("SET", fmt.Sprint("{k}", round%4), strconv.Itoa(round))
		read()
		writer.Read()
	}
	untilVerified(t, s, 1, read)
	assert.Zero(t, s.Proxy.Stat("verify_mismatches"))
}

func TestStalenessThatARuleAllowsIsNotVerified(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--verify-rate", "1", "--cache-rule", "k consistency=ttl")
	s.CacheOld("k")
	s.Direct.OK("SET", "k", "new")
	for range 5 {
		require.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
	}
	untilVerified(t, s, 1, func() { s.Client.Do("STRLEN", "tracked") }) // checks are taken in order
	assert.Zero(t, s.Proxy.Stat("verify_mismatches"))
	assert.Equal(t, 1, s.Redis.Calls("get"))
}

func TestVerificationKeepsToItsRate(t *testing.T) {
	t.Parallel()
	for rate, want := range map[string][2]int{"0": {0, 0}, "0.001": {3, 40}, "1": {30, 100}} {
		t.Run(rate, func(t *testing.T) {
			t.Parallel()
			start := time.Now()
			s := scene.New(t, "--verify-rate", rate)
			s.Client.Do("GET", "k")
			heatKey(s.Client, "k", 15)
			testkit.Eventually(t, fmt.Sprint(want[0], " hits are verified"), func() bool { return s.Proxy.Stat("verified") >= want[0] })
			most := want[1]
			if rate == "1" {
				most *= 1 + int(time.Since(start).Seconds()+0.5)
			}
			assert.LessOrEqual(t, s.Redis.Calls("get")-1, most)
			assert.GreaterOrEqual(t, s.Proxy.Stat("extra_commands"), want[0])
			assert.Equal(t, 15_000, s.Proxy.Stat("hits"))
		})
	}
}

func TestTheInvalidationDelayShowsASlowLink(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	relay := testkit.StartRelay(t, redis.Addr)
	proxy := testkit.StartHTTPProxy(t, relay.Addr, "--lease", "400ms", "--redis-timeout", "10m")
	proxy.WaitTracking("on")
	web := proxy.HTTP()
	slow := func() (beyond float64) {
		for name, count := range scrapeMetrics(t, web) {
			if strings.HasPrefix(name, "nearcache_invalidation_delay_seconds_count") {
				beyond += count
			} else if strings.HasPrefix(name, "nearcache_invalidation_delay_seconds_bucket") && strings.Contains(name, `le="0.025"`) {
				beyond -= count
			}
		}
		return beyond
	}
	late := relay.Hold(testkit.FromRedis, testkit.Link)
	late.WaitCaught()
	before := slow()
	scene.SleepPast(time.Now().Add(30 * time.Millisecond))
	late.Release()
	testkit.Eventually(t, "the delay is counted", func() bool { return slow() > before })
}
