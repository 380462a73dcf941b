package operations_test

import (
	"os"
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

func contentOf(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(data)
}

func TestDaemonizeReturnsOnceThePortIsServed(t *testing.T) {
	t.Parallel()
	testkit.Tool(t, "redis-server")
	pidFile, logFile := filepath.Join(t.TempDir(), "pid"), scene.FileHolding(t, "an earlier run\n")
	parent := testkit.LaunchProxy(t, nil, "-d", "--embedded", "--port", "0", "--pid", pidFile, "--log-file", logFile)
	require.Zero(t, parent.ExitCode())
	pid, err := strconv.Atoi(strings.TrimSpace(contentOf(t, pidFile)))
	require.NoError(t, err)
	daemon, err := os.FindProcess(pid)
	require.NoError(t, err)
	t.Cleanup(func() { _ = daemon.Kill() })

	parent.WaitReady()
	c := parent.Dial()
	c.OK("SET", "k", "v")
	redis := privateRedisBehind(t, c)
	group, err := syscall.Getpgid(pid)
	require.NoError(t, err)
	assert.Equal(t, pid, group, "it has left the terminal's process group")

	require.NoError(t, daemon.Signal(syscall.SIGTERM))
	testkit.Eventually(t, "the daemon has ended", func() bool { return hasEnded(pid) })
	redis.waitGone(t)
	assert.NoFileExists(t, pidFile)
	assert.False(t, acceptsConnections("tcp", parent.Addr))
	assert.Regexp(t, `(?s)^an earlier run\n.*msg=ready.*shutting down`, contentOf(t, logFile))
}

func TestDaemonizeReturnsTheErrorAndItsExitCode(t *testing.T) {
	t.Parallel()
	taken, pidFile := testkit.StartRedis(t).Port, filepath.Join(t.TempDir(), "pid")
	code, output := runToExit(t, nil, "-d", "--embedded", "--pid", pidFile, "--port", strconv.Itoa(taken))
	assert.Equal(t, 1, code)
	assert.Regexp(t, `^nearcache: [^\n]*is taken[^\n]*\n$`, output)
	assert.NoFileExists(t, pidFile)

	code, output = runToExit(t, nil, "-d", "--embedded", "--port", strconv.Itoa(taken), "--redis-password-file", scene.FileHolding(t, ""))
	assert.Equal(t, 2, code)
	assert.Regexp(t, `^nearcache: --redis-password-file .*the file is empty`, output)
}

func TestAPidFileAdmitsOneProcessAndSurvivesACrash(t *testing.T) {
	t.Parallel()
	redis, pidFile := testkit.StartRedis(t), filepath.Join(t.TempDir(), "pid")
	first := testkit.StartProxy(t, redis.Addr, "--pid", pidFile)
	code, output := runToExit(t, nil, "--port", "0", "--redis", redis.Addr, "--pid", pidFile)
	assert.Equal(t, 1, code)
	assert.Contains(t, output, "already running as process "+strconv.Itoa(first.Pid()))
	assert.Equal(t, strconv.Itoa(first.Pid())+"\n", contentOf(t, pidFile))

	first.Kill()
	second := testkit.StartProxy(t, redis.Addr, "--pid", pidFile)
	assert.Equal(t, strconv.Itoa(second.Pid())+"\n", contentOf(t, pidFile))
}

func TestAFileThatIsNotAPidFileIsLeftAlone(t *testing.T) {
	t.Parallel()
	path := scene.FileHolding(t, "my notes")
	code, output := runToExit(t, nil, "--embedded", "--port", "0", "--pid", path)
	assert.Equal(t, 1, code)
	assert.Contains(t, output, "not a pid file")
	assert.Equal(t, "my notes", contentOf(t, path))
}
