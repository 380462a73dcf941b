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

// renaming returns the arguments for a Redis that has each old name, new name pair renamed.
func renaming(names ...string) (args []string) {
	for i := 0; i < len(names); i += 2 {
		args = append(args, "--rename-command", names[i], names[i+1])
	}
	return args
}

func eachShardedWith(t *testing.T, redisArgs []string, test func(t *testing.T, s *scene.Sharded)) {
	t.Helper()
	for kind, start := range scene.ShardedKinds {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			test(t, start(t, redisArgs...).WithProxy())
		})
	}
}

func TestWithoutCommandReadsAreCachedAndTheLogSaysWhatIsMissing(t *testing.T) {
	t.Parallel()
	s := scene.NewBefore(t, testkit.StartRedis(t, renaming("COMMAND", "")...))
	s.RequireDirectWriteSeen()
	s.Client.Do("HSET", "h", "f", "v")
	assert.Equal(t, testkit.Bulk("v"), s.Warm(s.Client, "HGET", "h", "f"))
	assert.Equal(t, s.Direct.Do("NONSENSE", "k"), s.Client.Do("NONSENSE", "k"))
	assert.True(t, s.Hits("HGET", "h", "f"), "a mistake costs no entries")
	assert.Equal(t, 1, strings.Count(s.Proxy.Logs(), "built-in table"))
}

func TestWithoutPTTLTheLogSaysWhyNothingIsCached(t *testing.T) {
	t.Parallel()
	proxy := testkit.StartProxy(t, testkit.StartRedis(t, renaming("PTTL", "")...).Addr)
	assert.Equal(t, testkit.OK, proxy.Dial().Do("SET", "k", "v"))
	proxy.WaitForLog("Redis has no PTTL")
}

func TestWithoutCommandKeysFindTheirNodes(t *testing.T) {
	t.Parallel()
	eachShardedWith(t, renaming("COMMAND", "", "GETSET", "SWAP"), func(t *testing.T, s *scene.Sharded) {
		s.RequireLikeOneRedis("MSET $A 1 $B 2 $C 3", "INCR $B", "MGET $A $B $C", "EVAL return(KEYS[1]) 1 $C", "DEL $A $B $C", "SCAN", "WATCH")
		c := s.Proxy.Dial()
		for _, key := range s.KeyPerNode("k") {
			c.OK("SET", key, "v")
			assert.Contains(t, c.Do("SWAP", key, "w"), "refuses COMMAND INFO")
			scene.AwaitCachedGet(t, c, key, testkit.Bulk("v"))
		}
	})
}

func TestCommandInfoServesWhereOnlyItIsAllowed(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "ACL SETUSER u +@all -client|tracking")
	s := scene.NewBefore(t, testkit.StartRedis(t, strings.Fields("--user default on nopass ~* &* +@all -command +command|info")...))
	s.RequireDirectWriteSeen()
	s.Proxy.WaitForLog("learned from COMMAND INFO")
	assert.NotContains(t, s.Proxy.Logs(), "built-in table")
}

func TestARenamedCommandGoesToTheNodeOfItsKeys(t *testing.T) {
	t.Parallel()
	secret := strings.Repeat("f00d", 32)
	eachShardedWith(t, renaming("GETSET", "SWAP", "MGET", "MANY", "FLUSHDB", secret), func(t *testing.T, s *scene.Sharded) {
		c, keys := s.Proxy.Dial(), s.KeyPerNode("k")
		for i, key := range keys {
			c.OK("SET", key, "old")
			scene.AwaitCachedGet(t, c, key, testkit.Bulk("old"))
			assert.Equal(t, testkit.Bulk("old"), c.Do("swap", key, "new"))
			assert.Equal(t, testkit.Bulk("new"), s.Nodes[i].Do("GET", key))
			scene.AwaitCachedGet(t, c, key, testkit.Bulk("new"))
		}
		assert.Equal(t, s.Nodes[0].Do("MGET", keys[0]), c.Do("MGET", keys[0]), "the old name is no hit")
		assert.Equal(t, []string{"new", "new", "new"}, c.Do("MANY", keys[0], keys[1], keys[2]).Texts())
		c.OK(secret)
		assert.Equal(t, testkit.Int(0), c.Do("DBSIZE"))
	})
}

func TestARenamedSelectOrSwapDBGivesNoWrongAnswer(t *testing.T) {
	t.Parallel()
	if testkit.ClusterOfOne() {
		t.Skip("a Cluster has one database")
	}
	for name, more := range map[string][]string{"with COMMAND": nil, "without": renaming("COMMAND", "")} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.NewBefore(t, testkit.StartRedis(t, append(renaming("SELECT", "USE", "SWAPDB", "FLIP"), more...)...))
			s.CacheOld("k")
			for db := 1; db < 3; db++ { // the second client finds the name known
				c, value := s.DialWith("USE", strconv.Itoa(db)), strconv.Itoa(db)
				assert.True(t, c.Do("GET", "k").IsNil())
				c.OK("SET", "k", value)
				assert.Equal(t, testkit.Bulk(value), c.Pipeline("WATCH k", "GET k", "UNWATCH")[1])
				if more == nil {
					assert.Equal(t, testkit.Bulk(value), s.Warm(c, "GET", "k"))
				}
			}
			assert.Equal(t, testkit.Bulk("old"), s.Warm(s.Client, "GET", "k"))
			s.Proxy.Dial().OK("FLIP", "0", "1")
			assert.Equal(t, testkit.Bulk("1"), s.Client.Do("GET", "k"))
		})
	}
}

