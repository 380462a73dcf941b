package redis_test

import (
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// A client gives its dedicated connections back, and the next client must find nothing on them.

// setInTransaction sets a key over a dedicated connection, and returns the reply to EXEC.
func setInTransaction(c *testkit.Client, key string) testkit.Reply {
	c.Pipeline("WATCH "+key, "MULTI", "SET "+key+" v")
	return c.Do("EXEC")
}

func TestASelectInATransactionThatChangesNodesMovesNobodyElsesWrites(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedRing(t).WithProxy()
	keys, first := s.KeyPerNode("k"), s.Proxy.Dial()
	first.OK("MULTI") // it has no key yet, so it begins on the first node
	require.Equal(t, []string{"OK", "OK"}, first.Pipeline("SELECT 1", "SET "+keys[1]+" v", "EXEC")[2].Texts())

	second := s.Proxy.Dial()
	second.OK("SELECT", "1")
	require.Equal(t, []string{"OK"}, setInTransaction(second, keys[0]).Texts())
	assert.Equal(t, []testkit.Reply{testkit.Nil, testkit.OK, testkit.Bulk("v")},
		s.Nodes[0].Dial().Pipeline("GET "+keys[0], "SELECT 1", "GET "+keys[0]))
}

func TestALoginThatOnlySomeNodesAcceptIsLentToNobody(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedRing(t).WithProxy()
	s.Nodes[0].Dial().OK("ACL", "SETUSER", "other", "on", ">secret", "~*", "+@all")
	keys, first := s.KeyPerNode("k"), s.Proxy.Dial()
	first.Pipeline("WATCH "+keys[0], "WATCH "+keys[1])
	first.Write(testkit.Encode("AUTH", "other", "secret") + testkit.Encode("UNWATCH"))
	require.Contains(t, first.Read(), "WRONGPASS")
	_, err := first.TryRead()
	assert.Error(t, err, "its connections no longer agree on who it is, so it is closed")

	replies := s.Proxy.Dial().Pipeline("WATCH "+keys[0], "ACL WHOAMI")
	assert.Equal(t, testkit.Bulk("default"), replies[1])
}

func TestAWatchOutlastsARefusedMultiAndAbortsNobodyElse(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "app", "on", "nopass", "~*", "+@all", "-multi")
	first := s.DialWith("AUTH", "app", "any")
	replies := first.Pipeline("WATCH k", "MULTI", "EXEC")
	require.Contains(t, replies[1], "NOPERM")
	require.Contains(t, replies[2], "EXEC without MULTI")
	s.Direct.OK("SET", "k", "changed")
	s.Direct.OK("ACL", "SETUSER", "app", "+multi")

	assert.False(t, setInTransaction(s.DialWith("AUTH", "app", "any"), "other").IsNil())
	assert.True(t, first.Pipeline("MULTI", "EXEC")[1].IsNil())
}

func TestAClientThatLosesOneNodeLeavesNoWatchOnAnother(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedRing(t).WithProxy()
	keys, first := s.KeyPerNode("k"), s.Proxy.Dial()
	first.Pipeline("WATCH "+keys[0], "UNWATCH") // the node now has a spare, which can be lost
	s.Nodes[0].Signal(syscall.SIGSTOP)
	first.Write(testkit.Encode("SET", keys[0], "v") + testkit.Encode("WATCH", keys[1]))
	testkit.Eventually(t, "the key is watched", func() bool { return s.Nodes[1].Calls("watch") == 1 })
	s.Nodes[0].Kill()
	first.ReadToEnd()

	s.Nodes[1].Dial().OK("SET", keys[1], "changed")
	assert.False(t, setInTransaction(s.Proxy.Dial(), keys[1]).IsNil())
}

func TestClientsThatTakeTurnsOnConnectionsEachKeepTheirOwnState(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "other", "on", "nopass", "~*", testkit.AllChannels(t), "+@all")
	var clients sync.WaitGroup
	for i := range 12 {
		c, random := s.Proxy.Dial(), rand.New(rand.NewPCG(uint64(i), 0))
		clients.Go(func() { takeTurns(t, c, random, "{k}client"+strconv.Itoa(i)) })
	}
	clients.Wait()
}

// takeTurns does at random what needs a dedicated connection, and checks who and where the client is.
func takeTurns(t *testing.T, c *testkit.Client, random *rand.Rand, name string) {
	user, db, counts := "default", "0", map[string]int{}
	// run sends the lines in one or two pipelines, and returns the last reply.
	run := func(lines ...string) (last testkit.Reply) {
		cut := random.IntN(len(lines))
		for _, part := range [][]string{lines[:cut], lines[cut:]} {
			assert.NoError(t, c.TryWrite(strings.Join(part, "\r\n")+"\r\n")) // inline, where an empty line is nothing
			for _, line := range part {
				reply, err := c.TryRead()
				if !assert.NoError(t, err, line) || !assert.False(t, reply.IsError(), "%s: %s", line, reply) {
					runtime.Goexit()
				}
				last = reply
			}
		}
		return last
	}
	for range 150 {
		switch random.IntN(8) {
		case 0:
			user = []string{"default", "other"}[random.IntN(2)]
			run("WATCH "+name, "AUTH "+user+" any", "UNWATCH")
		case 1:
			db = testkit.DB(random.IntN(2))
			run("MULTI", "SELECT "+db, "EXEC")
		case 2:
			run("SUBSCRIBE news", "UNSUBSCRIBE")
		case 3:
			assert.Equal(t, []string{name + ":list", name}, run("RPUSH "+name+":list "+name, "BLPOP "+name+":list 0").Texts())
		case 4:
			run("CLIENT SETNAME "+name, "CLIENT LIST")
		case 5:
			run("WATCH {k}shared", "INCR {k}shared", "MULTI", "INCR "+name, "DISCARD")
		case 6:
			assert.True(t, run("WATCH {k}shared", "INCR {k}shared", "MULTI", "INCR "+name, "EXEC").IsNil())
		}
		counts[db]++
		count := strconv.Itoa(counts[db])
		assert.Equal(t, []string{user, count}, run("MULTI", "ACL WHOAMI", "INCR "+name, "EXEC").Texts())
		assert.Equal(t, count, run("GET "+name).Text())
	}
}
