package redis_test

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// requireSameReplies sends commands one by one to Redis and to the proxy, as new clients of each.
func requireSameReplies(t *testing.T, redisAddr, proxyAddr string, lines ...string) {
	t.Helper()
	direct, proxied := testkit.Dial(t, redisAddr), testkit.Dial(t, proxyAddr)
	for i, line := range lines {
		require.Equal(t, direct.Pipeline(line), proxied.Pipeline(line), "the last of %q", lines[:i+1])
	}
}

func TestAClientHasTheRightsThatRedisGivesItHitOrMiss(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.Pipeline("MSET public 1 {public}private 2", "HSET hash f v")
		reads := []string{
			"GET public", "GET {public}private", "MGET public", "MGET public {public}private", "STRLEN public", "HGETALL hash", "HGET hash f",
		}
		for _, read := range reads {
			s.Warm(s.Client, strings.Fields(read)...)
		}
		for user, rules := range map[string][]string{
			"some-keys":  {"~public", "+@all"},
			"write-only": {"%W~*", "+@all"},
			"no-get":     {"~*", "+@all", "-get", "-hget"},
			"no-mget":    {"~*", "+@all", "-mget"},
			"nothing":    {},
			// Either key may be read alone, but no one selector allows both.
			"selectors": {"+@connection", "(~public +@read)", "(~{public}private +@read)"},
		} {
			if (user == "write-only" || user == "selectors") && testkit.Lacks(t, "ACL SETUSER u %W~* (+get)") {
				continue
			}
			s.Direct.OK(append([]string{"ACL", "SETUSER", user, "on", ">secret"}, rules...)...)
			lines := append([]string{"AUTH " + user + " secret"}, reads...)
			for range 3 {
				requireSameReplies(t, s.Redis.Addr, s.Proxy.Addr, lines...)
			}
		}
		assert.Equal(t, testkit.Bulk("1"), s.Warm(s.DialWith("AUTH", "some-keys", "secret"), "GET", "public"))
	})
}

func TestTheProxysCredentialsAreNeverLent(t *testing.T) {
	t.Parallel()
	for name, own := range map[string]string{"the default user": "default:hunter2", "a user of its own": "proxy:hunter3"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testkit.StartRedis(t, "--requirepass", "hunter2")
			redis.Dial().Pipeline("SET k classified", "ACL SETUSER proxy on >hunter3 ~* +@all "+testkit.AllChannels(t))
			proxy := testkit.StartProxy(t, "redis://"+own+"@"+redis.Addr, "--debug")
			proxy.Login = []string{"hunter2"}
			s := &scene.Scene{T: t, Proxy: proxy}
			s.Warm(s.DialWith("AUTH", "hunter2"), "GET", "k")

			for _, before := range [][]string{
				nil, {"AUTH wrong"}, {"HELLO 3"}, {"HELLO 3 AUTH default wrong"}, {"AUTH hunter2", "GET k", "RESET"},
			} {
				if slices.Contains(before, "RESET") && testkit.Lacks(t, "RESET") {
					continue
				}
				for _, command := range []string{
					"GET k", "MGET k", "SET k stolen", "PING", "SELECT 1", "MULTI", "BLPOP k 0", "SUBSCRIBE news", "MONITOR",
					"EVAL return(1) 0", "CLIENT ID", "CLIENT GETNAME", "CLIENT SETNAME a", "INFO nearcache", "COMMAND COUNT",
				} {
					requireSameReplies(t, redis.Addr, proxy.Addr, append(before, command, "GET k")...)
				}
			}
			requireSameReplies(t, redis.Addr, proxy.Addr, "AUTH hunter2", "ACL WHOAMI")
			assert.NotContains(t, proxy.Logs(), "hunter")
			assert.NotContains(t, proxy.Logs(), "classified")
		})
	}
}

func TestAClientThatDoesNotLogInIsTheDefaultUserNotTheProxys(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	redis.Dial().Pipeline("MSET public 1 {public}private 2", "ACL SETUSER proxy on >secret ~* +@all "+testkit.AllChannels(t),
		"ACL SETUSER default resetkeys ~public")
	proxy := testkit.StartProxy(t, "redis://proxy:secret@"+redis.Addr)
	s := &scene.Scene{T: t, Proxy: proxy}
	s.Warm(s.DialWith("AUTH", "proxy", "secret"), "GET", "{public}private")

	requireSameReplies(t, redis.Addr, proxy.Addr, "ACL WHOAMI", "GET public", "GET {public}private", "MULTI", "GET {public}private", "EXEC")
}

