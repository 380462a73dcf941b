package operations_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// kindsOfHit has one pipeline for each way in which the cache answers.
var kindsOfHit = map[string][]string{
	"GET":            {"GET {k}a"},
	"the same twice": {"GET {k}a", "GET {k}a"},
	"HGETALL":        {"HGETALL {k}hash"},
	"MGET":           {"MGET {k}a {k}b"},
	"several keys":   {"SUNION {k}set {k}absent"},
	"a transaction":  {"MULTI", "GET {k}a", "TTL {k}a", "HGETALL {k}hash", "EXEC"},
	"behind a write": {"SET {k}other v", "GET {k}a"},
	"before a write": {"GET {k}a", "SET {k}other v"},
}

// setAll gives the keys of kindsOfHit a value. Swapping databases afterwards changes them unreported.
func setAll(c *testkit.Client, value string) {
	c.Pipeline("MSET {k}a "+value+" {k}b "+value, "HSET {k}hash field "+value, "SADD {k}set "+value)
}

// changeUnreported changes what the keys of kindsOfHit hold, in a way that Redis does not report.
func changeUnreported(t *testing.T, s *scene.Scene) {
	t.Helper()
	s.Direct.OK("SWAPDB", "0", "1")
}

// newSwappable returns a scene whose keys hold "old", and will hold "new" after changeUnreported.
func newSwappable(t *testing.T, flags ...string) *scene.Scene {
	t.Helper()
	if testkit.ClusterOfOne() {
		t.Skip("a Cluster has no SWAPDB")
	}
	s := scene.New(t, flags...)
	s.Direct.OK("SELECT", "1")
	setAll(s.Direct, "new")
	s.Direct.OK("SELECT", "0")
	setAll(s.Direct, "old")
	return s
}

func TestInShadowRedisAnswersEveryKindOfHit(t *testing.T) {
	t.Parallel()
	for name, lines := range kindsOfHit {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSwappable(t, "--caching", "shadow")
			s.Client.Pipeline(lines...)
			assert.Zero(t, s.Proxy.Stat("shadow_hits"))
			changeUnreported(t, s)
			assert.Equal(t, s.Direct.Pipeline(lines...), s.Client.Pipeline(lines...))
			assert.Positive(t, s.Proxy.Stat("shadow_hits"))
			assert.Zero(t, s.Proxy.Stat("hits"))
		})
	}
}

func TestInShadowRedisAnswersAllOfAnMGETThatIsPartlyCached(t *testing.T) {
	t.Parallel()
	s := newSwappable(t, "--caching", "shadow")
	s.Client.Do("GET", "{k}a")
	changeUnreported(t, s)
	assert.Equal(t, []string{"new", "new"}, s.Client.Do("MGET", "{k}a", "{k}b").Texts())
	assert.Equal(t, 2, s.Proxy.Stat("fills"))
	assert.Zero(t, s.Proxy.Stat("shadow_hits"))
}

func TestShadowCountsTheHitsThatOnWouldHave(t *testing.T) {
	t.Parallel()
	// A larger cache chooses its fills anew each second, so two short runs of it differ in any mode.
	const keys, writes = 10_000, 0.03
	ratios := map[string]float64{}
	for mode, counter := range map[string]string{"on": "hits", "shadow": "shadow_hits"} {
		redis := testkit.StartRedis(t)
		proxy := testkit.StartProxy(t, redis.Addr, "--caching", mode, "--size", "1000", "--lease", "10m", "--ttl", "10m")
		proxy.WaitTracking("on")
		ratios[mode] = warmRatio(t, proxy, counter, keys, writes)
		if mode == "shadow" {
			assert.Zero(t, proxy.Stat("hits"))
			assert.GreaterOrEqual(t, redis.Calls("get"), proxy.Stat("misses"))
		}
	}
	t.Log(ratios)
	require.Greater(t, ratios["on"], 0.2)
	assert.InDelta(t, ratios["on"], ratios["shadow"], 0.05)
}

func TestTheReportInShadowShowsTheHitsThatOnWouldHave(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--caching", "shadow")
	for range 10 {
		each(s.Client, 5, "GET k:%d")
	}
	assert.InDelta(t, 45, report(t, s.Client)["k:*"].Int(t, "hits"), 5)
}

func TestTheReportSaysWhenHitsWaitBehindScripts(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"on", "shadow"} {
		s := scene.New(t, "--caching", mode)
		for range 20 {
			s.Client.Do("EVAL", "return redis.call('INCR', KEYS[1])", "1", "limit")
			s.Client.Do("GET", "k:1")
		}
		row := report(t, s.Client)["k:*"]
		assert.Equal(t, "scripts", row["reason"], mode)
		assert.Contains(t, row["advice"], "--scripts-declare-keys")
	}
}
