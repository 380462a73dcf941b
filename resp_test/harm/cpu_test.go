package harm_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func commandsRun(t *testing.T, redis *testkit.Redis) int {
	t.Helper()
	return redis.Info("stats").Int(t, "total_commands_processed")
}

// Trial fills follow the clock, so this does not run beside the other tests here, which would draw it out.
func TestAKeyThatIsWrittenAfterEachReadStopsBeingFilled(t *testing.T) {
	for name, loop := range map[string]func(c, direct *testkit.Client, i int){
		"GET, EXPIRE":         func(c, _ *testkit.Client, _ int) { c.Do("GET", "s"); c.Do("EXPIRE", "s", "100") },
		"GET, GETEX":          func(c, _ *testkit.Client, _ int) { c.Do("GET", "s"); c.Do("GETEX", "s", "EX", "100") },
		"GET, SET":            func(c, _ *testkit.Client, _ int) { c.Do("GET", "s"); c.Do("SET", "s", "v") },
		"GET, SET, pipelined": func(c, _ *testkit.Client, _ int) { c.Pipeline("GET s", "SET s v") },
		"a new key each time": func(c, _ *testkit.Client, i int) { c.Do("GET", fmt.Sprint(i)); c.Do("SET", fmt.Sprint(i), "v") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testkit.StartRedis(t)
			direct := redis.Dial()
			direct.OK("SET", "s", "v")
			proxy := testkit.StartProxy(t, redis.Addr)
			proxy.WaitTracking("on")
			c := proxy.Dial()
			// Heartbeats, surveys and the looks at the role, the rights and a Cluster's slots follow the clock, not the load.
			timed := func() (calls int) {
				for _, command := range []string{"ping", "info", "hello", "acl", "acl|getuser", "cluster|slots"} {
					calls += redis.Calls(command)
				}
				return calls
			}
			start, timedBefore := time.Now(), timed()
			before := commandsRun(t, redis) - timed()
			for i := range 500 {
				loop(c, direct, i)
			}
			spent := commandsRun(t, redis) - timed() - before
			t.Logf("%d commands", spent)
			assert.Less(t, spent, 1050)
			// What was left out must not grow with the load either. This test's own INFOs are among it.
			const ownInfos, perSecond = 20, 10
			byTheClock := timed() - timedBefore - ownInfos
			assert.LessOrEqual(t, byTheClock, perSecond*(int(time.Since(start).Seconds())+2))

			s := &scene.Scene{T: t, Proxy: proxy}
			s.Warm(c, "GET", "s")
		})
	}
}

func TestKeysThatNeverComeBackStopBeingFilledAndHotOnesStillHit(t *testing.T) {
	t.Parallel()
	const size, reads = 2000, 50_000
	s := scene.New(t, "--size", fmt.Sprint(size))
	readMany(s.Client, "first:", size)
	before := commandsRun(t, s.Redis)
	readMany(s.Client, "second:", reads)
	assert.Less(t, commandsRun(t, s.Redis)-before, reads*102/100)
	assert.Greater(t, s.Proxy.Stat("uncached_unprofitable"), reads*98/100)

	for range 2 {
		s.Client.Do("GET", "hot")
	}
	assert.True(t, s.Hits("GET", "hot"))
}

// The pauses are a limit of the proxy: hits pay for further fills only once a second, which holds fills to
// about 1.5 times --size a second. Without them a fast machine loses up to a sixth of these hits.
func TestKeysThatAreReadInOneBurstKeepTheirHits(t *testing.T) {
	t.Parallel()
	const keys, burst = 3000, 3 // plain LRU hits all but the first read of each
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr, "--size", "2000")
	c := proxy.Dial()
	for i := range keys * burst {
		if i > 0 && i%(1000*burst) == 0 {
			time.Sleep(time.Second)
		}
		c.Do("GET", fmt.Sprint("k", i/burst))
	}
	assert.Equal(t, keys*(burst-1), proxy.Stat("hits"))
}

func TestTheProxyCountsTheCommandsThatItAdds(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("opens the lane")
	before, fills := s.Proxy.Stat("extra_commands"), s.Proxy.Stat("fills")
	readMany(s.Client, "k", 1000)
	assert.Equal(t, 1000, s.Proxy.Stat("fills")-fills)
	assert.InDelta(t, 2050, s.Proxy.Stat("extra_commands")-before, 50, "two for each fill, and the heartbeats")
}
