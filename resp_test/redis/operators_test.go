package redis_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// listed returns the lines of a CLIENT LIST or CLIENT INFO, as fields.
func listed(reply testkit.Reply) (clients []testkit.Info) {
	for line := range strings.Lines(reply.Text()) {
		fields := testkit.Info{}
		for pair := range strings.FieldsSeq(line) {
			name, value, _ := strings.Cut(pair, "=")
			fields[name] = value
		}
		clients = append(clients, fields)
	}
	return clients
}

func named(clients []testkit.Info, name string) []testkit.Info {
	return slices.DeleteFunc(slices.Clone(clients), func(c testkit.Info) bool { return c["name"] != name })
}

func TestClientListShowsEachClientOnceAndInTheFormatOfRedis(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("CLIENT", "SETNAME", "direct")
	plain, blocked := s.DialWith("CLIENT", "SETNAME", "plain"), s.DialWith("CLIENT", "SETNAME", "blocked")
	subscriber := s.DialWith("CLIENT", "SETNAME", "subscriber")
	plain.Pipeline("WATCH k", "UNWATCH", "GET k") // its connection is now a spare
	subscriber.Do("SUBSCRIBE", "news")
	blocked.Send("BLPOP", "jobs", "0")
	scene.UntilBlocked(t, s.Redis, 1)

	all := listed(s.Client.Do("CLIENT", "LIST"))
	require.Len(t, named(all, "direct"), 1)
	for name, want := range map[string][]string{
		"plain":      {plain.Conn.LocalAddr().String(), "N", "get", "0"},
		"blocked":    {blocked.Conn.LocalAddr().String(), "b", "blpop", "0"},
		"subscriber": {subscriber.Conn.LocalAddr().String(), "P", "subscribe", "1"},
	} {
		require.Len(t, named(all, name), 1, name)
		c := named(all, name)[0]
		assert.Equal(t, want, []string{c["addr"], c["flags"], c["cmd"], c["sub"]})
		assert.ElementsMatch(t, slices.Collect(maps.Keys(named(all, "direct")[0])), slices.Collect(maps.Keys(c)))
	}
	ids := map[string]bool{}
	for _, c := range all {
		ids[c["id"]] = true
	}
	assert.Len(t, ids, len(all), "no two have the same id")

	id := plain.Do("CLIENT", "ID").Text()
	assert.Equal(t, id, named(all, "plain")[0]["id"])
	assert.Contains(t, plain.Do("HELLO", "2"), "id\r\n:"+id+"\r\n")
	assert.Equal(t, named(all, "subscriber")[0]["id"], listed(s.Client.Do("CLIENT", "LIST", "TYPE", "pubsub"))[0]["id"])
	if info := plain.Do("CLIENT", "INFO"); !s.Direct.Do("CLIENT", "INFO").IsError() { // Redis 6.0 has neither
		assert.Equal(t, id, listed(info)[0]["id"])
		assert.Len(t, named(listed(s.Client.Do("CLIENT", "LIST", "ID", id, "1")), "plain"), 1)
	}
}

func TestClientKillAndUnblockActOnTheProxysClientsUnderTheRightsOfRedis(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "app", "on", "nopass", "~*", "+@all", "-client")
	app, victim := s.DialWith("AUTH", "app", "any"), s.Proxy.Dial()
	id := victim.Do("CLIENT", "ID").Text()
	for _, line := range []string{"CLIENT KILL ID " + id, "CLIENT UNBLOCK " + id, "CLIENT LIST", "CLIENT ID"} {
		assert.Contains(t, app.Pipeline(line)[0], "NOPERM", line)
	}

	assert.Equal(t, testkit.Int(0), s.Client.Do("CLIENT", "UNBLOCK", id))
	victim.Send("BLPOP", "jobs", "0")
	scene.UntilBlocked(t, s.Redis, 1)
	assert.Equal(t, testkit.Int(1), s.Client.Do("CLIENT", "UNBLOCK", id, "ERROR"))
	assert.Contains(t, victim.Read(), "UNBLOCKED")

	assert.True(t, s.Client.Do("CLIENT", "KILL", "ID", id, "NONSENSE", "1").IsError())
	assert.Equal(t, testkit.Pong, victim.Do("PING"))
	victim.Send("BLPOP", "jobs", "0")
	scene.UntilBlocked(t, s.Redis, 1)
	assert.Equal(t, testkit.Int(1), s.Client.Do("CLIENT", "KILL", "ID", id))
	assert.Empty(t, victim.ReadToEnd())
	scene.UntilBlocked(t, s.Redis, 0)

	s.Client.OK("CLIENT", "KILL", app.Conn.LocalAddr().String())
	assert.Empty(t, app.ReadToEnd())
	assert.Contains(t, s.Client.Do("CLIENT", "KILL", app.Conn.LocalAddr().String()), "No such client")

	subscriber := s.DialWith("SUBSCRIBE", "news")
	assert.Equal(t, testkit.Int(1), s.Client.Do("CLIENT", "KILL", "TYPE", "pubsub"))
	assert.Empty(t, subscriber.ReadToEnd())
}

