package harm_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// The count takes in heartbeats, so this does not run beside other tests, which would draw it out.
func TestAConnectionPerRequestCostsRedisNoLogins(t *testing.T) {
	for name, password := range map[string]string{"with a password": "secret", "without": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t)
			if password != "" {
				s.Direct.OK("ACL", "SETUSER", "app", "on", ">"+password, "~*", "+@all")
			}
			before := commandsRun(t, s.Redis)
			for range 300 {
				c := s.Proxy.Dial()
				if password != "" {
					c.OK("AUTH", "app", password)
				}
				c.OK("SELECT", testkit.DB(2))
				require.Equal(t, testkit.Nil, c.Do("GET", "k"))
				c.Close()
			}
			assert.Less(t, commandsRun(t, s.Redis)-before, 330)
		})
	}
}

func TestAConnectionPerRequestMayNameItsLibraryThoughRedisCannotTakeIt(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	greeting := []string{"CLIENT SETINFO LIB-NAME predis", "CLIENT SETINFO LIB-VER 2.3.0"}
	want := s.Direct.Pipeline(greeting...)
	for range 300 {
		c := s.Proxy.Dial()
		require.Equal(t, want, c.Pipeline(greeting...))
		c.Close()
	}
	assert.Less(t, s.Relay.Count(testkit.All, "SETINFO"), 200, "600 were sent, and an answer is remembered for a second")
}

func TestOnlyTheExactLoginThatSucceededIsRemembered(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")
	s.DialWith("AUTH", "app", "secret")
	for _, login := range [][]string{{"app", "secreT"}, {"app", "secret "}, {"apps", "ecret"}, {"app", "secreT"}} {
		assert.Contains(t, s.Proxy.Dial().Do("AUTH", login[0], login[1]), "WRONGPASS", login)
	}
	s.Client.OK("ACL", "SETUSER", "app", "resetpass", ">secreT")
	assert.Contains(t, s.Proxy.Dial().Do("AUTH", "app", "secret"), "WRONGPASS", "a change through the proxy acts at once")
	s.DialWith("AUTH", "app", "secreT")
}

func TestWhatIsTakenAwayAtRedisEndsHitsAndLogins(t *testing.T) {
	t.Parallel()
	for _, mode := range scene.ConsistencyModes {
		for name, ownRights := range map[string]string{"the proxy may read rules": "+@all", "nobody may": "-acl"} {
			t.Run(mode+", "+name, func(t *testing.T) {
				t.Parallel()
				redis := testkit.StartRedis(t)
				direct := redis.Dial()
				direct.OK("ACL", "SETUSER", "own", "on", ">own", "+@all", ownRights)
				direct.OK("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all", "-acl")
				direct.OK("SET", "k", "v")
				proxy := testkit.StartProxy(t, "redis://own:own@"+redis.Addr, "--consistency", mode, "--ttl", "10m")
				s := &scene.Scene{T: t, Redis: redis, Proxy: proxy, Direct: direct}
				app := s.DialWith("AUTH", "app", "secret")

				for range 2 { // the second change brings back rules that were seen before
					direct.OK("ACL", "SETUSER", "app", "allkeys")
					s.Warm(app, "GET", "k")
					direct.OK("ACL", "SETUSER", "app", "resetkeys")
					testkit.Eventually(t, "the read is refused", func() bool { return app.Do("GET", "k").IsError() })
				}
				direct.OK("ACL", "SETUSER", "app", "resetpass")
				s.UntilNewClientIsRefused("AUTH", "app", "secret")
			})
		}
	}
}

func TestClientsThatTakeTurnsShareConnectionsForTransactions(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	before := scene.ConnectionsAt(t, s.Direct)
	clients := make([]*testkit.Client, 200)
	for i := range clients {
		clients[i] = s.DialWith("CLIENT", "SETNAME", fmt.Sprint("worker-", i))
		clients[i].OK("MULTI")
		clients[i].Do("INCR", "n")
		require.Equal(t, []testkit.Reply{testkit.Int(i + 1)}, clients[i].Do("EXEC").Elements())
	}
	for i, c := range clients {
		c.OK("WATCH", "n")
		require.Equal(t, testkit.Bulk(fmt.Sprint("worker-", i)), c.Do("CLIENT", "GETNAME"))
		c.OK("MULTI")
		c.Do("DECR", "n")
		require.Equal(t, []testkit.Reply{testkit.Int(199 - i)}, c.Do("EXEC").Elements())
	}
	assert.Less(t, scene.ConnectionsAt(t, s.Direct)-before, 25)
}

func TestAConnectionIsNeverLentWithAnotherClientsState(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	for _, left := range []string{"WATCH k", "MULTI,INCR n", "SUBSCRIBE news", "CLIENT TRACKING ON", "MONITOR"} {
		first := s.Proxy.Dial()
		first.Pipeline(strings.Split(left, ",")...)
		first.Close()
		s.Direct.Do("INCR", "k")
		s.Client.OK("MULTI")
		s.Client.Do("CLIENT", "GETREDIR")
		assert.Equal(t, []testkit.Reply{testkit.Int(-1)}, s.Client.Do("EXEC").Elements(), left)
		s.Client = s.Proxy.Dial()
	}
}

func TestScriptsCostNothingUntilAHitNeedsProof(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("k")
	before := s.Redis.Calls("ping")
	for range 200 {
		s.Client.Do("EVAL", "return redis.call('INCR', KEYS[1])", "1", "n")
	}
	assert.True(t, s.Hits("GET", "k"))
	assert.Less(t, s.Redis.Calls("ping")-before, 100, "heartbeats, and one fence")
}

func TestTheSameReadTwiceInARowReachesRedisOnce(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--cache-exclude", "*")
	lines := []string{"SET a 1", "GET a", "GET a", "INCR a", "GET a", "GET a", "HLEN a", "HLEN a", "GET a"}
	got := s.Client.Pipeline(lines...)
	assert.Equal(t, 3, s.Redis.Calls("get"))
	assert.Equal(t, 7, s.Proxy.Stat("misses"))
	assert.Equal(t, s.Direct.Pipeline(lines...), got)
}