func TestTheDocumentedRightsAreAllThatTheProxyNeeds(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../docs/compatibility.md")
	require.NoError(t, err)
	setUser := regexp.MustCompile(`(?m)^ACL SETUSER nearcache on >password .*$`).FindString(string(manual))
	require.NotEmpty(t, setUser)

	for name, start := range map[string]func(t *testing.T) []*testkit.Redis{
		"one Redis": func(t *testing.T) []*testkit.Redis { return []*testkit.Redis{testkit.StartRedis(t)} },
		"a Cluster": func(t *testing.T) []*testkit.Redis { return testkit.StartCluster(t, 3).Nodes },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := start(t)
			for _, node := range nodes {
				node.Dial().OK(strings.Fields(testkit.WithHello(setUser))...)
			}
			proxy := testkit.StartProxy(t, "redis://nearcache:password@"+nodes[0].Addr)
			scene.AwaitNodes(t, proxy, len(nodes))
			s := &scene.Scene{T: t, Proxy: proxy, Client: proxy.Dial()}
			s.Client.OK("MSET", "{k}1", "old", "{k}2", "old")
			s.Warm(s.Client, "GET", "{k}1")
			s.Warm(s.Client, "MGET", "{k}1", "{k}2")

			testkit.Dial(t, s.Client.Do("GET_SHARD", "{k}1").Text()).OK("SET", "{k}1", "new")
			scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "{k}1")
			for _, node := range nodes {
				assert.Empty(t, node.Do("ACL", "LOG").Elements())
			}
		})
	}
}

func TestClientsCanLogInThoughTheProxyHasNoPassword(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--requirepass", "secret")
	proxy := testkit.StartProxy(t, redis.Addr)
	requireSameReplies(t, redis.Addr, proxy.Addr,
		"GET k", "AUTH secret", "SET k 1", "GET k", "MULTI", "SET k 2", "EXEC", "GET k", "EVAL return(1) 0")
}

func TestRedisChecksEveryLogin(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("ACL SETUSER alice on >first ~* +@all", "SET k v")
	veteran := s.DialWith("AUTH", "alice", "first")
	s.Warm(veteran, "GET", "k")

	s.Direct.OK("ACL", "SETUSER", "alice", "resetpass", ">second")
	s.UntilNewClientIsRefused("AUTH", "alice", "first")
	requireSameReplies(t, s.Redis.Addr, s.Proxy.Addr,
		"AUTH alice first", "HELLO 3 AUTH alice first", "ACL WHOAMI", "AUTH alice second", "ACL WHOAMI",
		"AUTH alice wrong", "ACL WHOAMI", "MULTI", "GET k", "EXEC")
	assert.Equal(t, testkit.Bulk("alice"), veteran.Do("ACL", "WHOAMI"), "a new password logs no one out")

	s.Direct.OK("ACL", "SETUSER", "alice", "off")
	s.UntilNewClientIsRefused("AUTH", "alice", "second")
	requireSameReplies(t, s.Redis.Addr, s.Proxy.Addr, "AUTH alice second", "ACL WHOAMI")
}

// Redis 7.0 acts on each option of HELLO as it reads it.
func TestAHelloThatFailsHalfwayLeavesWhatItLeavesInRedis(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("ACL SETUSER alice on >secret +@all")
	for _, hello := range []string{
		"HELLO 3 AUTH alice secret NONSENSE", "HELLO 3 AUTH alice secret SETNAME \x01",
		"HELLO 3 SETNAME a AUTH alice wrong", "HELLO 3 SETNAME a NONSENSE",
	} {
		for _, first := range []string{"PING", "WATCH k"} {
			requireSameReplies(t, s.Redis.Addr, s.Proxy.Addr, first, hello, "UNWATCH", "ACL WHOAMI", "CLIENT GETNAME", "GET k")
		}
	}
}

