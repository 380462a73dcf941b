package freshness_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestUnderATTLRuleAHotKeyCostsOneReadPerPeriodWhoeverWritesIt(t *testing.T) {
	t.Parallel()
	const period = 200 * time.Millisecond
	for _, mode := range scene.ConsistencyModes {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, "--consistency", mode, "--cache-rule", "board:* consistency=ttl ttl=200ms")
			s.Direct.Do("INCR", "board:1")
			start, rounds, written := time.Now(), 0, []time.Time{{}, time.Now()}
			for ; rounds < 100 || time.Since(start) < 3*period; rounds++ {
				s.Direct.Do("INCR", "board:1")
				written = append(written, time.Now())
				s.Client.Do("EVAL", "return redis.call('INCR', KEYS[1])", "1", "board:1")
				asked := time.Now()
				seen, err := strconv.Atoi(s.Client.Pipeline("GET board:1", "INCR board:1", "GET board:1")[2].Text())
				require.NoError(t, err)
				written = append(written, asked, time.Now())
				if seen+1 < len(written) {
					require.Less(t, asked.Sub(written[seen+1]), period, "the age of a write that is not seen")
				}
				time.Sleep(2 * time.Millisecond)
			}
			periods := int(time.Since(start)/period) + 1
			// When the entry expires, both reads of a pipeline miss, and perhaps the last of the one before.
			assert.LessOrEqual(t, s.Redis.Calls("get"), 3*periods, "in %d rounds", rounds)
			assert.Positive(t, s.Proxy.Stat("hits"))
			assert.Zero(t, s.Redis.Info("stats").Int(t, "tracking_total_keys"))
		})
	}
}

func TestAStrictRuleWaitsForRedisAndOtherKeysDoNot(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"tracked", "ttl"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, "--consistency", mode, "--cache-rule", "{a}balance:* consistency=strict")
			for _, read := range [][]string{{"GET", "{a}balance:1"}, {"MGET", "{a}other", "{a}balance:1"}} {
				s.CacheOld("{a}balance:1")
				s.CacheOld("{a}other")
				s.Warm(s.Client, read...)
				gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
				s.Direct.OK("SET", "{a}balance:1", "new")
				assert.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "{a}other"))
				s.Client.Send(read...)
				assert.Contains(t, scene.ReadDespite(gate, s.Client), "new")
				gate.Release()
			}
		})
	}
}

func steer(s *scene.Scene, pairs ...string) {
	s.T.Helper()
	s.Client.OK(append([]string{"NEARCACHE", "CONFIG", "SET"}, pairs...)...)
}

func TestAChangeHoldsForOlderEntriesAndKeepsTheOthers(t *testing.T) {
	t.Parallel()
	for name, pairs := range map[string][]string{
		"exclude": {"cache-exclude", "a*"},
		"include": {"cache-include", "b*"},
		"ttl":     {"cache-rule", "a* ttl=1ms"},
		"mode":    {"cache-rule", "a* consistency=ttl"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t)
			s.CacheOld("a")
			s.CacheOld("b")
			scene.SleepPast(time.Now())
			steer(s, pairs...)
			assert.Equal(t, 1, s.Proxy.Stat("entries"))
			assert.False(t, s.Hits("GET", "a"))
			assert.True(t, s.Hits("GET", "b"))
		})
	}
}

func TestAnotherTTLOrStrictnessKeepsTheEntriesThatFitIt(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("k")
	s.Warm(s.Client, "STRLEN", "k")
	steer(s, "ttl", "5m", "consistency", "strict")
	assert.True(t, s.Hits("GET", "k"))
	assert.True(t, s.Hits("STRLEN", "k"))
	assert.Equal(t, "strict", s.Proxy.Info()["consistency"])

	gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
	s.Client.Send("GET", "k")
	assert.True(t, gate.Delays(s.Client), "the hit waits for a fence")
	gate.Release()
	s.Client.Read()

	steer(s, "ttl", "1us")
	assert.Zero(t, s.Proxy.Stat("entries"))
}

func TestWhatWasCachedWithoutTrackingGoesWhenTrackingBegins(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ flags, change []string }{
		"by a rule":  {[]string{"--cache-rule", "* consistency=ttl"}, []string{"cache-rule", ""}},
		"in general": {[]string{"--consistency", "ttl"}, []string{"consistency", "tracked"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, c.flags...)
			s.CacheOld("k")
			s.Direct.OK("SET", "filling", "old")
			reader := s.Proxy.Dial()
			reader.Do("HELLO", "3") // a lane of its own
			gate := s.HoldFill(reader, "filling")
			s.Direct.OK("SET", "k", "new")
			s.Direct.OK("SET", "filling", "new")
			require.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))

			steer(s, c.change...)
			gate.Release()
			assert.Equal(t, testkit.Bulk("old"), reader.Read())
			assert.Equal(t, testkit.Bulk("new"), reader.Do("GET", "filling"))
			assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"))
			s.Proxy.WaitTracking("on")
			s.RequireDirectWriteSeen()

			steer(s, "consistency", "ttl")
			s.Proxy.WaitTracking("off")
			s.CacheOld("later")
		})
	}
}

func TestAWriteFromBeforeTheEndOfItsRuleIsSeen(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "ttl", "--cache-rule", "k consistency=ttl")
	s.CacheOld("k")
	writer := s.Proxy.Dial()
	gate := s.Relay.Hold(testkit.ToRedis, testkit.Sent("SET", "k", "new"))
	writer.Send("SET", "k", "new")
	gate.WaitCaught()
	steer(s, "cache-rule", "")
	s.Client.Do("GET", "k")
	gate.Release()
	require.Equal(t, testkit.OK, writer.Read())
	assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"))
}

func TestTheLimitsChangeInPlace(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--size", "0")
	steer(s, "size", "100")
	s.Proxy.WaitTracking("on")
	s.RequireDirectWriteSeen()
	s.Client.Pipeline(scene.GetEach("k", 200)...)
	require.Equal(t, 100, s.Proxy.Stat("entries"))

	steer(s, "size", "50")
	assert.Equal(t, 50, s.Proxy.Stat("entries"))
	steer(s, "max-memory", "4kb", "tracking-budget", "5mb")
	assert.InDelta(t, 3072, s.Proxy.Stat("bytes"), 1024)
	assert.Equal(t, 5<<20, scene.NodeCosts(t, s.Proxy, "tracking_budget"))
	steer(s, "size", "100k", "max-memory", "1gb")
	s.Client.Pipeline(scene.GetEach("more", 2000)...)
	assert.Greater(t, s.Proxy.Stat("entries"), 2000)
	steer(s, "size", "0")
	assert.Zero(t, s.Proxy.Stat("entries"))
}

func TestFlushTakesAPattern(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("user:1")
	s.CacheOld("item:1")
	gate := s.HoldFill(s.Client, "user:2")
	s.Proxy.Dial().OK("NEARCACHE", "FLUSH", "user:*")
	gate.Release()
	s.Client.Read()
	assert.Equal(t, 1, s.Proxy.Stat("entries"))
	assert.True(t, s.Hits("GET", "item:1"))
}
