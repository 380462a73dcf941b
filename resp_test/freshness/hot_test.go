package freshness_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func needsRefills(t *testing.T) {
	t.Helper()
	if testkit.Before7() {
		t.Skip("Redis 6 gets no refills")
	}
}

// heat reads and writes a key until a write is followed by a refill.
func heat(t *testing.T, c *testkit.Client, write, read string) {
	t.Helper()
	testkit.Eventually(t, write+" is refilled", func() bool {
		for range 20 {
			c.Do(strings.Fields(read)...)
		}
		before := c.ProxyInfo()["refills"]
		c.Do(strings.Fields(write)...)
		return c.ProxyInfo()["refills"] != before
	})
	for range 20 {
		c.Do(strings.Fields(read)...)
	}
}

// hotScene has k cached as "old" and hot. No heartbeat comes between the steps of a test.
func hotScene(t *testing.T, flags ...string) *scene.Scene {
	t.Helper()
	needsRefills(t)
	s := scene.New(t, flags...)
	heat(t, s.Client, "SET k old", "GET k")
	return s
}

// holdOrderedWrite returns when Redis has run a pipeline that ends in SET k new, with its replies held back.
func holdOrderedWrite(s *scene.Scene, before string) (*testkit.Client, *testkit.Gate) {
	s.T.Helper()
	writer, gate := s.DialWith("PING"), s.Relay.Hold(testkit.FromRedis, testkit.OrderedLanes)
	writer.Write("SET k new\r\n" + before)
	scene.UntilReply(s.T, s.Direct, testkit.Bulk("new"), "GET", "k")
	return writer, gate
}

func TestAWriteToAHotKeyOfAnyTypeIsFollowedByAHitOnWhatRedisHolds(t *testing.T) {
	t.Parallel()
	needsRefills(t)
	long := strings.Repeat("v", 100) // which makes a hash a table
	cases := [][2]string{
		{"INCR %s", "GET %s"}, {"DEL %s", "GET %s"}, {"APPEND %s x", "STRLEN %s"}, {"EXPIRE %s 100", "EXISTS %s"},
		{"HINCRBY %s a 1", "HGET %s a"}, {"HINCRBY %s a 1", "HGETALL %s"}, {"HSET %s a " + long, "HGETALL %s"},
		{"HINCRBY %s a 1", "HMGET %s a absent"}, {"HSET %s a " + long, "HLEN %s"},
		{"LPUSH %s x", "LRANGE %s 0 -1"}, {"SADD %s x", "SMEMBERS %s"}, {"XADD %s * f v", "XRANGE %s - +"},
		{"ZINCRBY %s 0.1 a", "ZREVRANGE %s 0 9 WITHSCORES"}, {"ZINCRBY %s 1.5 a", "ZSCORE %s a"},
		{"GEOADD %s 13.4 52.5 a", "GEOPOS %s a absent"},
	}
	for _, setup := range []string{"tracked 2", "tracked 3", "ttl 2"} {
		t.Run(setup, func(t *testing.T) {
			t.Parallel()
			mode, protocol, _ := strings.Cut(setup, " ")
			s := scene.New(t, "--consistency", mode)
			s.Client.Do("HELLO", protocol)
			s.Direct.Do("HELLO", protocol)
			for i, lines := range cases {
				write, read := fmt.Sprintf(lines[0], strconv.Itoa(i)), fmt.Sprintf(lines[1], strconv.Itoa(i))
				if mode == "ttl" && strings.HasPrefix(read, "HLEN") && !testkit.Lacks(t, "HPTTL h FIELDS 1 f") {
					continue // it takes a second round trip to learn when its fields expire
				}
				heat(t, s.Client, write, read)
				require.False(t, s.Client.Pipeline(write)[0].IsError(), write)
				reply, hit := s.Read(s.Client, strings.Fields(read)...)
				assert.Equal(t, s.Direct.Pipeline(read)[0], reply, read)
				assert.True(t, hit, "%s, %s", write, read)
			}
		})
	}
}