func TestAFailedLoginKeepsTheEarlierOne(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--requirepass", "secret")
	proxy := testkit.StartProxy(t, "redis://:secret@"+redis.Addr)
	for _, protocol := range []string{"2", "3"} {
		c, direct := proxy.Dial(), redis.Dial()
		c.Do("HELLO", protocol, "AUTH", "default", "secret")
		direct.Do("HELLO", protocol)
		lines := []string{"AUTH wrong", "GET k", "HELLO 2 AUTH default wrong", "GET k", "AUTH secret", "GET k", "RESET", "GET k"}
		// From 7.2 on, Redis drops its reply to a failed login in the middle of a pipeline.
		var want []testkit.Reply
		for _, line := range lines {
			want = append(want, direct.Pipeline(line)...)
		}
		assert.Equal(t, want, c.Pipeline(lines...))
	}
}

func TestAPasswordSetLaterStopsNewClientsOnly(t *testing.T) {
	t.Parallel()
	for _, route := range []string{"through the proxy", "direct"} {
		t.Run(route, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t)
			s.CacheOld("k")
			admin := s.Client
			if route == "direct" {
				admin = s.Direct
			}
			admin.OK("CONFIG", "SET", "requirepass", "secret")
			if route == "direct" {
				s.UntilNewClientIsRefused("PING")
			}

			requireSameReplies(t, s.Redis.Addr, s.Proxy.Addr, "GET k", "SET k new", "AUTH secret", "GET k")
			assert.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
			s.Client.OK("SET", "k", "new")
			assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"))
		})
	}
}

func TestAnACLChangeThroughTheProxyAppliesToHitsAtOnce(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("SET", "k", "v")
		for _, change := range [][]string{
			{"ACL SETUSER alice -get"},
			{"ACL SETUSER alice -mget"},
			{"acl setuser alice resetkeys ~other"},
			{"MULTI", "ACL SETUSER alice -@read", "EXEC"},
		} {
			s.Client.OK("ACL", "SETUSER", "alice", "on", ">secret", "allkeys", "+@all")
			alice, direct := s.DialWith("AUTH", "alice", "secret"), s.Redis.Dial()
			direct.OK("AUTH", "alice", "secret")
			s.Warm(alice, "GET", "k")
			s.Warm(alice, "MGET", "k")

			s.Client.Pipeline(change...)
			for range 2 {
				assert.Equal(t, direct.Pipeline("GET k", "MGET k"), alice.Pipeline("GET k", "MGET k"), change)
			}
		}
	})
}

func TestTheClientsOfADeletedUserAreClosed(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"ACL DELUSER alice", "CLIENT KILL USER alice"} {
		t.Run(command, func(t *testing.T) {
			t.Parallel()
			scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
				s.Direct.Pipeline("ACL SETUSER alice on >secret ~* +@all", "SET k v")
				alice := s.DialWith("AUTH", "alice", "secret")
				s.Warm(alice, "GET", "k")
				// Without this, a killed client could simply come back.
				s.Direct.OK("ACL", "SETUSER", "alice", "off")

				s.Client.Pipeline(command)
				testkit.Eventually(t, "the client is closed", func() bool {
					reply, err := alice.TryDo("GET", "k")
					require.True(t, err != nil || reply.IsError(), "got %q", reply)
					return err != nil
				})
			})
		})
	}
}

func TestAClientThatIsNamedAuthStaysLoggedIn(t *testing.T) {
	t.Parallel()
	c := testkit.StartProxy(t, testkit.StartRedis(t, "--requirepass", "secret").Addr).Dial()
	c.OK("AUTH", "secret")
	assert.False(t, c.Do("HELLO", "2", "SETNAME", "auth").IsError())
	assert.Equal(t, testkit.Bulk("auth"), c.Do("CLIENT", "GETNAME"))
}

func TestAnOptionEndsAtANULAsInRedis(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "app", "on", ">secret", "~app:*", "+@all")
	s.CacheOld("k")
	require.False(t, s.Client.Do("HELLO", "2", "AUTH\x00x", "app", "secret").IsError())
	assert.Regexp(t, "^-NOPERM", string(s.Client.Do("GET", "k")))
	s.Client.OK("CLIENT", "REPLY", "ON\x00")
	assert.Equal(t, testkit.Pong, s.Client.Do("PING"))
}

func TestPasswordsThatRedisEchoesStayOutOfTheLog(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--rename-command", "AUTH", "LOGIN")
	proxy := testkit.StartHTTPProxy(t, "redis://:hunter2@"+redis.Addr, "--debug")
	proxy.WaitForLog("unknown command")
	proxy.HTTP().Get("/cache/k", testkit.Basic("ann", "hunter3"))
	proxy.WaitForLog("an HTTP request failed")
	assert.NotContains(t, proxy.Logs(), "hunter")
}