func TestTrackingCanRedirectToAClientThatHasNoConnectionYet(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	listener := s.Proxy.Dial()
	id := listener.Do("CLIENT", "ID")
	s.Client.OK("CLIENT", "TRACKING", "ON", "REDIRECT", id.Text())
	assert.Equal(t, id, s.Client.Do("CLIENT", "GETREDIR"))
	listener.Do("SUBSCRIBE", "__redis__:invalidate")
	s.Client.Do("GET", "k")
	s.Direct.OK("SET", "k", "v")
	assert.Equal(t, []string{"k"}, listener.Read().Elements()[2].Texts())
}

// startBeside returns a Redis with a client of its own, and a proxy that has lanes to it and no client yet.
func startBeside(t *testing.T) (direct *testkit.Client, proxy *testkit.Proxy) {
	t.Helper()
	redis := testkit.StartRedis(t)
	direct, proxy = redis.Dial(), testkit.StartProxy(t, redis.Addr)
	direct.OK("CLIENT", "SETNAME", "direct")
	direct.OK("SET", "k", "v")
	return direct, proxy
}

func untilClientsAre(t *testing.T, c *testkit.Client, count int) {
	t.Helper()
	testkit.Eventually(t, "INFO and CLIENT LIST count the clients alone", func() bool {
		return testkit.ParseInfo(c.Do("INFO", "clients").Text()).Int(t, "connected_clients") == count &&
			len(listed(c.Do("CLIENT", "LIST"))) == count
	})
}

func TestClientKillCountsClientsAndLeavesTheProxysConnections(t *testing.T) {
	t.Parallel()
	direct, proxy := startBeside(t)
	c, idle, watching := proxy.Dial(), proxy.Dial(), proxy.Dial()
	scene.AwaitCachedGet(t, c, "k", testkit.Bulk("v"))
	idle.Do("PING")
	watching.OK("WATCH", "k")
	untilClientsAre(t, c, 4)

	assert.Equal(t, direct.Do("CLIENT", "KILL", "SKIPME", "perhaps"), c.Do("CLIENT", "KILL", "SKIPME", "perhaps"))
	assert.Equal(t, testkit.Int(3), c.Do("CLIENT", "KILL", "SKIPME", "yes"))
	for _, killed := range []*testkit.Client{direct, idle, watching} {
		assert.Empty(t, killed.ReadToEnd())
	}
	untilClientsAre(t, c, 1)
	assert.Zero(t, c.ProxyInfo().Sub("node0").Int(t, "errors"))
	assert.Equal(t, testkit.Int(1), c.Do("CLIENT", "KILL", "SKIPME", "no"))
	assert.Empty(t, c.ReadToEnd())
}

func TestClientInfoHasTrueValues(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT NO-EVICT OFF")
	direct, proxy := startBeside(t)
	describe := func(c *testkit.Client) testkit.Info {
		for range 5 {
			c.Do("GET", "k")
		}
		c.Pipeline("CLIENT NO-EVICT ON", "CLIENT TRACKING ON BCAST")
		return listed(c.Do("CLIENT", "INFO"))[0]
	}
	direct = testkit.Dial(t, direct.Conn.RemoteAddr().String())
	want, got := describe(direct), describe(proxy.Dial())
	for _, name := range []string{"flags", "cmd", "argv-mem", "multi-mem", "omem", "events", "tot-cmds", "tot-net-in", "tot-net-out"} {
		assert.Equal(t, want[name], got[name], name)
	}
	assert.Equal(t, len(testkit.Encode("CLIENT", "INFO")), got.Int(t, "qbuf"))
	assert.Positive(t, got.Int(t, "tot-mem"))
	assert.Positive(t, got.Int(t, "fd"))

	slow, c := proxy.Dial(), proxy.Dial()
	slow.OK("CLIENT", "SETNAME", "slow")
	slow.Write("*2\r\n$3\r\nGET\r\n$100\r\nhalf")
	testkit.Eventually(t, "the half command shows", func() bool { return named(listed(c.Do("CLIENT", "LIST")), "slow")[0]["qbuf"] == "23" })
}

func TestValkeysFiltersChooseAmongTheProxysClients(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT LIST NOT-NAME x")
	_, proxy := startBeside(t)
	c, subscriber := proxy.Dial(), proxy.Dial()
	c.OK("CLIENT", "SETNAME", "me")
	subscriber.Pipeline("CLIENT SETNAME subscriber", "CLIENT CAPA redirect", "SUBSCRIBE news")
	untilClientsAre(t, c, 3)
	for filter, want := range map[string]string{
		"IP 127.0.0.1": "direct me subscriber", "NOT-IP 127.0.0.1": "", "IP 127.0.0": "", "IDLE 1000": "",
		"FLAGS P": "subscriber", "NOT-FLAGS P": "direct me", "CAPA r": "subscriber", "NOT-TYPE normal": "subscriber",
		"NOT-NAME me NOT-DB 1": "direct subscriber", "NOT-ID 1 " + c.Do("CLIENT", "ID").Text(): "direct subscriber",
	} {
		var names []string
		for _, client := range listed(c.Pipeline("CLIENT LIST " + filter)[0]) {
			names = append(names, client["name"])
		}
		assert.ElementsMatch(t, strings.Fields(want), names, filter)
	}
	testkit.Eventually(t, "it is idle", func() bool { return c.Do("CLIENT", "KILL", "IDLE", "1", "NOT-NAME", "direct") == testkit.Int(1) })
	assert.Empty(t, subscriber.ReadToEnd())
}
