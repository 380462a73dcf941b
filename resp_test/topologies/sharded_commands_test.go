package topologies_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestShardsLookLikeOneStandaloneRedis(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		c := s.Proxy.Dial()
		for _, request := range []string{"INFO", "INFO everything", "INFO server cluster"} {
			if testkit.Lacks(t, request) {
				continue
			}
			info := testkit.ParseInfo(c.Pipeline(request)[0].Text())
			// Valkey calls the field server_mode.
			assert.Equal(t, "standalone", info["redis_mode"]+info["server_mode"], request)
			assert.Equal(t, "0", info["cluster_enabled"], request)
		}
		for _, protocol := range []string{"2", "3"} {
			fields := c.Do("HELLO", protocol).Texts()
			assert.Equal(t, "standalone", fields[slices.Index(fields, "mode")+1])
			assert.Regexp(t, "(redis|server)_mode:standalone", c.Do("INFO", "server").Text())
		}
		assert.True(t, strings.HasSuffix(t.Name(), "/"+s.Proxy.Info()["topology"]))
		s.RequireLikeOneRedis("CLUSTER SLOTS", "CLUSTER INFO", "CLUSTER NODES", "CLUSTER SHARDS", "READONLY", "READWRITE", "ASKING",
			"PING", "ECHO hi", "SELECT 0", "NOSUCHCOMMAND $A", "GET", "CLIENT SETNAME me", "CLIENT GETNAME", "COMMAND COUNT")
	})
}

func TestCommandsOverSeveralShardsAreSplitAndMerged(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		lines := []string{
			"MGET $A $B $C", "MSET $A 1 $B 2 $C 3 $A 4", "MGET $C $A nothing $B $A", "MGET $C $A nothing $B $A", "GET $B",
			"EXISTS $A $B nothing $A $C", "TOUCH $A $B nothing $A", "DEL $A $B nothing $A", "MGET $A $B $C", "EXISTS $A $B $C",
			"RPUSH $A x", "MGET $A $B $C", "UNLINK $A $B $C", "MGET $A $B $C", "DBSIZE",
			"MSET $A 1 $B", "MSET $A", "MSET", "MGET", "DEL", "EXISTS", "mGeT $A $B", "DBSIZE",
			"MSET {$A}1 a {$A}2 b {$B}1 c", "MGET {$A}2 {$B}1 {$A}1", "MSETNX {$A}3 a {$A}4 b", "RENAME {$A}3 {$A}5", "MGET {$A}3 {$A}5",
		}
		var pairs, keys string
		for i := range 500 {
			pairs += fmt.Sprintf(" %d:many v%d", i, i)
			keys += fmt.Sprintf(" %d:many", 600-i)
		}
		s.RequireLikeOneRedis(append(lines, "MSET"+pairs, "MGET"+keys, "EXISTS"+keys, "DEL"+keys, "DBSIZE")...)
	})
}

func TestCommandsOnShardsFindTheirKeysWhereverTheyStand(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		var lines []string
		for _, tag := range []string{"{$A}", "{$B}", "{$C}"} {
			for _, line := range []string{
				"SET @s 12", "OBJECT ENCODING @s", "BITOP NOT @n @s", "GET @n", "COPY @s @t", "GET @t",
				"ZADD @z 1 a 2 b", "ZUNION 2 @z @none", "ZUNIONSTORE @u 1 @z WEIGHTS 2", "ZRANGE @u 0 -1 WITHSCORES", "ZMPOP 1 @z MIN",
				"RPUSH @l 3 1 2", "LLEN @sorted", "SORT @l STORE @sorted", "LLEN @sorted", "LMPOP 2 @none @l LEFT",
				"XADD @x 1-1 f v", "XREAD COUNT 1 STREAMS @x 0", "XGROUP CREATE @x g 0", "XREADGROUP GROUP g c STREAMS @x >",
				"SADD @e 1", "SINTERCARD 2 @e @e", "EVAL return(redis.call('get',KEYS[1])) 1 @s", "PFADD @p a", "PFCOUNT @p @q",
			} {
				lines = append(lines, strings.ReplaceAll(line, "@", tag))
			}
		}
		s.RequireLikeOneRedis(lines...)
	})
}

