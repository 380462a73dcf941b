package operations_test

import (
	"net"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// runToExit runs the binary and returns its exit code and all that it printed.
func runToExit(t *testing.T, env []string, flags ...string) (int, string) {
	t.Helper()
	p := testkit.LaunchProxy(t, env, flags...)
	return p.ExitCode(), p.Logs()
}

func acceptsConnections(network, addr string) bool {
	conn, err := net.Dial(network, addr)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

func TestHelpAndVersionExitZero(t *testing.T) {
	t.Parallel()
	code, output := runToExit(t, nil, "--help")
	assert.Zero(t, code)
	assert.Regexp(t, `(?s)Examples:.*Clients:.*-p, --port.*Cache:.*--max-memory`, output)
	code, output = runToExit(t, nil, "-v")
	assert.Zero(t, code)
	assert.Regexp(t, `^nearcache \S+\n$`, output)
}

func TestABadSettingExitsTwo(t *testing.T) {
	t.Parallel()
	missing, garbage := filepath.Join(t.TempDir(), "missing", "file"), scene.FileHolding(t, "one\ntwo\n")
	port := testkit.FreePort(t)
	for want, flags := range map[string][]string{
		`--ttl "soon": not a duration; write 5m`:  {"--ttl", "soon"},
		"--sise: unknown flag":                    {"--sise", "5"},
		"--redis-password-file.*no such file":     {"--redis-password-file", missing},
		"--sentinel-password-file.*more than one": {"--sentinel-password-file", garbage},
		"--tls-cert.*not a certificate":           {"--tls-cert", garbage, "--tls-key", garbage},
		"--redis-tls-ca.*holds no certificate":    {"--redis-tls-ca", garbage},
		"--log-file.*no such file":                {"--log-file", missing},
		"--shard.*nearcache's own address":        {"--port", strconv.Itoa(port), "--shard", testkit.Loopback(port)},
		"--redis.*nearcache's own address":        {"--port", strconv.Itoa(port)},
	} {
		code, output := runToExit(t, []string{"PROXY_PORT=0", "REDIS_PORT=" + strconv.Itoa(port)}, flags...)
		assert.Equal(t, 2, code, want)
		assert.Regexp(t, want, output)
	}
}

func TestACrashDoesNotLookLikeABadSetting(t *testing.T) {
	t.Parallel()
	p := testkit.LaunchProxy(t, []string{"GOTRACEBACK="}, "--port", "0", "--redis", testkit.StartRedis(t).Addr)
	p.WaitReady()
	p.PanicExpected = true
	p.Signal(syscall.SIGABRT) // Go ends the process as it does after a panic
	assert.Equal(t, -1, p.ExitCode(), "a signal ends it")
}

func TestATakenPortExitsOneAndSaysSo(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	for _, flag := range []string{"--port", "--http-port"} {
		code, output := runToExit(t, []string{"PROXY_PORT=0"}, "--redis", redis.Addr, flag, strconv.Itoa(redis.Port))
		assert.Equal(t, 1, code, flag)
		assert.Contains(t, output, redis.Addr)
		assert.Contains(t, output, "is taken")
	}
}

func TestVariablesFromAWindowsEnvFileAndFromKubernetesConfigureTheProxy(t *testing.T) {
	t.Parallel()
	redis, port := testkit.StartRedis(t), testkit.FreePort(t)
	p := testkit.LaunchProxy(t, []string{
		"NEARCACHE_PORT=tcp://" + redis.Addr, "REDIS_PORT=tcp://" + redis.Addr, "PROXY_PORT=" + strconv.Itoa(port) + "\r",
		"CACHE_SIZE=\"1_234\"\r", "NEARCACHE_MAX_MEMORY=2 MB \r", "NEARCACHE_CONSISTENCY=Strict", "NEARCACHE_MAX_CLIENTS=5",
	}, "-C", "7")
	p.WaitReady()
	assert.Equal(t, testkit.Loopback(port), p.Addr)
	p.Dial().OK("SET", "k", "v")
	assert.Equal(t, testkit.Bulk("v"), redis.Do("GET", "k"))
	assert.Subset(t, p.Info(), testkit.Info{"max_entries": "1234", "max_bytes": "2097152", "consistency": "strict", "max_clients": "7"})
}

func TestThePasswordServesTheProxyAloneAndIsNeverLogged(t *testing.T) {
	t.Parallel()
	const password = "hunter2 @/é"
	redis := testkit.StartRedis(t, "--requirepass", password)
	for _, flags := range [][]string{
		{"--redis", "redis://default:hunter2%20%40%2F%C3%A9@" + redis.Addr + "/0"},
		{"--redis", redis.Addr, "--redis-password-file", scene.FileHolding(t, "\uFEFF"+password+"\r\n")},
	} {
		p := testkit.StartProxy(t, "", append(flags, "--debug")...)
		p.Login = []string{password}
		p.WaitTracking("on")
		c := p.Dial()
		assert.Contains(t, c.Do("GET", "k"), "-NOAUTH")
		assert.True(t, c.Do("AUTH", "hunter2-wrong").IsError())
		c.OK("AUTH", password)
		c.OK("SET", "k", "hunter2-value")
		assert.Equal(t, testkit.Bulk("hunter2-value"), c.Do("GET", "k"))
		p.Signal(syscall.SIGTERM)
		assert.Zero(t, p.ExitCode())
		assert.NotContains(t, p.Logs(), "hunter2")
	}
}

func TestAWrongPasswordIsReportedButNotShown(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--requirepass", "right")
	p := testkit.StartProxy(t, "redis://:hunter2@"+redis.Addr, "--debug")
	p.WaitForLog("WRONGPASS")
	assert.NotContains(t, p.Logs(), "hunter2")
}

func TestASecondSignalDoesNotWaitForTheDrain(t *testing.T) {
	t.Parallel()
	relay := testkit.StartRelay(t, testkit.StartRedis(t).Addr)
	p := testkit.StartProxy(t, relay.Addr, "--shutdown-timeout", "10m", "--redis-timeout", "10m", "--lease", "10m")
	p.WaitTracking("on")
	gate := relay.Hold(testkit.FromRedis, testkit.Sent("SET", "k", "v"))
	p.Dial().Send("SET", "k", "v")
	gate.WaitCaught()

	p.Signal(syscall.SIGINT)
	p.WaitForLog("shutting down")
	p.Signal(syscall.SIGINT)
	assert.Equal(t, 1, p.ExitCode())
}

func TestTheHealthCheckFollowsTheProxyAndItsRedis(t *testing.T) {
	t.Parallel()
	for name, httpPort := range map[string]int{"by PING": 0, "by HTTP": testkit.FreePort(t)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testkit.StartRedis(t, "--requirepass", "pw")
			env := []string{
				"REDIS_URL=redis://:pw@" + redis.Addr,
				"NEARCACHE_PORT=" + strconv.Itoa(testkit.FreePort(t)), "NEARCACHE_HTTP_PORT=" + strconv.Itoa(httpPort),
			}
			exits := func(want int) func() bool {
				return func() bool { code, _ := runToExit(t, env, "--health-check"); return code == want }
			}
			assert.True(t, exits(1)(), "nothing runs yet")
			testkit.LaunchProxy(t, env).WaitReady()
			testkit.Eventually(t, "the check passes", exits(0))
			redis.Kill()
			testkit.Eventually(t, "the check fails", exits(1))
		})
	}
}
