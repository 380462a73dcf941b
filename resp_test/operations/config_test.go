package operations_test

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func setConfig(c *testkit.Client, pairs ...string) {
	c.OK(append([]string{"NEARCACHE", "CONFIG", "SET"}, pairs...)...)
}

func getConfig(c *testkit.Client, patterns ...string) string {
	return strings.Join(c.Do(append([]string{"NEARCACHE", "CONFIG", "GET"}, patterns...)...).Texts(), " ")
}

func TestCachingOffOnlyForwardsAndTracksNothingNew(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("k")
	setConfig(s.Client, "caching", "off")
	assert.Zero(t, s.Proxy.Stat("entries"))
	gets, tracked := s.Redis.Calls("get"), s.Redis.Info("stats")["tracking_total_keys"]
	s.Client.Pipeline("GET k", "GET other", "MGET other", "GET k", "GET other")
	assert.Equal(t, gets+4, s.Redis.Calls("get"))
	assert.Equal(t, tracked, s.Redis.Info("stats")["tracking_total_keys"])
	setConfig(s.Client, "caching", "on")
	s.RequireDirectWriteSeen()
	assert.Regexp(t, `msg="changed a setting" by=default client=\S+ name=caching from=on to=off`, s.Proxy.Logs())
}

func TestABadValueChangesNothingAndSecretsAreNotShown(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	redis.Do("ACL", "SETUSER", "own", "on", ">hunter2", "+@all", "~*")
	p := testkit.StartProxy(t, "redis://own:hunter2@"+redis.Addr, "--sentinel-password", "hunter2")
	c := p.Dial()
	for want, pair := range map[string][]string{
		`ERR max-clients "many": not a whole number; write 10000`: {"max-clients", "many"},
		"ERR port: needs a restart":                               {"port", "1"},
		"ERR sentinel-password: needs a restart":                  {"sentinel-password", "hunter2"},
		"the nearest one is max-clients":                          {"maxclients", "1"},
		"ERR write NEARCACHE CONFIG GET":                          {"max-clients"},
	} {
		assert.Contains(t, c.Do(append([]string{"NEARCACHE", "CONFIG", "SET", "caching", "off"}, pair...)...), want)
	}
	assert.Equal(t, "max-clients 10000 caching on", getConfig(c, "CACHING", "max-c*"))
	assert.Contains(t, getConfig(c, "*"), "sentinel-password (hidden)")
	assert.NotContains(t, getConfig(c, "*")+p.Logs(), "hunter2")
	c.Do("HELLO", "3")
	assert.Equal(t, testkit.Reply("%1\r\n$3\r\nttl\r\n$2\r\n1m\r\n"), c.Do("NEARCACHE", "CONFIG", "GET", "ttl"))
}

func TestConfigIsForThoseWhoMayRunRedisConfig(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "app", "on", "nopass", "~*", "+@all", "-config")
	s.Direct.OK("ACL", "SETUSER", "viewer", "on", "nopass", "~*", "+@all", "-config", "+config|get")
	app, viewer := s.DialWith("AUTH", "app", "x"), s.DialWith("AUTH", "viewer", "x")
	assert.Contains(t, app.Do("NEARCACHE", "CONFIG", "GET", "*"), "-NOPERM")
	assert.Contains(t, viewer.Do("NEARCACHE", "CONFIG", "SET", "caching", "off"), "-NOPERM")
	assert.Equal(t, "caching on", getConfig(viewer, "caching"))
}

func TestTheClientLimitAndTheLogLevelChangeAtOnce(t *testing.T) {
	t.Parallel()
	p := testkit.StartProxy(t, testkit.StartRedis(t).Addr, "--log-level", "error")
	c := p.Dial()
	setConfig(c, "max-clients", "1")
	assert.Contains(t, p.Dial().ReadToEnd(), "max number of clients")
	setConfig(c, "max-clients", "2", "log-level", "notice")
	assert.Equal(t, testkit.Pong, p.Dial().Do("PING"))
	p.WaitForLog("name=max-clients from=10000 to=1")
	p.Signal(syscall.SIGHUP)
	p.WaitForLog("reloaded")
}

func TestSIGHUPAppliesTheLinesThatChangedAndRefusesABadFileWhole(t *testing.T) {
	t.Parallel()
	file := scene.FileHolding(t, "max-clients 50\nidle-timeout 1h\ncaching on\n")
	p := testkit.StartProxy(t, testkit.StartRedis(t).Addr, "--config", file)
	c := p.Dial()
	setConfig(c, "caching", "off")
	reload := func(content, logged string) string {
		require.NoError(t, os.WriteFile(file, []byte(content), 0o600))
		p.Signal(syscall.SIGHUP)
		p.WaitForLog(logged)
		return getConfig(c, "max-clients", "idle-timeout", "caching", "pool-size")
	}
	assert.Equal(t, "max-clients 50 idle-timeout 1h pool-size 1 caching off", reload("max-clients 60\r\nttl soon\r\n", "line 2: ttl"))
	assert.Equal(t, "max-clients 60 idle-timeout 0s pool-size 1 caching off",
		reload("max-clients 60\ncaching on\npool-size 2\n", `need a restart, or an upgrade in place" names=[pool-size]`))
}

func TestChangesSurviveUpgradesInPlace(t *testing.T) {
	t.Parallel()
	l := startLineage(t, nil, "--redis", testkit.StartRedis(t).Addr, "--max-clients", "50")
	c := l.dial()
	setConfig(c, "max-clients", "60", "cache-rule", `"a b:*" ttl=1s; c consistency=ttl`)
	old := l.upgrade()
	assert.Contains(t, c.Do("NEARCACHE", "CONFIG", "SET", "caching", "off"), "connect again")
	c.Close()
	l.awaitExit(old)
	setConfig(l.dial(), "caching", "off")
	l.upgrade()
	assert.Equal(t, `max-clients 60 caching off cache-rule a\ b:* ttl=1s,c consistency=ttl`, getConfig(l.dial(), "max-clients", "caching", "cache-rule"))
}
