package operations_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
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

// report returns the rows of NEARCACHE REPORT, by their pattern or command.
func report(t *testing.T, c *testkit.Client) map[string]testkit.Info {
	t.Helper()
	reply := c.Do("NEARCACHE", "REPORT", "100")
	require.False(t, reply.IsError(), reply)
	rows := map[string]testkit.Info{}
	for _, frame := range reply.Elements() {
		texts, row := frame.Texts(), testkit.Info{}
		for pair := range slices.Chunk(texts, 2) {
			row[pair[0]] = pair[1]
		}
		rows[texts[1]] = row
	}
	return rows
}

// each sends a command for each of so many ids, one at a time.
func each(c *testkit.Client, ids int, format string) {
	for id := range ids {
		c.Pipeline(fmt.Sprintf(format, id))
	}
}

func TestTheReportCountsByPatternAndByCommand(t *testing.T) {
	t.Parallel()
	c := scene.New(t).Client
	value := strings.Repeat("v", 1000)
	each(c, 20, "SET user:%d:profile "+value)
	for range 10 {
		each(c, 20, "GET user:%d:profile")
	}
	each(c, 30, "SRANDMEMBER lottery:%d")
	c.Pipeline("DBSIZE", "RANDOMKEY", "PING")

	for _, protocol := range []string{"2", "3"} {
		c.Do("HELLO", protocol)
		rows := report(t, c)
		for name, want := range map[string]map[string]int{
			"user:*:profile": {"reads": 200, "hits": 180, "writes": 20, "bytes": 220 * 1040},
			"get":            {"reads": 200, "hits": 180, "writes": 0, "bytes": 200 * 1040},
			"set":            {"reads": 0, "hits": 0, "writes": 20},
			"lottery:*":      {"reads": 30, "hits": 0},
			"srandmember":    {"reads": 30, "hits": 0},
			"dbsize":         {"reads": 1},
			"randomkey":      {"reads": 1},
		} {
			for field, n := range want {
				assert.InDelta(t, n, rows[name].Int(t, field), float64(n)/10, "%s of %s", field, name)
			}
		}
		assert.Equal(t, "uncacheable", rows["lottery:*"]["reason"])
		assert.Len(t, rows, 7)
	}
}

func TestTheReportNamesTheReasonForMissesAndWhatHelps(t *testing.T) {
	t.Parallel()
	thrice := func(step func(s *scene.Scene)) func(s *scene.Scene) {
		return func(s *scene.Scene) {
			for range 3 {
				step(s)
			}
		}
	}
	read := func(s *scene.Scene) { each(s.Client, 40, "GET k:%d") }
	for name, c := range map[string]struct {
		flags          []string
		traffic        func(s *scene.Scene)
		reason, advice string
	}{
		"read once":         {nil, read, "first_read", "--cache-exclude 'k:*'"},
		"too small a cache": {[]string{"--size", "10"}, thrice(read), "evicted", "Raise --size"},
		"excluded":          {[]string{"--cache-exclude", "k:*"}, read, "excluded", "--cache-exclude"},
		"written here": {nil, thrice(func(s *scene.Scene) {
			read(s)
			each(s.Client, 40, "SET k:%d v")
		}), "written", "--cache-rule 'k:* consistency=ttl"},
		"written elsewhere": {[]string{"--size", "1000"}, thrice(func(s *scene.Scene) {
			read(s)
			each(s.Direct, 40, "SET k:%d v")
			testkit.Eventually(t, "the writes are reported", func() bool { return s.Proxy.Stat("entries") == 0 })
		}), "written", "--cache-rule 'k:* consistency=ttl"},
		"expired": {[]string{"--ttl", "20ms"}, thrice(func(s *scene.Scene) {
			read(s)
			scene.SleepPast(time.Now().Add(20 * time.Millisecond))
		}), "expired", "Raise --ttl"},
		"flushed": {nil, thrice(func(s *scene.Scene) {
			read(s)
			s.Client.OK("NEARCACHE", "FLUSH")
		}), "dropped", "flush"},
		"scripts without tracking": {[]string{"--consistency", "ttl"}, thrice(func(s *scene.Scene) {
			read(s)
			s.Client.Do("EVAL", "return redis.call('INCR', KEYS[1])", "1", "limit")
		}), "dropped", "--scripts-declare-keys"},
		"other arguments": {nil, func(s *scene.Scene) { each(s.Client, 40, "HGET k:1 field%d") }, "arguments", "same way"},
		"too large": {[]string{"--max-memory", "1MiB"}, func(s *scene.Scene) {
			s.Direct.OK("SET", "k:0", strings.Repeat("v", 100_000))
			s.Client.Do("GET", "k:0")
			s.Client.Do("GET", "k:0")
			s.Client.Do("GET", "k:0")
		}, "too_large", "--max-memory"},
		"never cached": {nil, func(s *scene.Scene) { each(s.Client, 40, "SRANDMEMBER k:%d") }, "uncacheable", "--cache-commands"},
		"the wrong type": {nil, func(s *scene.Scene) {
			each(s.Direct, 40, "SADD k:%d member")
			read(s)
		}, "error", "type"},
		"the wrong type in a transaction": {nil, func(s *scene.Scene) {
			s.Direct.Do("SADD", "k:0", "member")
			for range 10 {
				s.Client.Pipeline("MULTI", "GET k:0", "EXEC")
			}
		}, "error", "type"},
		"too large a union": {[]string{"--max-memory", "1MiB"}, thrice(func(s *scene.Scene) {
			s.Direct.Do("SADD", "k:0", strings.Repeat("v", 100_000))
			s.Client.Do("SUNION", "k:0", "k:0")
		}), "too_large", "--max-memory"},
		"a watch": {nil, func(s *scene.Scene) {
			s.Client.OK("WATCH", "k:0")
			read(s)
		}, "client_state", "WATCH"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, c.flags...)
			c.traffic(s)
			row := report(t, s.Proxy.Dial())["k:*"]
			assert.Equal(t, c.reason, row["reason"])
			assert.Contains(t, row["advice"], c.advice)
		})
	}
}

