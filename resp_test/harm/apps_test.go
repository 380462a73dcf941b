//go:build alltools

package harm_test

import (
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// The most commands that Redis may get through the proxy, for each that it gets directly.
const (
	mostLoad  = 1.05
	cacheLoad = 0.25 // of an application that uses Redis as a cache
	// celeryLoad is above mostLoad, since Celery reads each result twice: the fill adds two commands, and the hit spares one.
	celeryLoad = 1.10
)

var expressPackages = []string{"express@5.3.0", "express-session@1.19.0", "connect-redis@9.0.0", "redis@5.12.5"}

var socketIOPackages = []string{"socket.io@4.8.4", "socket.io-client@4.8.4", "@socket.io/redis-adapter@8.3.0", "redis@5.12.5"}

// commandCounts returns how often Redis has run each command.
func commandCounts(t *testing.T, direct *testkit.Client) map[string]int {
	t.Helper()
	stats, counts := testkit.ParseInfo(direct.Do("INFO", "commandstats").Text()), map[string]int{}
	for field := range stats {
		// The test's own CONFIG RESETSTAT is no part of the load.
		if name := strings.TrimPrefix(field, "cmdstat_"); !strings.HasPrefix(name, "config") {
			counts[name] = stats.Sub(field).Int(t, "calls")
		}
	}
	return counts
}

func sumOf(counts map[string]int) (sum int) {
	for _, count := range counts {
		sum += count
	}
	return sum
}

// sentByTheClock counts the commands that the proxy sends whatever the application does, and so more of on a slow
// machine. Each kind counts only up to the rate that docs/costs.md states.
func sentByTheClock(directly, proxied map[string]int, connections int, took time.Duration) (sum int) {
	for name, perSecond := range map[string]int{"ping": 2 * connections, "info": 1, "hello": 1, "pttl": 1, "acl": 1} {
		extra := 0
		for counted := range proxied {
			if strings.HasPrefix(counted, name) { // with its subcommands
				extra += proxied[counted] - directly[counted]
			}
		}
		sum += min(extra, perSecond*int(took.Seconds()))
	}
	return sum
}

// requireLoad runs a program of testdata/apps directly and through a proxy with default settings.
// It must print the same, and cost Redis at most so many times as much, apart from one command after each script and those sentByTheClock.
// Trial fills follow the clock too, so these tests do not run in parallel, which would draw them out.
func requireLoad(t *testing.T, most float64, interpreter, program string, args ...string) {
	t.Helper()
	run := func(redis *testkit.Redis, addr string) (string, map[string]int) {
		host, port, err := net.SplitHostPort(addr)
		require.NoError(t, err)
		direct := redis.Dial()
		direct.OK("CONFIG", "RESETSTAT")
		printed := scene.RunClient(t, "", interpreter, slices.Concat([]string{program, host, port}, args)...)
		return printed, commandCounts(t, direct)
	}
	reference := testkit.StartReference(t)
	want, directly := run(reference, reference.Addr)
	require.True(t, strings.HasSuffix(want, "done\n"), want)

	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr)
	proxy.WaitTracking("on")
	start := time.Now()
	got, proxied := run(redis, proxy.Addr)
	took := time.Since(start)
	idle := sentByTheClock(directly, proxied, 1+proxy.Info().Sub("node0").Int(t, "lanes"), took)
	assert.Equal(t, want, got)

	scripts := directly["eval"] + directly["evalsha"]
	t.Logf("commands at Redis: %d directly, %d through the proxy", sumOf(directly), sumOf(proxied))
	assert.LessOrEqual(t, float64(sumOf(proxied)-scripts-idle), most*float64(sumOf(directly)),
		"directly: %v\nthrough the proxy: %v", directly, proxied)
}

func TestTheLoadOfPHPSessions(t *testing.T) {
	if exec.Command(testkit.Tool(t, "php"), "--ri", "redis").Run() != nil {
		testkit.Missing(t, "PHP has no phpredis; install php-redis")
	}
	for _, locking := range []string{"no lock", "lock"} {
		t.Run(locking, func(t *testing.T) { requireLoad(t, mostLoad, "php", "../../testdata/apps/php_session.php", locking) })
	}
}

func TestTheLoadOfExpressSessions(t *testing.T) {
	requireLoad(t, mostLoad, "node", scene.WithNodePackages(t, "../../testdata/apps", expressPackages...)+"/express_session.js")
}

func TestTheLoadOfRQ(t *testing.T) {
	requireLoad(t, mostLoad, scene.PythonWith(t, "rq"), "../../testdata/apps/rq_jobs.py")
}

func TestTheLoadOfDjangosCache(t *testing.T) {
	requireLoad(t, cacheLoad, scene.PythonWith(t, "django_redis"), "../../testdata/apps/django_cache.py")
}

func TestTheLoadOfTheRailsCache(t *testing.T) {
	requireLoad(t, cacheLoad, "ruby", "../../testdata/apps/rails_cache.rb")
}

func TestTheLoadOfARateLimiterInLua(t *testing.T) {
	requireLoad(t, mostLoad, scene.PythonWith(t, "limits"), "../../testdata/apps/rate_limiter.py")
}

func TestTheLoadOfCelery(t *testing.T) {
	requireLoad(t, celeryLoad, scene.PythonWith(t, "celery"), "../../testdata/apps/celery_tasks.py")
}

func TestTheLoadOfSidekiq(t *testing.T) {
	requireLoad(t, mostLoad, "ruby", "../../testdata/apps/sidekiq_jobs.rb")
}

func TestTheLoadOfSocketIO(t *testing.T) {
	requireLoad(t, mostLoad, "node", scene.WithNodePackages(t, "../../testdata/apps", socketIOPackages...)+"/socket_io.js")
}
