package topologies_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestTheLossOfAShardUnderLoadTouchesOnlyItsKeys(t *testing.T) {
	t.Parallel()
	for name, start := range scene.ShardedKinds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, "--appendonly", "yes").WithProxy()
			c, keys := s.Proxy.Dial(), s.KeyPerNode("k")
			// Each takes its turn, since one of them is where the proxy sends commands without a key.
			for lost, node := range s.Nodes {
				next, last := (lost+1)%3, (lost+2)%3
				c.OK("MSET", keys[lost], "kept", keys[next], "kept")
				scene.AwaitCachedGet(t, c, keys[lost], testkit.Bulk("kept"))
				scene.AwaitCachedGet(t, c, keys[next], testkit.Bulk("kept"))
				spared := startAppender(t, s.Proxy, "spared"+node.Addr, keys[next], keys[last])
				mixed := startAppender(t, s.Proxy, "mixed"+node.Addr, keys[lost], keys[next])

				node.Kill()
				testkit.Eventually(t, "the dead node's entries are dropped", func() bool { return c.Do("GET", keys[lost]).IsError() })
				stray := "{" + keys[lost] + "}stray"
				for _, reply := range c.Pipeline("SET "+stray+" v", "MGET "+keys[next]+" "+keys[lost], "DBSIZE", "KEYS *") {
					assert.Contains(t, reply, "-ERR nearcache: ")
					assert.Contains(t, reply, node.Addr)
				}
				for _, other := range []int{next, last} {
					assert.Empty(t, s.Nodes[other].Do("KEYS", "*stray").Texts(), "a dead node's key went elsewhere")
				}
				assert.Equal(t, testkit.Bulk(node.Addr), c.Do("GET_SHARD", keys[lost]))
				reads := s.Nodes[next].Calls("get")
				assert.Equal(t, testkit.Bulk("kept"), c.Do("GET", keys[next]))
				assert.Equal(t, reads, s.Nodes[next].Calls("get"), "another node's entry was dropped")
				newcomer := s.Proxy.Dial()
				testkit.Eventually(t, "a new client is served", func() bool { return !newcomer.Do("HELLO", "3").IsError() })
				assert.Equal(t, testkit.Pong, newcomer.Do("PING"))
				assert.Equal(t, testkit.Bulk("kept"), newcomer.Do("GET", keys[next]))
				spared.awaitRounds(10)

				node.Start()
				lists := mixed.stop()
				assert.Empty(t, lists[0].requireRecovered(t, node), "Redis logged every write that it acknowledged")
				lists[1].requireUndisturbed(t, s.Nodes[next])
				lists = spared.stop()
				lists[0].requireUndisturbed(t, s.Nodes[next])
				lists[1].requireUndisturbed(t, s.Nodes[last])
				scene.AwaitCachedGet(t, c, keys[lost], testkit.Bulk("kept"))
			}
		})
	}
}

func TestAHungShardDelaysOnlyThoseWhoNeedIt(t *testing.T) {
	t.Parallel()
	for name, start := range scene.ShardedKinds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// With so long a timeout, whatever waits for the hung node fails the test.
			s := start(t).WithProxy("--redis-timeout", "1m")
			c, stuck, keys := s.Proxy.Dial(), s.Proxy.Dial(), s.KeyPerNode("k")
			c.OK("MSET", keys[0], "v", keys[1], "v", keys[2], "v")
			for hung, node := range s.Nodes {
				other := keys[(hung+1)%3]
				node.Freeze()
				stuck.Send("APPEND", keys[hung], "")
				c.OK("SET", other, "v")
				assert.Equal(t, testkit.Bulk("v"), c.Do("GET", other))
				assert.Equal(t, testkit.Int(1), c.Do("EVAL", "return 1", "1", other))
				node.Thaw()
				require.Equal(t, testkit.Int(1), stuck.Read())
			}
		})
	}
}

// Redis closes the connection over an argument that is larger than it is set to take.
func TestOnShardsALargeCommandCannotCostOthersTheirLane(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		c, keys, large := s.Proxy.Dial(), s.KeyPerNode("k"), strings.Repeat("x", 2*testkit.MB)
		c.OK("CONFIG", "SET", "proto-max-bulk-len", "1mb")
		lanes := func() (ids []string) {
			c.OK("MSET", keys[0], "v", keys[1], "v", keys[2], "v")
			for _, node := range s.Nodes {
				for _, client := range node.Clients() {
					if client["name"] == "nearcache-lane" {
						ids = append(ids, node.Addr+" "+client["id"])
					}
				}
			}
			return ids
		}
		before := lanes()
		for _, args := range [][]string{
			{"SET", keys[0], large}, {"MSET", keys[0], large, keys[1], "v"}, {"PUBLISH", "news", large}, {"KEYS", large},
		} {
			assert.True(t, s.Proxy.Dial().Do(args...).IsError(), args[0])
			assert.ElementsMatch(t, before, lanes(), args[0])
		}
	})
}
