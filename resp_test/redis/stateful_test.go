package redis_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestAThousandPlainClientsCostRedisAHandfulOfConnections(t *testing.T) {
	t.Parallel()
	const handful = 16
	s := scene.New(t)
	clients := make([]*testkit.Client, 1000)
	for i := range clients {
		clients[i] = s.Proxy.Dial()
	}
	for i, c := range clients {
		n := strconv.Itoa(i)
		c.Write("SELECT " + testkit.DB(1) + "\r\nCLIENT SETNAME c" + n + "\r\nSET k" + n + " " + n + "\r\nPING\r\nGET k" + n + "\r\n")
	}
	for i, c := range clients {
		for _, want := range []testkit.Reply{testkit.OK, testkit.OK, testkit.OK, testkit.Pong, testkit.Bulk(strconv.Itoa(i))} {
			require.Equal(t, want, c.Read())
		}
	}
	assert.LessOrEqual(t, s.Relay.Accepted(), handful)
}

func TestClientIDIsStableAndKillsThatClientOnly(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	victim := s.Proxy.Dial()
	id := victim.Do("CLIENT", "ID")
	victim.Pipeline("SET k v", "SELECT 1", "HELLO 3", "GET k", "RESET")
	assert.Equal(t, id, victim.Do("CLIENT", "ID"))
	assert.NotEqual(t, id, s.Client.Do("CLIENT", "ID"))

	assert.Equal(t, testkit.Int(1), s.Client.Do("CLIENT", "KILL", "ID", id.Text()))
	assert.Empty(t, victim.ReadToEnd())
	assert.Equal(t, testkit.Bulk("v"), s.Client.Do("GET", "k"))
}

func TestADedicatedConnectionHasTheClientsLoginDatabaseProtocolAndName(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT INFO")
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "alice", "on", ">secret", "~*", "+@all")
	s.Client.Pipeline("HELLO 3 AUTH alice secret SETNAME worker", "SELECT "+testkit.DB(3))
	assert.Subset(t, strings.Fields(s.Client.Do("CLIENT", "INFO").Text()), []string{"user=alice", "db=" + testkit.DB(3), "resp=3", "name=worker"})

	s.Client.Pipeline("AUTH default any", "SELECT "+testkit.DB(4), "HELLO 2", "CLIENT SETNAME idler")
	assert.Subset(t, strings.Fields(s.Client.Do("CLIENT", "INFO").Text()), []string{"user=default", "db=" + testkit.DB(4), "resp=2", "name=idler"})
}

func TestAClientHitsAgainOnceItsStateIsPlain(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("k")
	for _, lines := range [][]string{
		{"CLIENT ID"},
		{"WATCH {k}other", "MULTI", "GET k", "EXEC"},
		{"MULTI", "DISCARD"},
		{"BLPOP list 0.002"},
		{"SUBSCRIBE news", "UNSUBSCRIBE"},
		{"CLIENT TRACKING ON", "CLIENT TRACKING OFF"},
	} {
		s.Client.Pipeline(lines...)
		assert.Equal(t, testkit.Bulk("old"), s.Warm(s.Client, "GET", "k"), lines)
	}
}

func TestClientUnblockReleasesABlockedClient(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	for _, how := range []string{"TIMEOUT", "ERROR"} {
		unblock := func(c *testkit.Client) testkit.Reply {
			id := c.Do("CLIENT", "ID").Text()
			c.Send("BLPOP", "list", "0")
			scene.UntilBlocked(t, s.Redis, 1)
			require.Equal(t, testkit.Int(1), s.Client.Do("CLIENT", "UNBLOCK", id, how))
			return c.Read()
		}
		assert.Equal(t, unblock(s.Direct), unblock(s.Proxy.Dial()))
	}
}

func TestClientUnpauseDoesNotQueueBehindThePausedWrite(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT UNPAUSE")
	s := scene.New(t)
	s.Client.OK("CLIENT", "PAUSE", "600000", "WRITE")
	writer := s.Proxy.Dial()
	writer.Send("SET", "k", "v")
	scene.UntilBlocked(t, s.Redis, 1)
	assert.True(t, writer.Unanswered())

	s.Proxy.Dial().OK("CLIENT", "UNPAUSE")
	assert.Equal(t, testkit.OK, writer.Read())
}

func TestKillDoesNotQueueBehindTheScriptThatItEnds(t *testing.T) {
	t.Parallel()
	for kind, endless := range map[string][]string{
		"SCRIPT":   {"EVAL", "while true do end", "0"},
		"FUNCTION": {"FCALL", "spin", "0"},
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			testkit.Needs(t, kind+" FLUSH")
			s := scene.NewBefore(t, testkit.StartRedis(t, "--lua-time-limit", "10"))
			s.Client.Do("FUNCTION", "LOAD", "#!lua name=l\nredis.register_function('spin', function() while true do end end)")
			named := s.DialWith("CLIENT", "SETNAME", "operator")
			s.Client.Send(endless...)
			testkit.Eventually(t, "Redis is busy", func() bool { return s.Direct.Do("PING").IsError() })

			// A busy Redis refuses CLIENT SETNAME, which must not keep a named client from it.
			killer := named
			if kind == "FUNCTION" {
				killer = s.Proxy.Dial()
			}
			killer.OK(kind, "KILL")
			assert.Contains(t, s.Client.Read(), "killed by user")
			assert.Equal(t, testkit.Pong, s.Client.Do("PING"))
			assert.Equal(t, testkit.Bulk("operator"), named.Do("CLIENT", "GETNAME"))
		})
	}
}

