package operations_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// privateRedis is an embedded Redis as it describes itself.
type privateRedis struct {
	pid    int
	socket string
}

func privateRedisBehind(t *testing.T, c *testkit.Client) privateRedis {
	t.Helper()
	socket := c.Do("CONFIG", "GET", "unixsocket").Texts()
	require.Len(t, socket, 2)
	return privateRedis{testkit.ParseInfo(c.Do("INFO", "server").Text()).Int(t, "process_id"), socket[1]}
}

func (r privateRedis) waitGone(t *testing.T) {
	t.Helper()
	testkit.Eventually(t, "the embedded Redis has ended", func() bool { return hasEnded(r.pid) })
	assert.NoDirExists(t, filepath.Dir(r.socket))
}

// hasEnded counts a zombie as ended: in a container, orphans may have no one to wait for them.
func hasEnded(pid int) bool {
	stat, _ := os.ReadFile(filepath.Join("/proc", strconv.Itoa(pid), "stat"))
	return syscall.Kill(pid, 0) != nil || strings.Contains(string(stat), ") Z ")
}

func startEmbedded(t *testing.T, flags ...string) *testkit.Proxy {
	t.Helper()
	testkit.Tool(t, "redis-server")
	return testkit.StartProxy(t, "", append(flags, "--embedded")...)
}

func TestTheEmbeddedRedisIsPrivateAndKeepsNothingOnDisk(t *testing.T) {
	t.Parallel()
	p := startEmbedded(t)
	assert.Contains(t, p.Logs(), "keeps nothing on disk")
	c := p.Dial()
	c.OK("SET", "k", "v")
	testkit.Eventually(t, "a read hits", func() bool { return c.Do("GET", "k") == testkit.Bulk("v") && p.Stat("hits") > 0 })
	for name, want := range map[string]string{"port": "0", "save": "", "appendonly": "no"} {
		assert.Equal(t, []string{name, want}, c.Do("CONFIG", "GET", name).Texts())
	}
	redis := privateRedisBehind(t, c)
	folder, err := os.Stat(filepath.Dir(redis.socket))
	require.NoError(t, err)
	assert.Equal(t, os.FileMode(0o700), folder.Mode().Perm())
}

func TestTheEmbeddedRedisNeverOutlivesTheProxy(t *testing.T) {
	t.Parallel()
	for signal, code := range map[syscall.Signal]int{syscall.SIGTERM: 0, syscall.SIGKILL: -1} {
		p := startEmbedded(t)
		c := p.Dial()
		redis := privateRedisBehind(t, c)
		c.Close()
		require.False(t, hasEnded(redis.pid))
		p.Signal(signal)
		assert.Equal(t, code, p.ExitCode())
		redis.waitGone(t)
	}
}

func TestADeadEmbeddedRedisComesBackEmptyAndStillEndsWithTheProxy(t *testing.T) {
	t.Parallel()
	p := startEmbedded(t)
	c := p.Dial()
	c.OK("SET", "k", "v")
	c.OK("SAVE")
	c.Do("GET", "k")
	first := privateRedisBehind(t, c)
	require.NoError(t, syscall.Kill(first.pid, syscall.SIGKILL))
	p.WaitForLog("its data is lost")

	c = p.Dial()
	testkit.Eventually(t, "the key reads as absent", func() bool { return c.Do("GET", "k") == testkit.Nil })
	second := privateRedisBehind(t, c)
	assert.NotEqual(t, first.pid, second.pid)
	p.Kill()
	second.waitGone(t)
}

func TestCtrlCLetsTheEmbeddedRedisAnswerWhatWasReceived(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT PAUSE 0 WRITE")
	p := startEmbedded(t, "--shutdown-timeout", "1m", "--redis-timeout", "1m", "--lease", "1m")
	redis := privateRedisBehind(t, p.Dial())
	// A terminal signals the whole foreground process group.
	proxyGroup, err := syscall.Getpgid(p.Pid())
	require.NoError(t, err)
	redisGroup, err := syscall.Getpgid(redis.pid)
	require.NoError(t, err)
	assert.NotEqual(t, proxyGroup, redisGroup)

	direct, c := testkit.Dial(t, redis.socket), p.Dial()
	direct.OK("CLIENT", "PAUSE", "60000", "WRITE")
	c.Send("SET", "k", "v")
	testkit.Eventually(t, "the write waits in Redis", func() bool {
		return testkit.ParseInfo(direct.Do("INFO", "clients").Text()).Int(t, "blocked_clients") == 1
	})
	p.Signal(syscall.SIGINT)
	p.WaitForLog("shutting down")
	direct.OK("CLIENT", "UNPAUSE")
	assert.Equal(t, testkit.OK, c.Read())
	assert.Zero(t, p.ExitCode())
}

func TestTheEmbeddedRedisDemandsThePasswordInTheFile(t *testing.T) {
	t.Parallel()
	const password = `a "b" \n é`
	p := startEmbedded(t, "--redis-password-file", scene.FileHolding(t, password+"\n"))
	assert.Contains(t, p.Dial().Do("GET", "k"), "-NOAUTH")
	p.Login = []string{password}
	p.WaitTracking("on")
}

func TestEmbeddedWorksWhereTheTemporaryFolderIsTooDeepForASocket(t *testing.T) {
	t.Parallel()
	testkit.Tool(t, "redis-server")
	deep := filepath.Join(t.TempDir(), strings.Repeat("d", 120))
	require.NoError(t, os.Mkdir(deep, 0o700))
	p := testkit.LaunchProxy(t, []string{"TMPDIR=" + deep}, "--embedded", "--port", "0")
	p.WaitReady()
	assert.Equal(t, testkit.Pong, p.Dial().Do("PING"))
}

func TestEmbeddedSaysWhyItHasNoRedis(t *testing.T) {
	t.Parallel()
	path := t.TempDir()
	code, output := runToExit(t, []string{"PATH=" + path}, "--embedded", "--port", "0")
	assert.Equal(t, 1, code)
	assert.Contains(t, output, "redis-server is not on PATH; install it")

	failing, err := exec.LookPath("false")
	require.NoError(t, err)
	require.NoError(t, os.Symlink(failing, filepath.Join(path, "redis-server")))
	code, output = runToExit(t, []string{"PATH=" + path}, "--embedded", "--port", "0")
	assert.Equal(t, 1, code)
	assert.Contains(t, output, "redis-server ended at once")
}
