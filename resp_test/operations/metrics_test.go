package operations_test

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// scrapeMetrics returns each sample of /metrics under its name and labels.
func scrapeMetrics(t *testing.T, c *testkit.HTTPClient) map[string]float64 {
	t.Helper()
	samples := map[string]float64{}
	for line := range strings.Lines(c.Get("/metrics").Body) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		space := strings.LastIndexByte(line, ' ')
		value, err := strconv.ParseFloat(strings.TrimSpace(line[space:]), 64)
		require.NoError(t, err)
		samples[line[:space]] = value
	}
	return samples
}

func TestMetricsFollowTheCacheAndRedis(t *testing.T) {
	t.Parallel()
	redis, proxy := startWithHTTP(t, "--size", "2")
	c, web := proxy.Dial(), proxy.HTTP()
	for _, key := range []string{"a", "a", "a", "a", "a", "b", "c"} {
		c.Do("GET", key)
	}
	node := fmt.Sprintf("{node=%q}", redis.Addr)
	tracking := func(state string) string {
		return fmt.Sprintf("nearcache_backend_tracking{node=%q,state=%q}", redis.Addr, state)
	}

	samples := scrapeMetrics(t, web)
	assert.Subset(t, samples, map[string]float64{
		"nearcache_hits_total": 4, "nearcache_misses_total": 3, "nearcache_entries": 2, "nearcache_max_entries": 2,
		"nearcache_backend_up" + node: 1, "nearcache_backend_errors_total" + node: 0, tracking("on"): 1, tracking("lost"): 0,
	})
	for _, name := range []string{"nearcache_bytes", "nearcache_clients", "nearcache_backend_latency_seconds_sum" + node, "go_goroutines"} {
		assert.Positive(t, samples[name], name)
	}
	removed := 0
	for field := range proxy.Info() {
		if cause, ok := strings.CutPrefix(field, "removals_"); ok {
			keys := proxy.Stat(field)
			assert.Subset(t, samples, map[string]float64{fmt.Sprintf("nearcache_removals_total{cause=%q}", cause): float64(keys)})
			removed += keys
		}
	}
	assert.Equal(t, 1, removed)

	redis.Kill()
	testkit.Eventually(t, "the metrics show the loss", func() bool {
		now := scrapeMetrics(t, web)
		return now["nearcache_backend_up"+node] == 0 && now[tracking("lost")] == 1 && now["nearcache_backend_errors_total"+node] > 0
	})
}

func TestEveryMetricIsDocumented(t *testing.T) {
	t.Parallel()
	_, proxy := startWithHTTP(t)
	manual, err := os.ReadFile("../../docs/operations.md")
	require.NoError(t, err)
	metrics := regexp.MustCompile(`# TYPE (nearcache_\w+)`).FindAllStringSubmatch(proxy.HTTP().Get("/metrics").Body, -1)
	require.NotEmpty(t, metrics)
	for _, metric := range metrics {
		assert.True(t, strings.Contains(string(manual), "`"+metric[1]+"`"), metric[1])
	}
}