func TestCommandsWithoutAKeyCoverAllShards(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		s.RequireLikeOneRedis("DBSIZE", "KEYS *", "RANDOMKEY", "MSET $A 1 $B 2 $C 3", "DBSIZE", "KEYS $A", "KEYS $B", "KEYS $C",
			"GET $A", "GET $B", "GET $C", "FLUSHDB", "GET $A", "GET $B", "GET $C", "DBSIZE",
			"MSET $A 1 $B 2 $C 3", "MGET $A $B $C", "FLUSHALL nonsense", "DBSIZE", "FLUSHALL ASYNC", "MGET $A $B $C",
			"KEYS", "DBSIZE x", "SCAN", "SCAN x", "SCAN 0 COUNT 0", "SCAN 0 MATCH")

		c, keys := s.Proxy.Dial(), s.KeyPerNode("k")
		c.OK("MSET", keys[0], "1", keys[1], "2", keys[2], "3")
		assert.ElementsMatch(t, keys, c.Do("KEYS", "*").Texts())
		c.OK("FLUSHALL")
		for _, node := range s.Nodes {
			assert.Equal(t, testkit.Int(0), node.Do("DBSIZE"))
		}
	})
}

// scanInTurns runs a whole SCAN, with each step on the next of the clients.
func scanInTurns(t *testing.T, clients []*testkit.Client, options ...string) []string {
	t.Helper()
	var keys []string
	for step, cursor := 0, "0"; step == 0 || cursor != "0"; step++ {
		require.Less(t, step, 10_000, "SCAN does not end")
		reply := clients[step%len(clients)].Do(append([]string{"SCAN", cursor}, options...)...)
		require.Len(t, reply.Elements(), 2, "%q", reply)
		cursor = reply.Elements()[0].Text()
		_, err := strconv.ParseUint(cursor, 10, 64)
		require.NoError(t, err, "clients keep a cursor in 64 bits")
		keys = append(keys, reply.Elements()[1].Texts()...)
	}
	slices.Sort(keys)
	return slices.Compact(keys) // Redis may return a key twice
}

func TestScanVisitsEveryShardAndItsCursorHoldsOnAnotherProxy(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		// The other proxy is told of the same nodes in another way.
		if s.Cluster != nil {
			s.Flags = []string{"--redis", s.Nodes[2].Addr}
		} else {
			s.Flags = slices.Concat(s.Flags[2:], s.Flags[:2])
		}
		c, other := s.Proxy.Dial(), s.StartProxy().Dial()
		assert.Empty(t, scanInTurns(t, []*testkit.Client{c}))
		var texts, sets []string
		for i := range 150 {
			texts, sets = append(texts, fmt.Sprintf("%d:text", i)), append(sets, fmt.Sprintf("%d:set", i))
			c.Pipeline("SET "+texts[i]+" v", "SADD "+sets[i]+" m")
		}
		both := []*testkit.Client{c, other}
		assert.ElementsMatch(t, slices.Concat(texts, sets), scanInTurns(t, both))
		assert.ElementsMatch(t, texts, scanInTurns(t, both, "MATCH", "*:text", "COUNT", "7"))
		c.Do("HELLO", "3")
		assert.ElementsMatch(t, sets, scanInTurns(t, both, "TYPE", "set", "COUNT", "1000"))
	})
}

func TestScriptsAndFunctionsAreLoadedOnAllShards(t *testing.T) {
	testkit.Needs(t, "FUNCTION LIST")
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		const script = "return redis.call('incr', KEYS[1])"
		const library = "#!lua name=lib\nredis.register_function('bump', function(keys) return redis.call('incr', keys[1]) end)"
		c, keys := s.Proxy.Dial(), s.KeyPerNode("k")
		sha := c.Do("SCRIPT", "LOAD", script).Text()
		require.Equal(t, testkit.Bulk("lib"), c.Do("FUNCTION", "LOAD", library))
		assert.Equal(t, []string{"1", "0"}, c.Do("SCRIPT", "EXISTS", sha, strings.Repeat("0", 40)).Texts())
		for _, key := range keys {
			assert.Equal(t, testkit.Int(1), c.Do("EVALSHA", sha, "1", key))
			scene.AwaitCachedGet(t, c, key, testkit.Bulk("1"))
			assert.Equal(t, testkit.Int(2), c.Do("FCALL", "bump", "1", key))
			assert.Equal(t, testkit.Bulk("2"), c.Do("GET", key))
		}
		assert.Equal(t, testkit.Int(7), c.Do("EVAL", "return 7", "0"))

		// Clients ask this to decide whether to load, so one node without the script must count.
		for _, node := range s.Nodes {
			require.Equal(t, testkit.OK, node.Do("SCRIPT", "FLUSH"))
			assert.Equal(t, []string{"0"}, c.Do("SCRIPT", "EXISTS", sha).Texts())
			c.Do("SCRIPT", "LOAD", script)
		}

		dump := c.Do("FUNCTION", "DUMP").Text()
		requireLibraries := func(count int) {
			t.Helper()
			for _, node := range s.Nodes {
				require.Len(t, node.Do("FUNCTION", "LIST").Elements(), count)
			}
		}
		c.OK("FUNCTION", "DELETE", "lib")
		requireLibraries(0)
		c.OK("FUNCTION", "RESTORE", dump)
		requireLibraries(1)
		c.OK("FUNCTION", "FLUSH")
		requireLibraries(0)
		c.OK("SCRIPT", "FLUSH")
		for _, key := range keys {
			assert.Contains(t, c.Do("EVALSHA", sha, "1", key), "NOSCRIPT")
		}
	})
}

