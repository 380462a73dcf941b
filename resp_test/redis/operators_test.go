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
