package testkit

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	readyLine = regexp.MustCompile(`msg=ready .*\n`)
	addrField = regexp.MustCompile(` addr="?([^\s"]+)`)
	httpField = regexp.MustCompile(` http="?([^\s"]+)`)
	// settingVariable matches what the proxy would read from the environment of whoever runs the tests.
	settingVariable = regexp.MustCompile(`^(NEARCACHE_|REDIS_|CONSUL_|(PROXY_PORT|CACHE_SIZE|GLOBAL_EXPIRY)=)`)
)

// Proxy is a running nearcache binary. Its test fails if it logs a data race or a panic.
type Proxy struct {
	*Process

	Addr     string // known once it is ready
	HTTPAddr string // empty if HTTP is off

	// Login is what Info passes to AUTH first: a password, or a user and a password.
	Login []string
	// PanicExpected lets the log mention a panic.
	PanicExpected bool
}

// StartProxy starts the proxy on a free port before the Redis at redisAddr, and waits until it serves.
// If redisAddr is empty, the flags must say where Redis is.
func StartProxy(t testing.TB, redisAddr string, flags ...string) *Proxy {
	t.Helper()
	args := []string{"--port", "0"}
	if redisAddr == "" {
		OwnTopology(t)
	} else {
		args = append(args, backendFlags(redisAddr)...)
	}
	p := launchProxy(t, nil, append(args, flags...))
	p.WaitReady()
	return p
}

// LaunchProxy starts the proxy with exactly these flags and settings (NAME=value), and does not wait.
func LaunchProxy(t testing.TB, env []string, flags ...string) *Proxy {
	t.Helper()
	OwnTopology(t)
	return launchProxy(t, env, flags)
}

func launchProxy(t testing.TB, env, flags []string) *Proxy {
	t.Helper()
	cmd := exec.Command(Binary(t), flags...)
	// The race detector would otherwise add a second to every exit.
	cmd.Env = slices.Concat(
		slices.DeleteFunc(os.Environ(), settingVariable.MatchString), []string{"GORACE=atexit_sleep_ms=0"}, env)
	p := &Proxy{Process: StartProcess(t, cmd)}
	t.Cleanup(p.checkLogs)
	return p
}

// WaitReady waits for the line that says the proxy serves, and takes the addresses from it.
func (p *Proxy) WaitReady() {
	p.t.Helper()
	var line string
	Eventually(p.t, "the proxy is ready", func() bool {
		running := p.Running()
		line = readyLine.FindString(p.Logs())
		require.True(p.t, running || line != "", "the proxy exited before it was ready")
		return line != ""
	})
	addr := addrField.FindStringSubmatch(line)
	require.NotNil(p.t, addr, "no address in %q", line)
	p.Addr = addr[1]
	if http := httpField.FindStringSubmatch(line); http != nil {
		p.HTTPAddr = http[1]
	}
}

func (p *Proxy) checkLogs() {
	p.Kill()
	logs := p.Logs()
	assert.False(p.t, strings.Contains(logs, "DATA RACE"), "the proxy logged a data race")
	assert.False(p.t, strings.Contains(logs, "fatal error:"), "the proxy crashed")
	assert.False(p.t, !p.PanicExpected && strings.Contains(logs, "panic"), "the proxy logged a panic")
	if p.t.Failed() {
		p.t.Logf("the proxy's log:\n%s", logs)
	}
}

// Dial returns a new client that has not logged in.
func (p *Proxy) Dial() *Client {
	p.t.Helper()
	c := Dial(p.t, p.Addr)
	c.ProxyPid = p.Pid()
	return c
}

// Info returns INFO nearcache, asked on a connection of its own.
func (p *Proxy) Info() Info {
	p.t.Helper()
	c := p.Dial()
	defer c.Close()
	if len(p.Login) > 0 {
		c.OK(append([]string{"AUTH"}, p.Login...)...)
	}
	return c.ProxyInfo()
}

// Stat returns a number from INFO nearcache, such as "hits".
func (p *Proxy) Stat(name string) int {
	p.t.Helper()
	return p.Info().Int(p.t, name)
}

// WaitTracking waits until the first node's invalidation link is in a state, such as "on".
func (p *Proxy) WaitTracking(state string) {
	p.t.Helper()
	Eventually(p.t, "tracking is "+state, func() bool { return p.Info().Sub("node0")["tracking"] == state })
}