func TestEveryShardsReadsAreCachedAndInvalidated(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		c, strict := s.Proxy.Dial(), s.StartProxy("--consistency", "strict").Dial()
		keys := s.KeyPerNode("k")
		for i, key := range keys {
			c.OK("SET", key, "old")
			scene.AwaitCachedGet(t, c, key, testkit.Bulk("old"))
			scene.AwaitCachedGet(t, strict, key, testkit.Bulk("old"))
			require.Equal(t, testkit.OK, s.Nodes[i].Do("SET", key, "new"))
			assert.Equal(t, testkit.Bulk("new"), strict.Do("GET", key))
			scene.AwaitCachedGet(t, c, key, testkit.Bulk("new"))

			// The script names another key than the one that it writes.
			scene.AwaitCachedGet(t, c, "{"+key+"}hidden", testkit.Nil)
			c.OK("EVAL", "return redis.call('set', ARGV[1], 'v')", "1", key, "{"+key+"}hidden")
			assert.Equal(t, testkit.Bulk("v"), c.Do("GET", "{"+key+"}hidden"))
		}
		mget := append([]string{"MGET"}, keys...)
		testkit.Eventually(t, "an MGET over all nodes is answered from the cache", func() bool {
			before := s.Proxy.Stat("hits")
			require.Equal(t, []string{"new", "new", "new"}, c.Do(mget...).Texts())
			return s.Proxy.Stat("hits") > before
		})
		require.Equal(t, testkit.OK, s.Nodes[2].Do("FLUSHALL"))
		testkit.Eventually(t, "a direct flush of one node is seen", func() bool {
			return slices.Equal([]string{"new", "new", ""}, c.Do(mget...).Texts())
		})
	})
}

func TestALongPipelineOverAllShardsIsAnsweredInOrder(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		var lines []string
		for i := range 200 {
			lines = append(lines, "INCR $A", "GET $B", "INCRBY $B 2", "GET $A", "INCRBY $C 3", "MGET $C $B $A", "ECHO "+strconv.Itoa(i))
			if i%50 == 0 {
				lines = append(lines, "DEL $A $C", "DBSIZE", "EVAL return(redis.call('incr',KEYS[1])) 1 $B", "BLPOP $B 1")
			}
		}
		s.RequireLikeOneRedis(lines...)
	})
}

func TestEveryShardChecksTheClientsOwnRights(t *testing.T) {
	t.Parallel()
	for name, start := range scene.ShardedKinds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, "--requirepass", "secret", "--user", "reader", "on", ">words", "~*key", "+@read", "+@connection")
			s.Proxy = testkit.LaunchProxy(t, nil, append(s.Flags, "--port", "0", "--redis-password-file", scene.FileHolding(t, "secret"))...)
			s.Proxy.WaitReady()
			s.Proxy.Login = []string{"secret"}
			scene.AwaitNodes(t, s.Proxy, len(s.Nodes))

			admin, reader, stranger := s.Proxy.Dial(), s.Proxy.Dial(), s.Proxy.Dial()
			admin.OK("AUTH", "secret")
			reader.OK("AUTH", "reader", "words")
			assert.Contains(t, stranger.Do("AUTH", "wrong"), "WRONGPASS")
			for _, node := range s.Nodes {
				key := scene.KeyOwnedBy(t, admin, node.Addr, "k")
				hidden := "{" + key + "}hidden"
				admin.OK("MSET", key, "open", hidden, "private")
				scene.AwaitCachedGet(t, admin, hidden, testkit.Bulk("private"))
				assert.Equal(t, testkit.Bulk("open"), reader.Do("GET", key))
				for _, reply := range reader.Pipeline("GET "+hidden, "MGET "+key+" "+hidden, "SET "+key+" x", "DEL a1key b2key c3key", "FLUSHALL") {
					assert.Contains(t, reply, "-NOPERM")
				}
				for _, reply := range stranger.Pipeline("GET "+hidden, "MGET a b c", "GET_SHARD "+key, "DBSIZE", "SCAN 0", "DGET "+key+" f", "MULTI") {
					assert.Contains(t, reply, "-NOAUTH")
				}
			}
			assert.NotContains(t, s.Proxy.Logs(), "secret")
		})
	}
}
