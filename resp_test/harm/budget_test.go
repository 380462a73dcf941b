package harm_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const (
	smallBudget = "50000"
	budgetKeys  = 183 // what smallBudget allows
)

// trackUpTo reads new keys until Redis tracks so many, and returns the reads of those that it does.
func trackUpTo(t *testing.T, s *scene.Scene, count int, prefix string) (reads []string) {
	t.Helper()
	next := 0
	testkit.Eventually(t, fmt.Sprint("Redis tracks ", count, " keys"), func() bool {
		for before := trackedKeys(t, s.Redis); before < count; before++ {
			read := fmt.Sprint("GET ", prefix, next)
			next++
			s.Client.Pipeline(read)
			if trackedKeys(t, s.Redis) == before {
				return false
			}
			reads = append(reads, read)
		}
		return true
	})
	return reads
}

func TestAKeyThatRedisStillTracksIsFilledAgainThoughTheBudgetIsSpent(t *testing.T) {
	t.Parallel()
	s := scene.NewBefore(t, testkit.StartRedis(t), "--tracking-budget", smallBudget, "--ttl", "1s")
	reads := trackUpTo(t, s, budgetKeys, "user:")
	testkit.Eventually(t, "all entries have expired", func() bool { return s.Proxy.Stat("entries") == 0 })

	fills, refused := s.Proxy.Stat("fills"), s.Proxy.Stat("uncached_budget")
	s.Client.Pipeline(reads...)
	assert.Equal(t, budgetKeys, s.Proxy.Stat("fills")-fills)
	assert.Equal(t, refused, s.Proxy.Stat("uncached_budget"))
	s.Warm(s.Client, strings.Fields(reads[0])...)
	assert.Equal(t, budgetKeys, s.Redis.Info("stats").Int(t, "tracking_total_items"))
	assert.NotContains(t, s.Proxy.Logs(), "tracking-table-max-keys")
}

func TestKeysOfALostLaneAreNotTakenForTracked(t *testing.T) {
	t.Parallel()
	s := scene.NewBefore(t, testkit.StartRedis(t), "--tracking-budget", smallBudget)
	reads := trackUpTo(t, s, budgetKeys, "user:")
	require.Positive(t, s.Relay.Cut(testkit.Lanes))
	testkit.Eventually(t, "the lane's entries are gone", func() bool { return s.Proxy.Stat("entries") == 0 })

	s.Client.Pipeline(reads...)
	assert.InDelta(t, budgetKeys, s.Redis.Info("stats").Int(t, "tracking_total_items"), 5, "a measurement can miss a fill that is on its way")
}

func TestABudgetThatAnEarlierRunSpentIsLoggedOnceWithAWayOutThatWorks(t *testing.T) {
	t.Parallel()
	const setting = "tracking-table-max-keys"
	redis := testkit.StartRedis(t)
	earlier := scene.NewBefore(t, redis, "--tracking-budget", smallBudget)
	trackUpTo(t, earlier, budgetKeys, "user:")
	earlier.Proxy.Kill()

	s := scene.NewBefore(t, redis, "--tracking-budget", smallBudget)
	s.Proxy.WaitForLog("CONFIG SET " + setting + " 1")
	s.Warm(s.Client, "GET", "user:0")
	assert.Positive(t, scene.NodeCosts(t, s.Proxy, "prefixes"))
	surveys := redis.Calls("info")
	testkit.Eventually(t, "the proxy has measured again", func() bool {
		surveys++ // the question itself
		return redis.Calls("info") > surveys+1
	})
	assert.Equal(t, 1, strings.Count(s.Proxy.Logs(), setting))

	s.Direct.OK("CONFIG", "SET", setting, "1")
	testkit.Eventually(t, "Redis has emptied its table", func() bool { return trackedKeys(t, redis) <= 1 })
	s.Direct.OK("CONFIG", "SET", setting, "1000000")
	reads := trackUpTo(t, s, budgetKeys/2, "page:")
	s.Warm(s.Client, strings.Fields(reads[0])...)
}
