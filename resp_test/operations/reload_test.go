package operations_test

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func rewrite(t *testing.T, path, content string) {
	t.Helper()
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
}

func TestSIGHUPReopensTheLogAndNoClientNotices(t *testing.T) {
	t.Parallel()
	logFile := scene.FileHolding(t, "")
	awaitText := func(path, text string) {
		t.Helper()
		testkit.Eventually(t, path+" has "+text, func() bool {
			data, _ := os.ReadFile(path)
			return strings.Contains(string(data), text)
		})
	}
	addr := testkit.Loopback(testkit.FreePort(t))
	p := testkit.LaunchProxy(t, nil, "--redis", testkit.StartRedis(t).Addr, "--port", strings.TrimPrefix(addr, "127.0.0.1:"), "--log-file", logFile)
	awaitText(logFile, "msg=ready")
	c := testkit.Dial(t, addr)
	c.OK("SET", "k", "v")

	rotated := logFile + ".1"
	require.NoError(t, os.Rename(logFile, rotated))
	require.NoError(t, os.Mkdir(logFile, 0o700))
	p.Signal(syscall.SIGHUP)
	awaitText(rotated, "cannot reopen --log-file")

	require.NoError(t, os.Remove(logFile))
	p.Signal(syscall.SIGHUP)
	awaitText(logFile, "reloaded")
	assert.Equal(t, testkit.Bulk("v"), c.Do("GET", "k"))
}

func TestSIGHUPWarnsOfABadCertificateAndKeepsTheOldOne(t *testing.T) {
	t.Parallel()
	ca := testkit.NewCA(t)
	cert := ca.Issue("127.0.0.1")
	p := testkit.StartProxy(t, testkit.StartRedis(t).Addr, "--tls-cert", cert.File, "--tls-key", cert.KeyFile)
	rewrite(t, cert.File, contentOf(t, cert.File)[:100])
	p.Signal(syscall.SIGHUP)
	p.WaitForLog("keeping the previous ones")
	assert.NoError(t, pingOverTLS(t, p.Addr, ca.ClientConfig()))
}

func TestThePasswordFileIsFollowedButABadOneIsNotTaken(t *testing.T) {
	t.Parallel()
	redis, file := testkit.StartRedis(t), scene.FileHolding(t, "first-token\n")
	require.Equal(t, testkit.OK, redis.Do("ACL", "SETUSER", "proxy", "on", ">first-token", "~*", "+@all"))
	require.Equal(t, testkit.OK, redis.Do("ACL", "SETUSER", "default", "-client", "+client|list", "+client|kill"))
	p := testkit.StartProxy(t, "redis://proxy:@"+redis.Addr, "--redis-password-file", file)
	c := p.Dial()
	c.OK("SET", "k", "v")
	logsInAnew := func() {
		t.Helper()
		require.NotEqual(t, testkit.Int(0), redis.Do("CLIENT", "KILL", "USER", "proxy"))
		testkit.Eventually(t, "the link is back", func() bool {
			return strings.Contains(redis.Do("CLIENT", "LIST").Text(), "user=proxy")
		})
		awaitHit(t, c, "k", "v")
	}

	rewrite(t, file, "")
	p.WaitForLog("keeping the previous password")
	logsInAnew()
	rewrite(t, file, "second-to")
	p.WaitForLog("Redis refuses the new password")
	logsInAnew()

	rewrite(t, file, "second-token\n")
	require.Equal(t, testkit.OK, redis.Do("ACL", "SETUSER", "proxy", "resetpass", ">second-token"))
	p.WaitForLog("using the new password")
	logsInAnew()
	assert.NotRegexp(t, "first-to|second-to", p.Logs())
}

func TestTheSentinelsPasswordFileIsFollowedToo(t *testing.T) {
	t.Parallel()
	if testkit.Before7() {
		t.Skip("a Sentinel of Redis 6.0 has no users")
	}
	sentinel, file := testkit.StartSentinel(t, testkit.StartRedis(t)), scene.FileHolding(t, "first")
	require.Equal(t, testkit.OK, sentinel.Do("ACL", "SETUSER", "asker", "on", ">first", "allchannels", "+@all"))
	p := testkit.StartProxy(t, "", "--sentinel", sentinel.Addr, "--sentinel-master", testkit.Master,
		"--sentinel-user", "asker", "--sentinel-password-file", file)
	logsInAnew := func(times int) {
		t.Helper()
		require.NotEqual(t, testkit.Int(0), sentinel.Do("CLIENT", "KILL", "USER", "asker"))
		testkit.Eventually(t, "the Sentinel answers again", func() bool { return strings.Count(p.Logs(), "answers again") == times })
	}
	p.WaitForLog("following the primary")

	rewrite(t, file, "sec")
	logsInAnew(1)
	assert.Contains(t, p.Logs(), "Sentinel refuses the new password")
	rewrite(t, file, "second")
	require.Equal(t, testkit.OK, sentinel.Do("ACL", "SETUSER", "asker", "resetpass", ">second"))
	logsInAnew(2)
}

func TestARenewedAuthorityForRedisIsTrustedWithoutARestart(t *testing.T) {
	t.Parallel()
	ca := testkit.NewCA(t)
	_, url := startTLSRedis(t, ca, "127.0.0.1")
	cert, trusted := ca.Issue("127.0.0.1"), filepath.Join(t.TempDir(), "ca.pem")
	rewrite(t, trusted, contentOf(t, testkit.NewCA(t).File))
	p := testkit.StartProxy(t, url, "--redis-tls-ca", trusted, "--redis-tls-cert", cert.File, "--redis-tls-key", cert.KeyFile)
	c := p.Dial()
	assert.Contains(t, c.Do("PING").Text(), "unknown authority")
	rewrite(t, trusted, contentOf(t, ca.File))
	testkit.Eventually(t, "Redis is reached", func() bool { return c.Do("PING") == testkit.Pong })
}
