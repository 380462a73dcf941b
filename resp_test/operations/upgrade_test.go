package operations_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// A lineage is a proxy and the processes that take over from it. They share a log file and a pid
// file, and are started through a link that a test can repoint.
type lineage struct {
	t                         *testing.T
	program, pidFile, logFile string
	addr                      string
}

var (
	readyPid        = regexp.MustCompile(`msg=ready .* pid=(\d+)`)
	ambientVariable = regexp.MustCompile(`^(NEARCACHE_|REDIS_|CONSUL_|NOTIFY_SOCKET=)`)
)

func startLineage(t *testing.T, env []string, flags ...string) *lineage {
	t.Helper()
	dir, port := t.TempDir(), testkit.FreePort(t)
	l := &lineage{
		t: t, addr: testkit.Loopback(port),
		program: filepath.Join(dir, "nearcache"), pidFile: filepath.Join(dir, "pid"), logFile: scene.FileHolding(t, ""),
	}
	l.install(testkit.Binary(t))
	cmd := exec.Command(l.program, append(flags, "--port", strconv.Itoa(port), "--pid", l.pidFile, "--log-file", l.logFile)...)
	// The race detector would write to standard error, which is lost with the first process.
	race := "GORACE=atexit_sleep_ms=0 log_path=" + filepath.Join(dir, "race")
	cmd.Env = slices.Concat(slices.DeleteFunc(os.Environ(), ambientVariable.MatchString), []string{race}, env)
	first := testkit.StartProcess(t, cmd)
	t.Cleanup(func() {
		for _, pid := range l.pids() {
			// The id of a process that has ended may have passed to another.
			if args, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)); strings.Contains(string(args), dir) || err != nil && !hasEnded(pid) {
				_ = syscall.Kill(pid, syscall.SIGKILL)
			}
		}
		races, _ := filepath.Glob(filepath.Join(dir, "race*"))
		for _, path := range races {
			t.Error(contentOf(t, path))
		}
		assert.NotRegexp(t, "panic|fatal error:", l.log())
		if t.Failed() {
			t.Logf("the first process's output:\n%s\nthe log:\n%s", first.Logs(), l.log())
		}
	})
	l.awaitLog("msg=ready", 1)
	return l
}

func (l *lineage) install(program string) {
	l.t.Helper()
	require.NoError(l.t, os.Symlink(program, l.program+".new"))
	require.NoError(l.t, os.Rename(l.program+".new", l.program))
}

func (l *lineage) log() string { return contentOf(l.t, l.logFile) }

func (l *lineage) awaitLog(text string, times int) {
	l.t.Helper()
	testkit.Eventually(l.t, fmt.Sprintf("the log has %q %d times", text, times), func() bool { return strings.Count(l.log(), text) >= times })
}

// pids returns the processes that have served, oldest first.
func (l *lineage) pids() (pids []int) {
	for _, m := range readyPid.FindAllStringSubmatch(l.log(), -1) {
		pid, _ := strconv.Atoi(m[1])
		pids = append(pids, pid)
	}
	return pids
}

func (l *lineage) pid() int {
	l.t.Helper()
	pid, err := strconv.Atoi(strings.TrimSpace(contentOf(l.t, l.pidFile)))
	require.NoError(l.t, err)
	return pid
}

func (l *lineage) signal(sig syscall.Signal) {
	l.t.Helper()
	require.NoError(l.t, syscall.Kill(l.pid(), sig))
}

// upgrade returns the old process's id once only the new one accepts clients.
func (l *lineage) upgrade() (old int) {
	l.t.Helper()
	old, served := l.pid(), len(l.pids())
	l.signal(syscall.SIGUSR2)
	l.awaitLog("msg=ready", served+1)
	l.awaitLog("has taken over", served)
	require.Equal(l.t, l.pids()[served], l.pid(), "the pid file names the new process")
	return old
}

func (l *lineage) awaitExit(pid int) {
	l.t.Helper()
	testkit.Eventually(l.t, fmt.Sprint("process ", pid, " exits"), func() bool { return hasEnded(pid) })
}

// dial returns a client that a process has accepted.
func (l *lineage) dial() *testkit.Client {
	l.t.Helper()
	c := testkit.Dial(l.t, l.addr)
	require.Equal(l.t, testkit.Pong, c.Do("PING"))
	return c
}

// shortSocketPath stays within the limit on a socket's path, which a test's own folder can exceed.
func shortSocketPath(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "nc")
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "sock")
}

