package redis_test

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// loggedInWithOldPassword returns a client that has run only these lines by the time its password is
// replaced on every node. The password is its own, so it shares no lane.
func loggedInWithOldPassword(t *testing.T, proxy *testkit.Proxy, nodes []*testkit.Redis, lines ...string) *testkit.Client {
	t.Helper()
	setPassword := func(password string) {
		for _, node := range nodes {
			require.Equal(t, testkit.OK, node.Do("ACL", "SETUSER", "app", "reset", "on", ">"+password, "~*", "+@all"))
		}
	}
	c := proxy.Dial()
	old := c.Conn.LocalAddr().String()
	setPassword(old)
	c.OK("AUTH", "app", old)
	if len(lines) > 0 {
		c.Pipeline(lines...)
	}
	setPassword("new")
	return c
}

// closeUnusedConnections closes the connections of app that have run no command for a client, and
// returns when the proxy has noticed.
func closeUnusedConnections(t *testing.T, proxy *testkit.Proxy, nodes []*testkit.Redis) {
	t.Helper()
	lost := func() (count int) {
		info := proxy.Info()
		for i := range nodes {
			count += info.Sub(fmt.Sprint("node", i)).Int(t, "errors")
		}
		return count
	}
	want := lost()
	for _, node := range nodes {
		for _, client := range node.Clients() {
			if client["user"] == "app" && client["cmd"] == "hello" && node.Do("CLIENT", "KILL", "ID", client["id"]) == testkit.Int(1) {
				want++
			}
		}
	}
	testkit.Eventually(t, "the proxy has lost them", func() bool { return lost() >= want })
}

func TestEveryKindOfCommandWorksAfterThePasswordIsReplaced(t *testing.T) {
	t.Parallel()
	lines := []string{
		"SET k v", "GET k", "MULTI", "INCR n", "EXEC", "WATCH k", "UNWATCH", "RPUSH q job", "BLPOP q 1", "EVAL return(1) 0",
		"CLIENT SETNAME worker", "CLIENT GETNAME", "SELECT " + testkit.DB(1), "SET k other", "GET k", "SUBSCRIBE news", "UNSUBSCRIBE",
		"ACL WHOAMI", "SCRIPT KILL", "PING",
	}
	for name, before := range map[string][]string{"at once": nil, "after some use": {"GET k", "DEL k", "MULTI", "EXEC"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis, reference := testkit.StartRedis(t), testkit.StartReference(t)
			proxy := testkit.StartProxy(t, redis.Addr)
			c := loggedInWithOldPassword(t, proxy, []*testkit.Redis{redis}, before...)
			direct := loggedInWithOldPassword(t, &testkit.Proxy{Process: proxy.Process, Addr: reference.Addr}, []*testkit.Redis{reference})
			for _, line := range lines {
				assert.Equal(t, direct.Pipeline(line), c.Pipeline(line), line)
			}
			assert.Contains(t, c.Do("INFO", "nearcache"), "Nearcache")
			assert.Regexp(t, "^%", c.Do("HELLO", "3"))
			assert.Equal(t, testkit.Reply("_\r\n"), c.Do("GET", "absent"))
			assert.Equal(t, testkit.Bulk("app"), c.Do("ACL", "WHOAMI"))
			c.OK("AUTH", "app", "new")
			c.OK("SET", "k", "v")
		})
	}
}

func TestClientsTakeTurnsOnTheConnectionThatIsKeptForAReplacedPassword(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "app", "on", ">old", "~*", "+@all")
	clients := make([]*testkit.Client, 4)
	for i := range clients {
		clients[i] = s.DialWith("HELLO", strconv.Itoa(2+i%2), "AUTH", "app", "old", "SETNAME", fmt.Sprint("worker-", i))
	}
	s.Direct.OK("ACL", "SETUSER", "app", "resetpass", ">new")
	s.UntilNewClientIsRefused("AUTH", "app", "old")
	for len(clients) > 0 {
		for _, c := range clients {
			c.Write("MULTI\r\nCLIENT GETNAME\r\nEXEC\r\n")
		}
		for i, c := range clients {
			require.Equal(t, "+OK\r\n+QUEUED\r\n*1\r\n"+testkit.Bulk(fmt.Sprint("worker-", i)), c.Read()+c.Read()+c.Read())
		}
		clients[len(clients)-1].Close()
		clients = clients[:len(clients)-1]
	}
}