func TestAKeyThatIsReadInSeveralWaysGetsTheReasonOfItsFirstMiss(t *testing.T) {
	t.Parallel()
	for name, send := range map[string]func(c *testkit.Client, reads []string){
		"one at a time": func(c *testkit.Client, reads []string) {
			for _, read := range reads {
				c.Pipeline(read)
			}
		},
		"pipelined": func(c *testkit.Client, reads []string) { c.Pipeline(reads...) },
		"in a transaction": func(c *testkit.Client, reads []string) {
			c.Pipeline(slices.Concat([]string{"MULTI"}, reads, []string{"EXEC"})...)
		},
	} {
		for reason, size := range map[string]string{"written": "1000", "evicted": "5"} {
			s := scene.New(t, "--size", size)
			each(s.Direct, 20, "HSET user:%d age 0") // a Cluster keeps absent keys only briefly
			for range 6 {
				for id := range 20 {
					key := fmt.Sprint("user:", id)
					send(s.Client, []string{"HGET " + key + " name", "HGET " + key + " mail", "HGET " + key + " age", "TTL " + key})
				}
				if reason == "written" {
					each(s.Direct, 20, "HINCRBY user:%d age 1")
					testkit.Eventually(t, "the writes are reported", func() bool { return s.Proxy.Stat("entries") == 0 })
				}
			}
			assert.Equal(t, reason, report(t, s.Client)["user:*"]["reason"], name)
		}
	}
}

func TestAKeyThatMissesBecauseOfAnotherIsNotBlamed(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("SET", "{k}banner", "sale")
	for id := range 100 {
		s.Client.Pipeline("MULTI", "GET {k}banner", fmt.Sprint("GET {k}visitor:", id), "EXEC")
	}
	rows := report(t, s.Client)
	assert.Equal(t, "together", rows["{k}banner"]["reason"])
	assert.Equal(t, "first_read", rows["{k}visitor:*"]["reason"])
}

func TestAPatternOfTheReportCanBePastedIntoASetting(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	each(s.Client, 5, "GET tile:%[1]d,%[1]d;png")
	const pattern = `tile:*\,*\;png`
	require.Contains(t, report(t, s.Client)[pattern]["advice"], "--cache-exclude '"+pattern+"'")
	s.Client.OK("NEARCACHE", "CONFIG", "SET", "cache-exclude", pattern, "cache-rule", pattern+" ttl=1s")
	s.Client.Do("GET", "tile:1,1;png")
	s.Warm(s.Client, "GET", "other")
	assert.Equal(t, 1, s.Proxy.Stat("uncached_excluded"))
}

func TestAdviceWarnsOfAPatternThatTakesInOtherRows(t *testing.T) {
	t.Parallel()
	c := scene.New(t).Client
	each(c, 5, "GET user:%d")
	each(c, 5, "GET user:%d:balance")
	rows := report(t, c)
	assert.Contains(t, rows["user:*"]["advice"], "also matches")
	assert.NotContains(t, rows["user:*:balance"]["advice"], "also matches")
}