func TestUpgradesInARowUnderLoadRefuseNoClientAndRunEachCommandOnce(t *testing.T) {
	t.Parallel()
	redis, ca, socket, httpPort := testkit.StartRedis(t), testkit.NewCA(t), shortSocketPath(t), testkit.FreePort(t)
	cert := ca.Issue("127.0.0.1")
	l := startLineage(t, nil, "--redis", redis.Addr, "--unix-socket", socket, "--http-port", strconv.Itoa(httpPort),
		"--tls-cert", cert.File, "--tls-key", cert.KeyFile, "--upgrade-timeout", "1s")
	overTLS := func() (net.Conn, error) { return tls.Dial("tcp", l.addr, ca.ClientConfig()) }
	overSocket := func() (net.Conn, error) { return net.Dial("unix", socket) }

	var load sync.WaitGroup
	var stopped atomic.Bool
	stop := func() {
		stopped.Store(true)
		load.Wait()
	}
	defer stop()
	// Each client counts up a key of its own, so a command that is lost or run twice shows in the next reply.
	count := func(key string, dial func() (net.Conn, error), roundsPerConnection int) (done, closed *atomic.Int64) {
		done, closed = new(atomic.Int64), new(atomic.Int64)
		load.Go(func() {
			for !stopped.Load() && !t.Failed() {
				conn, err := dial()
				if !assert.NoError(t, err, key) {
					return
				}
				c := testkit.NewClient(t, conn)
				for round := 0; round < roundsPerConnection && !stopped.Load(); round++ {
					reply, err := c.TryDo("INCR", key)
					if err != nil {
						assert.Positive(t, round, "%s: a new connection was dropped: %v", key, err)
						closed.Add(1)
						break
					}
					n := int(done.Add(1))
					assert.Equal(t, testkit.Int(n), reply, key)
					if reply, err = c.TryDo("GET", key); err == nil {
						assert.Equal(t, testkit.Bulk(strconv.Itoa(n)), reply, key)
					}
					time.Sleep(time.Millisecond) // leaves the machine to the other tests
				}
				c.Close()
			}
		})
		return done, closed
	}
	const forever = 1 << 30
	counts := map[string]*atomic.Int64{}
	var closed *atomic.Int64
	counts["brief-tls"], _ = count("brief-tls", overTLS, 1)
	counts["brief-socket"], _ = count("brief-socket", overSocket, 1)
	counts["lasting-tls"], _ = count("lasting-tls", overTLS, forever)
	counts["lasting-socket"], closed = count("lasting-socket", overSocket, forever)
	load.Go(func() {
		client := http.Client{Transport: &http.Transport{TLSClientConfig: ca.ClientConfig(), DisableKeepAlives: true}, Timeout: testkit.Patience}
		for ; !stopped.Load(); time.Sleep(5 * time.Millisecond) {
			response, err := client.Get("https://" + testkit.Loopback(httpPort) + "/healthz")
			if !assert.NoError(t, err) {
				return
			}
			response.Body.Close()
			assert.Equal(t, http.StatusOK, response.StatusCode)
		}
	})

	const upgrades = 4
	for range upgrades {
		before := counts["lasting-socket"].Load()
		testkit.Eventually(t, "the load goes on", func() bool { return counts["lasting-socket"].Load() > before+5 })
		l.upgrade()
	}
	l.awaitLog("the upgrade is complete", upgrades)
	stop()
	for key, done := range counts {
		assert.Equal(t, testkit.Bulk(strconv.FormatInt(done.Load(), 10)), redis.Do("GET", key), key)
	}
	assert.Positive(t, closed.Load(), "lasting clients are closed at the deadline")

	last := l.pid()
	l.signal(syscall.SIGTERM)
	l.awaitExit(last)
	assert.NoFileExists(t, socket)
	assert.NoFileExists(t, l.pidFile)
}