func TestWaitCountsTheClientsOwnWrites(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	replication := testkit.StartRelay(t, s.Redis.Addr)
	host, port, _ := strings.Cut(replication.Addr, ":")
	replica := testkit.StartRedis(t, "--replicaof", host, port)
	s.Direct.OK("SET", "k", "first")
	scene.UntilReply(t, s.Direct, testkit.Int(1), "WAIT", "1", "100")
	// The dedicated connection is then older than the write, and has seen an earlier offset.
	scene.UntilReply(t, s.Client, testkit.Int(1), "WAIT", "1", "100")

	gate := replication.Hold(testkit.FromRedis, testkit.All)
	s.Client.OK("SET", "k", "second")
	assert.Equal(t, testkit.Int(0), s.Client.Do("WAIT", "1", "50"))
	assert.Equal(t, []testkit.Reply{testkit.OK, testkit.Int(0)}, s.Proxy.Dial().Pipeline("SET k third", "WAIT 1 50"))

	s.Client.Send("WAIT", "1", "0")
	scene.UntilBlocked(t, s.Redis, 1)
	assert.Equal(t, testkit.Bulk("third"), s.Proxy.Dial().Do("GET", "k"), "others go on meanwhile")
	gate.Release()
	assert.Equal(t, testkit.Int(1), s.Client.Read())
	assert.NotEqual(t, testkit.Bulk("first"), replica.Do("GET", "k"))
}

func TestAClientThatLeavesDuringBLPOPTakesNothingWithIt(t *testing.T) {
	t.Parallel()
	for name, request := range map[string]string{
		"alone":                  "BLPOP list 0\r\n",
		"with QUIT behind it":    "BLPOP list 0\r\nQUIT\r\n",
		"with a flush behind it": "BLPOP list 0\r\nFLUSHDB\r\n",
		"with more behind it":    "BLPOP list 0\r\nGET k\r\nLPOP list\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t)
			leaver := s.Proxy.Dial()
			leaver.Write(request)
			scene.UntilBlocked(t, s.Redis, 1)
			leaver.Close()
			scene.UntilBlocked(t, s.Redis, 0)

			s.Client.Do("RPUSH", "list", "a")
			assert.Equal(t, testkit.Int(1), s.Direct.Do("LLEN", "list"))
		})
	}
}

func TestAClientThatLeavesTakesItsTransactionAndSubscriptionsWithIt(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	queuer, subscriber := s.Proxy.Dial(), s.DialWith("SUBSCRIBE", "news")
	queuer.Pipeline("MULTI", "SET k queued")
	queuer.Close()
	subscriber.Close()

	scene.UntilReply(t, s.Direct, testkit.Int(0), "PUBLISH", "news", "anyone?")
	requireSameReplies(t, s.Redis.Addr, s.Proxy.Addr, "EXEC", "MULTI", "GET k", "EXEC")
	assert.Zero(t, s.Redis.Calls("set"))
}

func TestAClientsOwnTrackingCanRedirectToAnotherClient(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("k")
	notice := func(listener, reader *testkit.Client) testkit.Reply {
		id := listener.Do("CLIENT", "ID").Text()
		listener.Do("SUBSCRIBE", "__redis__:invalidate")
		reader.OK("CLIENT", "TRACKING", "ON", "REDIRECT", id)
		reader.Do("GET", "k")
		s.Direct.Do("APPEND", "k", "er")
		return listener.Read()
	}
	got := notice(s.Proxy.Dial(), s.Client)
	assert.Equal(t, notice(s.Redis.Dial(), s.Redis.Dial()), got)
}

// Redis 7.0 puts the message inside the reply to EXEC, and does not count it.
func TestASubscriberThatPublishesToItselfInATransactionStaysInStep(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	converse := func(c *testkit.Client, write string) string {
		c.Write("HELLO 3\r\nSUBSCRIBE news\r\nMULTI\r\nPUBLISH news hi\r\nPING\r\nEXEC\r\n" + write + " h f v\r\nQUIT\r\n")
		c.Read() // HELLO's reply has the connection's id.
		return c.ReadToEnd()
	}
	want := converse(s.Direct, "HMSET")
	assert.Equal(t, want, converse(s.Client, "DSET"), "DSET's rewrite must meet DSET's reply")
}

func TestWaitCountsTheWritesOfAUserWhoMayRunLittleElse(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	replica := testkit.StartReplica(t, s.Redis)
	s.Direct.OK("ACL", "SETUSER", "app", "on", ">secret", "~*", "+set", "+wait", "+@transaction")
	c := s.DialWith("AUTH", "app", "secret")
	c.Pipeline("MULTI", "SET k first", "EXEC")
	s.Direct.OK("SET", "k", "second")
	scene.UntilReply(t, s.Direct, testkit.Int(1), "WAIT", "1", "100")

	replica.Freeze()
	defer replica.Thaw()
	c.OK("SET", "k", "third")
	assert.Equal(t, testkit.Int(0), c.Do("WAIT", "1", "50"))
}

func TestNothingRunsBehindAQuitOnADedicatedConnection(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	for range 50 {
		c := s.Proxy.Dial()
		c.Write("MULTI\r\nEXEC\r\nQUIT\r\nINFO nearcache\r\nSET k v\r\n")
		require.Equal(t, "+OK\r\n*0\r\n+OK\r\n", c.ReadToEnd())
		c.Close()
	}
	assert.Zero(t, s.Redis.Calls("set"))
}