func TestHotKeysAreRefilledOnEveryNode(t *testing.T) {
	needsRefills(t)
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		c, keys := s.Proxy.Dial(), s.KeyPerNode("k")
		for _, key := range keys {
			heat(t, c, "SET "+key+" old", "GET "+key)
		}
		misses := s.Proxy.Stat("misses")
		c.OK("MSET", keys[0], "a", keys[1], "b", keys[2], "c")
		for i, key := range keys {
			assert.Equal(t, testkit.Bulk("abc"[i:i+1]), c.Do("GET", key))
		}
		assert.Equal(t, misses, s.Proxy.Stat("misses"))
	})
}

func TestTheOldEntryServesUntilRedisHasAnswered(t *testing.T) {
	t.Parallel()
	s := hotScene(t)
	writer, gate := holdOrderedWrite(s, "GET k\r\n")
	assert.Equal(t, testkit.Nil, s.Client.Do("GET", "unrelated"))
	reply, hit := s.Read(s.Client, "GET", "k")
	assert.Equal(t, testkit.Bulk("old"), reply)
	assert.True(t, hit)

	gate.Release()
	assert.Equal(t, testkit.OK, writer.Read())
	assert.Equal(t, testkit.Bulk("new"), writer.Read())
	reply, hit = s.Read(s.Client, "GET", "k")
	assert.Equal(t, testkit.Bulk("new"), reply)
	assert.True(t, hit)
}

func TestNoHitIsOlderThanAnythingThatTheProxyHasShown(t *testing.T) {
	t.Parallel()
	for name, show := range map[string]func(s *scene.Scene, subscriber *testkit.Client) testkit.Reply{
		"a forwarded read": func(s *scene.Scene, _ *testkit.Client) testkit.Reply { return s.Client.Do("DUMP", "k") },
		"a later write of the same pipeline": func(s *scene.Scene, _ *testkit.Client) testkit.Reply {
			return s.Client.Do("GET", "{k}flag")
		},
		"a script": func(s *scene.Scene, _ *testkit.Client) testkit.Reply {
			return s.Client.Do("EVAL_RO", "return redis.call('GET', 'k')", "0")
		},
		"a transaction": func(s *scene.Scene, _ *testkit.Client) testkit.Reply {
			s.Client.OK("MULTI")
			s.Client.Do("GET", "k")
			s.Client.Do("PING") // without it, the transaction would be a hit
			return s.Client.Do("EXEC")
		},
		"another identity": func(s *scene.Scene, _ *testkit.Client) testkit.Reply { return s.DialWith("HELLO", "3").Do("GET", "k") },
		"a message": func(s *scene.Scene, subscriber *testkit.Client) testkit.Reply {
			s.Direct.Do("EVAL", "redis.call('PUBLISH', 'news', redis.call('GET', 'k'))", "0")
			return subscriber.Read()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			needsRefills(t)
			s := scene.New(t)
			subscriber := s.DialWith("SUBSCRIBE", "news")
			heat(t, s.Client, "SET k old", "GET k")
			_, gate := holdOrderedWrite(s, "SET {k}flag new\r\n")
			require.Contains(t, show(s, subscriber), "new")

			s.Client.Send("GET", "k")
			assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, s.Client))
		})
	}
}

// Whoever has read the new k and then the old flag puts the write of k before that of the flag, even while its reply is on its way.
func TestNoHitIsOlderThanAWriteThatFollowsAReadOfTheNewValue(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ writers, others, last string }{
		"the writer's pipeline": {writers: "GET {k}flag\r\n"},
		"another's pipeline":    {others: "STRLEN k\r\nSTRLEN {k}flag\r\n", last: "STRLEN"},
		"an MGET":               {others: "MGET k {k}flag\r\n", last: "MGET"},
		"a transaction":         {others: "MULTI\r\nDUMP k\r\nDUMP {k}flag\r\nEXEC\r\n", last: "EXEC"},
		"a script":              {others: "EVAL_RO \"return redis.call('MGET', 'k', '{k}flag')\" 0\r\n", last: "EVAL_RO"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			needsRefills(t)
			s := scene.New(t)
			other := s.DialWith("HELLO", "3") // it has no entries
			heat(t, s.Client, "SET k old", "GET k")
			_, gate := holdOrderedWrite(s, c.writers)
			if c.others != "" {
				s.Relay.Hold(testkit.FromRedis, testkit.Sent(c.last))
				other.Write(c.others)
				testkit.Eventually(t, "Redis has run the reads", func() bool { return s.Redis.Calls(strings.ToLower(c.last)) > 0 })
			}
			s.Client.OK("SET", "{k}flag", "new")

			s.Client.Send("GET", "k")
			assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, s.Client))
		})
	}
}