// Such keys are soon not filled, and Redis then no longer reports their changes.
func TestKeysThatChangeElsewhereBeforeEachReadAreNotBlamedOnTheSize(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--size", "1100")
	s.Client.Pipeline(scene.GetEach("filler", 1100)...)
	writes := make([]string, 20)
	for i := range writes {
		writes[i] = fmt.Sprint("INCR board:", i)
	}
	reads := strings.Split(strings.ReplaceAll(strings.Join(writes, ","), "INCR", "GET"), ",")
	for range 400 {
		s.Direct.Pipeline(writes...)
		s.Client.Pipeline(reads...)
	}
	require.Greater(t, s.Proxy.Stat("uncached_unprofitable"), 1000)
	assert.Contains(t, report(t, s.Client)["board:*"]["advice"], "--cache-rule 'board:* consistency=ttl")
	assert.Less(t, sizeCurve(t, s.Proxy)[8800], 0.3+float64(s.Proxy.Stat("hits"))/8000, "the sample is small")
}

func TestHotKeysSeesWritesAndReadsThatAreNotCached(t *testing.T) {
	t.Parallel()
	c := scene.New(t).Client
	for line, times := range map[string]int{"INCR written": 90, "SRANDMEMBER drawn": 60, "MGET {m}first {m}second": 30, "GET read": 10} {
		c.Pipeline(slices.Repeat([]string{line}, times)...)
	}
	names := hotKeyNames(t, c)
	require.Len(t, names, 5)
	assert.Equal(t, []string{"written", "drawn"}, names[:2])
	assert.ElementsMatch(t, []string{"{m}first", "{m}second"}, names[2:4])
}

// sizeCurve returns the hit ratio that INFO expects for each size.
func sizeCurve(t *testing.T, proxy *testkit.Proxy) map[int]float64 {
	t.Helper()
	curve := map[int]float64{}
	for size, ratio := range proxy.Info().Sub("size_curve") {
		keys, err := strconv.Atoi(size)
		require.NoError(t, err)
		curve[keys], err = strconv.ParseFloat(ratio, 64)
		require.NoError(t, err)
	}
	return curve
}

// zipfTraffic sends seeded commands in short pipelines. A share of them are writes.
func zipfTraffic(c *testkit.Client, seed uint64, keys, commands int, writes float64) {
	const pipeline = 20
	random := rand.New(rand.NewPCG(seed, 1))
	zipf := rand.NewZipf(random, 1.05, 4, uint64(keys))
	for range commands / pipeline {
		lines := make([]string, pipeline)
		for i := range lines {
			lines[i] = fmt.Sprint("GET k:", zipf.Uint64())
		}
		if random.Float64() < writes*pipeline {
			lines[0] = fmt.Sprint("SET k:", zipf.Uint64(), " v")
		}
		c.Pipeline(lines...)
	}
}

// warmRatio returns a counter's share of the cacheable reads, once the cache is warm.
func warmRatio(t *testing.T, proxy *testkit.Proxy, counter string, keys int, writes float64) float64 {
	t.Helper()
	c := proxy.Dial()
	zipfTraffic(c, 1, keys, 4000, writes)
	before := proxy.Info()
	zipfTraffic(c, 2, keys, 26_000, writes)
	after := proxy.Info()
	rise := func(name string) float64 { return float64(after.Int(t, name) - before.Int(t, name)) }
	return rise(counter) / (rise("hits") + rise("misses"))
}

func TestTheSizeCurveForetellsTheHitRatioOfOtherSizes(t *testing.T) {
	t.Parallel()
	const keys, writes = 3000, 0.02
	ratios, curves := map[int]float64{}, map[int]map[int]float64{}
	for _, size := range []int{100, 200, 400} {
		proxy := testkit.StartProxy(t, testkit.StartRedis(t).Addr, "--size", strconv.Itoa(size), "--lease", "10m", "--ttl", "10m")
		proxy.WaitTracking("on")
		ratios[size] = warmRatio(t, proxy, "hits", keys, writes)
		curves[size] = sizeCurve(t, proxy)
		require.Equal(t, []int{size / 4, size / 2, size, 2 * size, 4 * size, 8 * size}, slices.Sorted(maps.Keys(curves[size])))
	}
	for size, ratio := range ratios {
		foretold := 0.0
		for other, curve := range curves {
			if other != size {
				foretold += curve[size] / 2
			}
		}
		t.Logf("size %d: foretold %.3f, got %.3f", size, foretold, ratio)
		assert.InDelta(t, ratio, foretold, 0.05, "size %d", size)
	}
}