func TestANameThatWasGivenToAnotherCommandMeansThatCommand(t *testing.T) {
	t.Parallel()
	s := scene.NewBefore(t, testkit.StartRedis(t, renaming("STRLEN", "LENGTH", "INCR", "STRLEN")...))
	for n := 1; n < 5; n++ {
		require.Equal(t, testkit.Int(n), s.Client.Do("STRLEN", "n"))
	}
	s.Client.Do("LENGTH", "n")
	assert.Equal(t, testkit.Int(1), s.Warm(s.Client, "LENGTH", "n"))
}

func TestARenamedCommandThatCannotBeFollowedIsRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	s := scene.NewBefore(t, testkit.StartRedis(t, renaming("DISCARD", "UNDO")...))
	replies := s.Client.Pipeline("MULTI", "SET k v", "UNDO", "EXEC", "GET k")
	assert.Regexp(t, "DISCARD under another name.*rename-command", replies[2])
	assert.Contains(t, replies[3], "EXECABORT")
	assert.True(t, replies[4].IsNil())
}

func TestAProxyThatStartsDuringABusyScriptCanEndIt(t *testing.T) {
	t.Parallel()
	for name, login := range map[string][]string{"without a password": nil, "with one": {"AUTH", "secret"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testkit.StartRedis(t, "--lua-time-limit", "10")
			spinner, observer, addr := redis.Dial(), redis.Dial(), redis.Addr
			if login != nil {
				observer.OK("CONFIG", "SET", "requirepass", "secret")
				spinner.OK(login...)
				observer.OK(login...)
				addr = "redis://:secret@" + addr
			}
			spinner.Send("EVAL", "while true do end", "0")
			testkit.Eventually(t, "Redis is busy", func() bool { return observer.Do("PING").IsError() })

			c := testkit.StartProxy(t, addr).Dial()
			if login != nil {
				c.OK(login...)
			}
			assert.Contains(t, c.Do("GET", "k"), "BUSY")
			c.OK("SCRIPT", "KILL")
			assert.Contains(t, spinner.Read(), "killed")
			scene.UntilReply(t, c, testkit.OK, "SET", "k", "v")
		})
	}
}

func TestAnImportSourceSeesExpiredKeysAndNobodyElseDoes(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CLIENT IMPORT-SOURCE OFF")
	if testkit.ClusterOfOne() {
		t.Skip("a Cluster has no import mode")
	}
	s := scene.NewBefore(t, testkit.StartRedis(t, "--import-mode", "yes"))
	s.Direct.OK("SET", "k", "v", "PX", "1")
	testkit.Eventually(t, "it has expired", func() bool { return s.Direct.Do("GET", "k").IsNil() })
	require.True(t, s.Warm(s.Client, "GET", "k").IsNil())

	source := s.DialWith("CLIENT", "IMPORT-SOURCE", "ON")
	reads := []string{"GET k", "MGET k", "EXISTS k", "TYPE k"}
	s.Direct.OK("CLIENT", "IMPORT-SOURCE", "ON")
	assert.Equal(t, s.Direct.Pipeline(reads...), source.Pipeline(reads...))
	assert.Equal(t, testkit.Bulk("v"), source.Do("GET", "k"))
	assert.True(t, s.Client.Do("GET", "k").IsNil())
	source.OK("CLIENT", "IMPORT-SOURCE", "OFF")
	assert.True(t, source.Do("GET", "k").IsNil())
}

func TestReadOnlyLetsAClientThatTakesRedirectsReadFromAReplica(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	testkit.Needs(t, "CLIENT CAPA redirect")
	primary := testkit.StartRedis(t)
	primary.Do("SET", "k", "v")
	s := scene.NewBefore(t, testkit.StartReplica(t, primary))
	lines := []string{"CLIENT CAPA redirect", "GET k", "READONLY", "GET k", "READWRITE", "GET k"}
	assert.Equal(t, s.Direct.Pipeline(lines...), s.Client.Pipeline(lines...))
}

func TestClientsWhoSendTheirFirstMGetTogetherCauseOneQuestionAboutRights(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "app", "on", ">secret", "~k*", "+@read", "+ping", "+hello")
	var clients []*testkit.Client
	for range 16 {
		c := s.DialWith("AUTH", "app", "secret")
		c.Do("GET", "k") // its lane asks once too
		clients = append(clients, c)
	}
	question := []string{"ACL", "GETUSER", "app"}
	before := s.Relay.Count(testkit.All, question...)
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Sent(question...))
	for _, c := range clients {
		c.Send("MGET", "k", "k")
	}
	testkit.Eventually(t, "Redis is asked", func() bool { return s.Relay.Count(testkit.All, question...) > before })
	s.Settle() // The others have had their chance to ask too.
	gate.Release()
	for _, c := range clients {
		require.Len(t, c.Read().Elements(), 2)
	}
	assert.Equal(t, 1, s.Relay.Count(testkit.All, question...)-before)
}
