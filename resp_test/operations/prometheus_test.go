//go:build alltools

package operations_test

import (
	"encoding/json"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestPromtoolFindsNoFaultInTheMetrics(t *testing.T) {
	t.Parallel()
	_, proxy := startWithHTTP(t)
	metrics := proxy.HTTP().Get("/metrics").Body
	require.Contains(t, metrics, "nearcache_hits_total")
	check := exec.Command(testkit.Tool(t, "promtool"), "check", "metrics")
	check.Stdin = strings.NewReader(metrics)
	output, err := check.CombinedOutput()
	assert.NoError(t, err)
	assert.Empty(t, string(output))
}

func TestEachAlertFiresForItsOwnFaultOnly(t *testing.T) {
	t.Parallel()
	output, err := exec.Command(testkit.Tool(t, "promtool"), "test", "rules", "../../deploy/prometheus/alerts_test.yml").CombinedOutput()
	assert.NoError(t, err, "%s", output)
}

// prometheusAPI is a connection to a real Prometheus.
type prometheusAPI struct {
	*testkit.HTTPClient
	t *testing.T
}

// startPrometheus runs the configuration in deploy/, but with this target and a faster pace.
func startPrometheus(t *testing.T, target string) prometheusAPI {
	t.Helper()
	dir, addr := t.TempDir(), testkit.Loopback(testkit.FreePort(t))
	rules, err := filepath.Abs("../../deploy/prometheus/alerts.yml")
	require.NoError(t, err)
	shipped, err := os.ReadFile("../../deploy/prometheus/prometheus.yml")
	require.NoError(t, err)
	require.Contains(t, string(shipped), "nearcache:8080")
	config := strings.NewReplacer("nearcache:8080", target, ": 5s", ": 1s", "alerts.yml", rules).Replace(string(shipped))
	require.NoError(t, os.WriteFile(dir+"/prometheus.yml", []byte(config), 0o600))

	testkit.StartProcess(t, exec.Command(testkit.Tool(t, "prometheus"),
		"--config.file="+dir+"/prometheus.yml", "--storage.tsdb.path="+dir+"/data", "--web.listen-address="+addr,
	)).WaitForLog("Server is ready")
	return prometheusAPI{testkit.DialHTTP(t, addr), t}
}

// hasData reports whether a query returns a series, and only numbers.
func (p prometheusAPI) hasData(query string) bool {
	p.t.Helper()
	got := p.Get("/api/v1/query?query=" + url.QueryEscape(query))
	require.Equal(p.t, http.StatusOK, got.Status, "%s: %s", query, got.Body)
	return strings.Contains(got.Body, `"value":`) && !strings.Contains(got.Body, `"NaN"`)
}

// alertQueries returns the expression of each alert that Prometheus has loaded.
func (p prometheusAPI) alertQueries() map[string]string {
	p.t.Helper()
	var answer struct {
		Data struct {
			Groups []struct {
				Rules []struct{ Name, Query string }
			}
		}
	}
	require.NoError(p.t, json.Unmarshal([]byte(p.Get("/api/v1/rules").Body), &answer))
	require.Len(p.t, answer.Data.Groups, 1)
	queries := map[string]string{}
	for _, rule := range answer.Data.Groups[0].Rules {
		queries[rule.Name] = rule.Query
	}
	return queries
}

// dashboardQueries returns the query of each series, with Grafana's variables filled in.
func dashboardQueries(t *testing.T, instance string) []string {
	t.Helper()
	text, err := os.ReadFile("../../deploy/grafana/dashboard.json")
	require.NoError(t, err)
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	require.NoError(t, json.Unmarshal(text, &dashboard))
	require.NotEmpty(t, dashboard.Panels)
	variables := strings.NewReplacer("$__rate_interval", "1m", "$instance", instance)
	var queries []string
	for _, panel := range dashboard.Panels {
		require.NotEmpty(t, panel.Targets, panel.Title)
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	return queries
}

func TestEveryDashboardAndAlertQueryHasDataInPrometheus(t *testing.T) {
	t.Parallel()
	redis, proxy := startWithHTTP(t)
	prometheus := startPrometheus(t, proxy.HTTPAddr)
	c, round := proxy.Dial(), 0
	underLoad := func(query string) {
		testkit.Eventually(t, query+" has data", func() bool {
			round++
			key := "k" + strconv.Itoa(round%10)
			c.Pipeline("GET hot", "GET hot", "GET hot", "SET "+key+" v", "GET "+key)
			return prometheus.hasData(query)
		})
	}
	underLoad("rate(nearcache_hits_total[1m]) > 0")
	for _, query := range dashboardQueries(t, proxy.HTTPAddr) {
		underLoad(query)
	}

	// An alert on a misspelled series would be silent for ever.
	alerts := prometheus.alertQueries()
	selector := regexp.MustCompile(`\b(nearcache_\w+|up)\b(\{.*?\})?`)
	for name, query := range alerts {
		require.NotEmpty(t, selector.FindString(query), name)
		for _, series := range selector.FindAllString(query, -1) {
			underLoad(series)
		}
		// These two depend on how busy the machine is, and on the first moments of the run.
		if fires := prometheus.hasData(query); name != "NearcacheBackendSlow" && name != "NearcacheDown" {
			assert.False(t, fires, "%s holds for a sound proxy", name)
		}
	}

	redis.Kill()
	testkit.Eventually(t, "the loss of Redis is noticed", func() bool { return prometheus.hasData(alerts["NearcacheBackendDown"]) })
	proxy.Kill()
	testkit.Eventually(t, "the loss of the proxy is noticed", func() bool { return prometheus.hasData(alerts["NearcacheDown"]) })
}
