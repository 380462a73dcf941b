package resp_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/internal/testkit"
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

func requireNoReplyInPlaceOfASkippedWrite(t *testing.T, proxy *testkit.Proxy, nodes ...*testkit.Redis) {
	t.Helper()
	for _, next := range []string{"AUTH app new", "HELLO 3 AUTH app new", "RESET", "GET_SHARD k", "NEARCACHE HELP", "QUIT", "MULTI", "BLPOP q 1"} {
		c := loggedInWithOldPassword(t, proxy, nodes)
		c.Write("SET k v\r\n" + next + "\r\n")
		assert.Regexp(t, `^-ERR nearcache: .*WRONGPASS.*\r\n$`, c.ReadToEnd(), next)
	}
}

func TestAWriteThatCannotBeSentIsNotAnsweredByTheNextCommandsReply(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	requireNoReplyInPlaceOfASkippedWrite(t, s.proxy, s.redis)
}

func TestOnShardsAWriteThatCannotBeSentIsNotAnsweredByTheNextCommandsReply(t *testing.T) {
	eachSharded(t, func(t *testing.T, s *sharded) { requireNoReplyInPlaceOfASkippedWrite(t, s.proxy, s.nodes...) })
}

func TestCommandsThatFallBackOnTheDedicatedConnectionKeepTheirOrder(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	c := loggedInWithOldPassword(t, s.proxy, []*testkit.Redis{s.redis}, "MULTI", "EXEC")
	assert.Equal(t, []testkit.Reply{testkit.Int(1), testkit.Bulk(s.relay.Addr), testkit.Int(2)}, c.Pipeline("INCR n", "GET_SHARD k", "INCR n"))
}

func TestACommandForSeveralShardsFailsIfTheLoginOpensOnlySomeOfThem(t *testing.T) {
	eachSharded(t, func(t *testing.T, s *sharded) {
		keys := s.spread()
		for _, line := range []string{"MSET $A 1 $B 1", "MGET $A $B", "DEL $A $B", "DBSIZE", "FLUSHALL"} {
			for _, reached := range []string{"$A", "$B"} {
				c := loggedInWithOldPassword(t, s.proxy, s.nodes, keys.Replace("SET "+reached+" 0"))
				c.Write(keys.Replace(line) + "\r\n")
				assert.Regexp(t, `^-ERR nearcache: .*WRONGPASS.*\r\n$`, c.ReadToEnd(), line)
			}
		}
	})
}

func TestAClientFromBeforeThePasswordRunsNothingOutsideItsTransactionOrDatabase(t *testing.T) {
	t.Parallel()
	for _, opening := range []string{"MULTI", "SELECT 1"} {
		s := newScene(t)
		s.client.OK("SET", "k", "old")
		s.direct.OK("CONFIG", "SET", "requirepass", "secret")
		s.client.Send(strings.Fields(opening)...)
		assert.Regexp(t, `^-ERR nearcache: .*NOAUTH.*\r\n$`, s.client.ReadToEnd(), opening)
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

func TestSoakANewPasswordIsTakenAfterTheDedicatedConnectionWasGivenUp(t *testing.T) {
	if testkit.Soak(t, 0) == 0 {
		t.Skip("waits for half a minute; make soak runs it")
	}
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr)
	c := loggedInWithOldPassword(t, proxy, []*testkit.Redis{redis}, "MULTI", "EXEC")
	c.Do("GET_SHARD", "k")
	time.Sleep(30 * time.Second)
	testkit.Eventually(t, "Redis has lost the connection", func() bool {
		return !slices.ContainsFunc(redis.Clients(), func(client testkit.Info) bool { return client["cmd"] == "exec" })
	})
	c.OK("AUTH", "app", "new")
	c.OK("SET", "k", "v")
}