func TestTheOldProcessServesItsClientsWithTheirStateUntilTheyLeave(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	l := startLineage(t, nil, "--redis", redis.Addr, "--daemonize")
	silent := testkit.Dial(t, l.addr) // accepted before the others
	subscriber, blocked, transaction := l.dial(), l.dial(), l.dial()
	subscriber.Do("SUBSCRIBE", "news")
	blocked.Send("BLPOP", "queue", "0")
	transaction.Pipeline("SELECT 3", "MULTI", "SET k v")

	old := l.upgrade()
	fresh := l.dial()
	assert.Equal(t, testkit.Int(1), fresh.Do("PUBLISH", "news", "hello"))
	assert.Equal(t, []string{"message", "news", "hello"}, subscriber.Read().Texts())
	fresh.Do("RPUSH", "queue", "job")
	assert.Equal(t, []string{"queue", "job"}, blocked.Read().Texts())
	assert.Equal(t, []string{"OK"}, transaction.Do("EXEC").Texts())
	assert.Equal(t, testkit.Bulk("v"), fresh.Pipeline("SELECT 3", "GET k")[1])
	assert.Equal(t, testkit.Pong, silent.Do("PING"))

	code, output := runToExit(t, nil, "--port", "0", "--redis", redis.Addr, "--pid", l.pidFile)
	assert.Equal(t, 1, code)
	assert.Contains(t, output, fmt.Sprint("already running as process ", l.pid()))

	l.signal(syscall.SIGUSR2)
	l.awaitLog("the upgrade waits", 1)
	assert.False(t, hasEnded(old))
	for _, c := range []*testkit.Client{silent, subscriber, blocked, transaction} {
		c.Close()
	}
	l.awaitExit(old)
	l.awaitLog("has taken over", 2)
	assert.Equal(t, testkit.Pong, fresh.Do("PING"))

	l.signal(syscall.SIGTERM)
	assert.Empty(t, fresh.ReadToEnd(), "the old process ends with the new")
	for _, pid := range l.pids() {
		l.awaitExit(pid)
	}
}

// dialNew returns a client of the process that has not served the given one.
func (l *lineage) dialNew(old *testkit.Client) (fresh *testkit.Client) {
	l.t.Helper()
	testkit.Eventually(l.t, "the new process accepts a client", func() bool {
		if fresh != nil {
			fresh.Close()
		}
		fresh = l.dial()
		return fresh.ProxyInfo().Int(l.t, "hits") == 0 && old.ProxyInfo().Int(l.t, "hits") > 0
	})
	return fresh
}

func awaitHit(t *testing.T, c *testkit.Client, key, want string) {
	t.Helper()
	before := c.ProxyInfo().Int(t, "hits")
	testkit.Eventually(t, "a read hits", func() bool {
		require.Equal(t, testkit.Bulk(want), c.Do("GET", key))
		return c.ProxyInfo().Int(t, "hits") > before
	})
}

func TestWhileBothRunAHitWaitsForTheInvalidationOfTheOthersWrite(t *testing.T) {
	t.Parallel()
	relay := testkit.StartRelay(t, testkit.StartRedis(t).Addr)
	l := startLineage(t, nil, "--redis", relay.Addr, "--lease", "20s", "--redis-timeout", "20s")
	old := l.dial()
	old.OK("SET", "first", "v")
	awaitHit(t, old, "first", "v")
	old.ProxyPid = l.upgrade()
	fresh := l.dialNew(old)
	fresh.ProxyPid = l.pid()

	for key, pair := range map[string][2]*testkit.Client{"a": {old, fresh}, "b": {fresh, old}} {
		reader, writer := pair[0], pair[1]
		writer.OK("SET", key, "before")
		awaitHit(t, reader, key, "before")
		gate := relay.Hold(testkit.FromRedis, testkit.Link)
		writer.OK("SET", key, "after")
		reader.Send("GET", key)
		assert.True(t, gate.Delays(reader), "the invalidation is held back")
		gate.Release()
		assert.Equal(t, testkit.Bulk("after"), reader.Read())
	}

	old.Close()
	l.awaitLog("the upgrade is complete", 1)
	awaitHit(t, fresh, "first", "v")
	defer relay.Hold(testkit.FromRedis, testkit.Link).Release()
	fresh.Timeout = 10 * time.Second // within the lease
	assert.Equal(t, testkit.Bulk("v"), fresh.Do("GET", "first"), "alone again, a hit waits for nothing")
}

func TestInTTLModeNothingHitsWhileBothRun(t *testing.T) {
	t.Parallel()
	l := startLineage(t, nil, "--redis", testkit.StartRedis(t).Addr, "--consistency", "ttl", "--ttl", "0")
	old := l.dial()
	old.OK("SET", "k", "v")
	awaitHit(t, old, "k", "v")
	l.upgrade()
	fresh := l.dialNew(old)
	for i := range 10 {
		writer := []*testkit.Client{fresh, old}[i%2]
		writer.OK("SET", "k", strconv.Itoa(i))
		for _, reader := range []*testkit.Client{old, fresh, old, fresh} {
			assert.Equal(t, testkit.Bulk(strconv.Itoa(i)), reader.Do("GET", "k"))
		}
	}
	old.Close()
	l.awaitLog("the upgrade is complete", 1)
	awaitHit(t, fresh, "k", "9")
}

