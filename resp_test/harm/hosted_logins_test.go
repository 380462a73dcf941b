package harm_test

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestClientsThatLogInAtOnceEachGetTheirOwnAnswer(t *testing.T) {
	t.Parallel()
	scene.WithAndWithoutReset(t, func(t *testing.T, s *scene.Scene) {
		before := scene.ConnectionsAt(t, s.Direct)
		for round, login := range []string{"AUTH", "HELLO 3 AUTH", "AUTH", "HELLO 2 SETNAME n AUTH", "AUTH", "HELLO 3 AUTH"} {
			clients := make([]*testkit.Client, 8)
			for i := range clients {
				clients[i] = s.Proxy.Dial()
				if i%2 == 0 {
					s.Direct.OK("ACL", "SETUSER", "app", "on", "+hello", fmt.Sprintf(">secret-%d-%d", round, i))
				}
			}
			for i, c := range clients {
				c.Send(strings.Fields(fmt.Sprintf("%s app secret-%d-%d", login, round, i))...)
			}
			for i, c := range clients {
				reply := c.Read()
				assert.Equal(t, i%2 == 1, reply.IsError(), "%s: %q", login, reply)
				assert.Equal(t, i%2 == 1, strings.HasPrefix(string(reply), "-WRONGPASS"), "%s: %q", login, reply)
			}
		}
		assert.Less(t, scene.ConnectionsAt(t, s.Direct)-before, 12+24, "the pool, and one for each login that is in use")
	})
}

func TestALaneWhoseLoginFailsSaysSoAtOnce(t *testing.T) {
	t.Parallel()
	scene.WithAndWithoutReset(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")
		c := s.DialWith("AUTH", "app", "secret")
		s.Direct.Pipeline("ACL SETUSER app resetpass", "CLIENT KILL USER app")
		c.Send("GET", "k")
		assert.Regexp(t, `^(-ERR nearcache: .*WRONGPASS.*\r\n)?$`, c.ReadToEnd())
	})
}

func TestACheckLeavesNothingForTheNextClient(t *testing.T) {
	t.Parallel()
	scene.WithAndWithoutReset(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("ACL", "SETUSER", "admin", "on", "nopass", "~*", "+@all")
		s.Direct.OK("SET", "k", "v")
		for i := range 6 {
			admin := s.DialWith("HELLO", "3", "AUTH", "admin", fmt.Sprint(i), "SETNAME", "boss")
			admin.OK("SELECT", testkit.DB(1+i))
			assert.Equal(t, testkit.Nil, s.Proxy.Dial().Do("CLIENT", "GETNAME"))
			admin.OK("SELECT", testkit.DB(7+i))
			assert.Equal(t, []testkit.Reply{testkit.Bulk("default"), testkit.Bulk("v")},
				s.Proxy.Dial().Pipeline("ACL WHOAMI", "GET k"), i)
		}
		s.Direct.OK("CONFIG", "SET", "requirepass", "secret")
		for i := range 6 {
			s.DialWith("AUTH", "admin", fmt.Sprint("again-", i))
			assert.Contains(t, s.Proxy.Dial().Do("CLIENT", "SETNAME", fmt.Sprint("n", i)), "NOAUTH")
		}
	})
}

// startWithOwnPassword returns a scene whose Redis serves no strangers, and a function that changes the proxy's password.
func startWithOwnPassword(t *testing.T, password string) (s *scene.Scene, feed func(string)) {
	t.Helper()
	redis := testkit.StartRedis(t, "--requirepass", "secret")
	direct := redis.Dial()
	direct.OK("ACL", "SETUSER", "own", "on", ">first", "+@all")
	file, relay := scene.FileHolding(t, password), testkit.StartRelay(t, redis.Addr)
	proxy := testkit.StartHTTPProxy(t, "redis://own:@"+relay.Addr, "--redis-password-file", file, "--ttl", "10m", "--lease", "10m")
	proxy.Login = []string{"secret"}
	s = &scene.Scene{T: t, Redis: redis, Relay: relay, Proxy: proxy, Direct: direct}
	s.Client = s.DialWith("AUTH", "secret")
	return s, func(password string) { require.NoError(t, os.WriteFile(file, []byte(password), 0o600)) }
}

func TestAWrongPasswordOfOurOwnIsReportedAsThat(t *testing.T) {
	t.Parallel()
	s, feed := startWithOwnPassword(t, "wrong")
	s.UntilLoginIs("refused")
	s.Proxy.WaitForLog("refuses the proxy's own login")
	s.Client.OK("SET", "k", "v")
	ready := s.Proxy.HTTP().Get("/readyz")
	assert.Equal(t, http.StatusServiceUnavailable, ready.Status)
	assert.Contains(t, ready.Body, "own login")

	feed("first")
	s.UntilLoginIs("ok")
	s.CacheOld("k")
	assert.Equal(t, http.StatusOK, s.Proxy.HTTP().Get("/readyz").Status)
	assert.NotContains(t, s.Proxy.Logs(), "refuses tracking")
}

func TestTheLinkLogsInAgainWithEachNewTokenAndEntriesStay(t *testing.T) {
	t.Parallel()
	s, feed := startWithOwnPassword(t, "first")
	s.CacheOld("k")
	for _, token := range []string{"second", "third"} {
		s.Direct.OK("ACL", "SETUSER", "own", "resetpass", ">"+token)
		feed(token)
		testkit.Eventually(t, "the link logs in", func() bool { return s.Relay.Count(testkit.Link, "AUTH", "own", token) == 1 })
		assert.True(t, s.Hits("GET", "k"))
	}
}

func TestLanesThatWereOpenedAfterOurTokenExpiredCacheOnceItIsRenewed(t *testing.T) {
	t.Parallel()
	s, feed := startWithOwnPassword(t, "first")
	s.Direct.OK("ACL", "SETUSER", "own", "resetpass", ">second")
	assert.Equal(t, testkit.Nil, s.Client.Do("GET", "k"))
	s.UntilLoginIs("expired")
	s.Proxy.WaitTracking("refused")
	ready := s.Proxy.HTTP().Get("/readyz")
	assert.Equal(t, http.StatusOK, ready.Status)
	assert.Contains(t, ready.Body, "own login")

	feed("second")
	s.CacheOld("k")
	s.Proxy.WaitTracking("on")
	assert.NotContains(t, s.Proxy.Logs(), "refuses tracking")
}