func TestAWriteToAKeyThatNobodyIsReadingLeavesTheOldEntryServing(t *testing.T) {
	t.Parallel()
	s := hotScene(t)
	s.Client.Pipeline("GET {k}flag", "GET {k}cold", "DBSIZE")
	holdOrderedWrite(s, "GET {k}other\r\n")
	s.Client.Pipeline("SET {k}flag new", "STRLEN {k}flag")
	assert.True(t, s.Hits("GET", "k"))
}

func TestAWriteFromElsewhereIsNeverTakenForOurOwn(t *testing.T) {
	t.Parallel()
	t.Run("while ours is on its way", func(t *testing.T) {
		t.Parallel()
		s := hotScene(t)
		gate := s.Relay.Hold(testkit.ToRedis, testkit.Sent("APPEND", "k"))
		writer, removed := s.DialWith("PING"), s.Proxy.Stat("removals_invalidated")
		writer.Send("APPEND", "k", "+ours")
		gate.WaitCaught()
		s.Direct.OK("SET", "k", "theirs")
		testkit.Eventually(t, "the entry is dropped", func() bool { return s.Proxy.Stat("removals_invalidated") > removed })
		gate.Release()
		writer.Read()
		assert.Equal(t, testkit.Bulk("theirs+ours"), s.Client.Do("GET", "k"))
	})
	t.Run("in the middle of the refill", func(t *testing.T) {
		t.Parallel()
		s := hotScene(t)
		s.Relay.SplitBefore("get", "k")
		gate := s.Relay.Hold(testkit.ToRedis, func(sent string) bool {
			_, sinceWrite, _ := strings.Cut(sent, testkit.Encode("SET", "k", "ours"))
			return testkit.Sent("get", "k")(sinceWrite)
		})
		s.Client.Send("SET", "k", "ours")
		gate.WaitCaught()
		scene.UntilReply(t, s.Direct, testkit.Bulk("ours"), "GET", "k")
		s.Direct.OK("SET", "k", "theirs") // which ends the tracking that the refill has just begun
		gate.Release()
		s.Client.Read()
		s.Direct.OK("SET", "k", "unreported")
		s.Settle()
		assert.Equal(t, testkit.Bulk("unreported"), s.Client.Do("GET", "k"))
	})
	t.Run("behind the refill", func(t *testing.T) {
		t.Parallel()
		s := hotScene(t)
		writer, gate := holdOrderedWrite(s, "")
		s.Direct.OK("SET", "k", "theirs")
		gate.Release()
		writer.Read()
		scene.UntilReply(t, s.Client, testkit.Bulk("theirs"), "GET", "k")
	})
	t.Run("after one of ours that changed nothing", func(t *testing.T) {
		t.Parallel()
		s := hotScene(t)
		require.Equal(t, testkit.Nil, s.Client.Do("SET", "k", "ours", "NX"))
		s.Direct.OK("SET", "k", "theirs")
		scene.UntilReply(t, s.Client, testkit.Bulk("theirs"), "GET", "k")
	})
}

func TestAnOrderedWriteWhoseLaneIsLostDropsItsKey(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"tracked", "ttl"} {
		s := hotScene(t, "--consistency", mode)
		writer, gate := holdOrderedWrite(s, "GET k\r\n")
		s.Relay.Cut(testkit.OrderedLanes)
		assert.Contains(t, writer.Read(), "outcome is unknown")
		gate.Release()
		assert.Equal(t, testkit.Bulk("new"), writer.Read())
		assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"))
	}
}