func TestManyLoginsDoNotCostAConnectionEach(t *testing.T) {
	t.Parallel()
	scene.WithAndWithoutReset(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("ACL", "SETUSER", "anyone", "on", "nopass", "+@all")
		before := scene.ConnectionsAt(t, s.Direct)
		for i := range 100 {
			s.DialWith("AUTH", "anyone", strconv.Itoa(i))
		}
		assert.Less(t, scene.ConnectionsAt(t, s.Direct)-before, 45)
	})
}

func requireNoReplyInPlaceOfASkippedWrite(t *testing.T, proxy *testkit.Proxy, nodes ...*testkit.Redis) {
	t.Helper()
	for _, next := range []string{"AUTH app new", "HELLO 3 AUTH app new", "RESET", "GET_SHARD k", "NEARCACHE HELP", "QUIT", "MULTI", "BLPOP q 1"} {
		c := loggedInWithOldPassword(t, proxy, nodes)
		closeUnusedConnections(t, proxy, nodes)
		c.Write("SET k v\r\n" + next + "\r\n")
		assert.Regexp(t, `^-ERR nearcache: .*WRONGPASS.*\r\n$`, c.ReadToEnd(), next)
	}
}

func TestAWriteThatCannotBeSentIsNotAnsweredByTheNextCommandsReply(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	requireNoReplyInPlaceOfASkippedWrite(t, s.Proxy, s.Redis)
}

func TestOnShardsAWriteThatCannotBeSentIsNotAnsweredByTheNextCommandsReply(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) { requireNoReplyInPlaceOfASkippedWrite(t, s.Proxy, s.Nodes...) })
}

func TestCommandsThatFallBackOnTheDedicatedConnectionKeepTheirOrder(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	c := loggedInWithOldPassword(t, s.Proxy, []*testkit.Redis{s.Redis}, "MULTI", "EXEC")
	assert.Equal(t, []testkit.Reply{testkit.Int(1), testkit.Bulk(s.Relay.Addr), testkit.Int(2)}, c.Pipeline("INCR n", "GET_SHARD k", "INCR n"))
}

func TestACommandForSeveralShardsFailsIfTheLoginOpensOnlySomeOfThem(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		keys := s.Spread()
		for _, line := range []string{"MSET $A 1 $B 1", "MGET $A $B", "DEL $A $B", "DBSIZE", "FLUSHALL"} {
			for _, reached := range []string{"$A", "$B"} {
				c := loggedInWithOldPassword(t, s.Proxy, s.Nodes, keys.Replace("SET "+reached+" 0"))
				closeUnusedConnections(t, s.Proxy, s.Nodes)
				c.Write(keys.Replace(line) + "\r\n")
				assert.Regexp(t, `^-ERR nearcache: .*WRONGPASS.*\r\n$`, c.ReadToEnd(), line)
			}
		}
	})
}

func TestAClientFromBeforeThePasswordRunsNothingOutsideItsTransactionOrDatabase(t *testing.T) {
	t.Parallel()
	for _, opening := range []string{"MULTI", "SELECT 1"} {
		if testkit.ClusterRefuses(opening) {
			continue
		}
		s := scene.New(t)
		s.Client.OK("SET", "k", "old")
		s.Direct.OK("CONFIG", "SET", "requirepass", "secret")
		s.Client.Send(strings.Fields(opening)...)
		assert.Regexp(t, `^-ERR nearcache: .*NOAUTH.*\r\n$`, s.Client.ReadToEnd(), opening)
	}
}

func TestAnHTTPClientWhoseUserIsDeletedIsToldToLogIn(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	redis.Do("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")
	c, login := testkit.StartHTTPProxy(t, redis.Addr).HTTP(), testkit.Basic("app", "secret")
	require.Equal(t, http.StatusNotFound, c.Get("/cache/k", login).Status)
	redis.Do("ACL", "DELUSER", "app")
	assert.Equal(t, http.StatusUnauthorized, c.Get("/cache/other", login).Status)
}

func TestSoakTheConnectionOfAReplacedPasswordIsKeptWhileItHasAClient(t *testing.T) {
	if testkit.Soak(t, 0) == 0 {
		t.Skip("waits for half a minute; make soak runs it")
	}
	t.Parallel()
	redis := testkit.StartRedis(t, "--timeout", "5")
	proxy := testkit.StartProxy(t, redis.Addr)
	c := loggedInWithOldPassword(t, proxy, []*testkit.Redis{redis})
	time.Sleep(35 * time.Second)
	assert.Equal(t, []testkit.Reply{testkit.Int(1)}, c.Pipeline("MULTI", "INCR n", "EXEC")[2].Elements())
}