func TestIfTheNewProcessFailsTheOldGoesOnAndSaysWhy(t *testing.T) {
	t.Parallel()
	redis, socket, passwordFile := testkit.StartRedis(t), shortSocketPath(t), scene.FileHolding(t, "secret")
	l := startLineage(t, nil, "--redis", redis.Addr, "--daemonize", "--consistency", "ttl",
		"--unix-socket", socket, "--sentinel-password-file", passwordFile)
	c, pid := l.dial(), l.pid()
	c.OK("SET", "k", "v")
	failures := 0
	fails := func(why string) {
		t.Helper()
		l.signal(syscall.SIGUSR2)
		failures++
		l.awaitLog("the upgrade failed", failures)
		assert.Regexp(t, "the upgrade failed.*"+why, l.log())
		assert.Equal(t, pid, l.pid())
		assert.Equal(t, testkit.Pong, testkit.Dial(t, socket).Do("PING"))
		awaitHit(t, c, "k", "v")
	}

	halfCopied := scene.FileHolding(t, "\x7fELF")
	require.NoError(t, os.Chmod(halfCopied, 0o700))
	l.install(halfCopied)
	fails("exec format error")
	l.install(testkit.Tool(t, "false"))
	fails("exit status 1")
	l.install(testkit.Binary(t))
	require.NoError(t, os.WriteFile(passwordFile, nil, 0o600))
	fails("--sentinel-password-file.*the file is empty")

	require.NoError(t, os.WriteFile(passwordFile, []byte("secret"), 0o600))
	l.upgrade()
}

func TestAnUpgradeThatWouldLoseTheEmbeddedRedisIsRefused(t *testing.T) {
	t.Parallel()
	p := startEmbedded(t)
	p.Dial().OK("SET", "k", "v")
	p.Signal(syscall.SIGUSR2)
	p.WaitForLog("lose its data")
	assert.Equal(t, testkit.Bulk("v"), p.Dial().Do("GET", "k"))
}

func TestAnUpgradeThatSystemdCouldNotFollowIsRefused(t *testing.T) {
	t.Parallel()
	p := testkit.StartProcess(t, exec.Command("/bin/sh", "-c", `exec env -i SYSTEMD_EXEC_PID=$$ "$@"`, "sh",
		testkit.Binary(t), "--port", "0", "--redis", testkit.StartRedis(t).Addr))
	p.WaitForLog("msg=ready")
	p.Signal(syscall.SIGUSR2)
	p.WaitForLog("set Type=notify")
}

func TestSystemdIsToldOfTheStartAndOfTheNewProcess(t *testing.T) {
	t.Parallel()
	socket := shortSocketPath(t)
	systemd, err := net.ListenPacket("unixgram", socket)
	require.NoError(t, err)
	defer systemd.Close()
	next := func() string {
		message := make([]byte, 100)
		require.NoError(t, systemd.SetReadDeadline(time.Now().Add(testkit.Patience)))
		n, _, err := systemd.ReadFrom(message)
		require.NoError(t, err)
		return string(message[:n])
	}
	l := startLineage(t, []string{"NOTIFY_SOCKET=" + socket}, "--redis", testkit.StartRedis(t).Addr)
	assert.Equal(t, "READY=1", next())
	for range 2 {
		l.upgrade()
		assert.Equal(t, fmt.Sprint("MAINPID=", l.pid()), next())
	}
}

func TestConsulSeesNoGapInAnUpgrade(t *testing.T) {
	t.Parallel()
	testkit.EachConsul(t, func(t *testing.T, consul *testkit.Consul) {
		l := startLineage(t, []string{"CONSUL_HTTP_TOKEN=" + testkit.ConsulToken}, "--redis", testkit.StartRedis(t).Addr, "--consul", consul.Addr)
		scene.AwaitConsulLists(t, consul, "nearcache", l.addr)
		l.signal(syscall.SIGUSR2)
		testkit.Eventually(t, "the upgrade is complete", func() bool {
			complete := strings.Contains(l.log(), "the upgrade is complete")
			require.Equal(t, []string{l.addr}, consul.Instances("nearcache", true))
			return complete
		})
		assert.Equal(t, 1, strings.Count(l.log(), "registered with Consul"))

		last := l.pid()
		l.signal(syscall.SIGTERM)
		l.awaitExit(last)
		assert.Empty(t, consul.Instances("nearcache", false))
	})
}