// A command that is lost on a lane of its own is suspected of a reply that is too large, and so keeps off the ordered lane.
func TestAKeyIsRefilledThoughItsCommandsWereLostSeveralTimes(t *testing.T) {
	t.Parallel()
	needsRefills(t)
	s := scene.New(t)
	readers := testkit.Sent("GET", "k")
	gate := s.Relay.Hold(testkit.FromRedis, readers)
	cut := func(reads int) {
		testkit.Eventually(t, "Redis has run the read", func() bool { return s.Redis.Calls("get") == reads })
		s.Relay.Cut(readers)
	}
	s.Client.Send("GET", "k")
	cut(1)
	cut(2)
	require.True(t, s.Client.Read().IsError())
	s.Client.Write(testkit.Encode("INCR", "k") + testkit.Encode("GET", "k"))
	cut(3)
	gate.Release()
	require.True(t, s.Client.Read().IsError())
	s.Client.Read()

	heat(t, s.Client, "INCR k", "GET k")
}

func TestARefillDoesNotOutliveItsKeyOrField(t *testing.T) {
	t.Parallel()
	s := hotScene(t)
	s.Direct.OK("DEBUG", "SET-ACTIVE-EXPIRE", "0")
	s.Client.OK("SET", "k", "brief", "PX", "100")
	scene.SleepPast(time.Now().Add(100 * time.Millisecond))
	assert.Equal(t, testkit.Nil, s.Client.Do("GET", "k"))

	if testkit.Lacks(t, "HPEXPIRE h 1 FIELDS 1 f") {
		return
	}
	reads := []string{"HGET h a", "HGET h b", "HGETALL h"}
	s.Direct.Do("HSET", "h", "a", "1", "b", strings.Repeat("v", 100), "c", "3")
	for _, read := range reads {
		heat(t, s.Client, "HINCRBY h c 1", read)
	}
	s.Client.Pipeline("HPEXPIRE h 100 FIELDS 2 a b")
	scene.SleepPast(time.Now().Add(100 * time.Millisecond))
	for _, read := range reads {
		got := s.Client.Pipeline(read)
		assert.Equal(t, s.Direct.Pipeline(read), got, read)
	}
}

func TestARefillGivesNoUserAReadThatRedisRefuses(t *testing.T) {
	t.Parallel()
	needsRefills(t)
	s := scene.New(t)
	s.Direct.Pipeline("ACL SETUSER app on >secret ~* +@all -hget", "HSET h a 1 b 2")
	app := s.DialWith("AUTH", "app", "secret")
	for range 5 {
		heat(t, app, "HINCRBY h c 1", "HLEN h")
		for _, field := range []string{"a", "b", "a", "b"} {
			require.Contains(t, app.Do("HGET", "h", field), "NOPERM")
		}
	}
}

func TestAUserWhoMayNotOptInKeepsHolds(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("ACL SETUSER app on >secret ~* " + testkit.WithHello("+@read +@write +ping"))
	app := s.DialWith("AUTH", "app", "secret")
	for i := range 10 {
		app.Pipeline("SET k "+strconv.Itoa(i), "GET cold"+strconv.Itoa(i))
		for range 20 {
			require.Equal(t, testkit.Bulk(strconv.Itoa(i)), app.Do("GET", "k"))
		}
	}
	assert.Positive(t, s.Proxy.Stat("hits"))
	assert.Zero(t, s.Proxy.Stat("refills"))
	assert.Empty(t, s.Direct.Do("ACL", "LOG").Elements())
}

func TestMissesOfOneKeyMakeOneRequestAlsoWhenTheirClientsWrite(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("SET", "k", "v")
	s.Client.OK("SET", "opens the lane", "1")
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Sent("GET", "k"))
	clients := make([]*testkit.Client, 8)
	for i := range clients {
		clients[i] = s.DialWith("PING")
		clients[i].Write(fmt.Sprintf("INCR before%d\r\nGET k\r\nINCR after%[1]d\r\n", i))
		testkit.Eventually(t, "Redis has the pipeline", func() bool { return s.Redis.Calls("incr") == 2*(i+1) })
	}
	gate.Release()
	for _, c := range clients {
		assert.Equal(t, []testkit.Reply{testkit.Int(1), testkit.Bulk("v"), testkit.Int(1)}, []testkit.Reply{c.Read(), c.Read(), c.Read()})
	}
	assert.Equal(t, 1, s.Redis.Calls("get"))
}
