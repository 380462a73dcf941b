package scene

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// Sharded is a proxy before three primaries, which form a Cluster or a ring.
type Sharded struct {
	T       *testing.T
	Nodes   []*testkit.Redis
	Cluster *testkit.Cluster // nil on a ring
	Flags   []string         // those that tell a proxy of the nodes
	Proxy   *testkit.Proxy
}

// NewShardedCluster and NewShardedRing start the nodes, each with redisArgs, but no proxy yet.
func NewShardedCluster(t *testing.T, redisArgs ...string) *Sharded {
	t.Helper()
	cluster := testkit.StartCluster(t, 3, redisArgs...)
	nodes := slices.Clone(cluster.Nodes)
	return &Sharded{T: t, Nodes: nodes, Cluster: cluster, Flags: []string{"--redis", nodes[1].Addr}}
}

func NewShardedRing(t *testing.T, redisArgs ...string) *Sharded {
	t.Helper()
	testkit.OwnTopology(t)
	s := &Sharded{T: t}
	for i := range 3 {
		node := testkit.StartRedis(t, redisArgs...)
		s.Nodes = append(s.Nodes, node)
		s.Flags = append(s.Flags, "--shard", node.Addr+" shard"+strconv.Itoa(i))
	}
	return s
}

var ShardedKinds = map[string]func(*testing.T, ...string) *Sharded{"cluster": NewShardedCluster, "ring": NewShardedRing}

// EachSharded runs test, in parallel with others, with a proxy before a Cluster and before a ring.
func EachSharded(t *testing.T, test func(t *testing.T, s *Sharded)) {
	t.Parallel()
	for name, start := range ShardedKinds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t).WithProxy())
		})
	}
}

func (s *Sharded) WithProxy(flags ...string) *Sharded {
	s.T.Helper()
	s.Proxy = s.StartProxy(flags...)
	return s
}

// StartProxy starts one more proxy. Its entries never expire, so that only invalidation can pass a test.
func (s *Sharded) StartProxy(flags ...string) *testkit.Proxy {
	s.T.Helper()
	proxy := testkit.StartProxy(s.T, "", slices.Concat(s.Flags, []string{"--ttl", "0"}, flags)...)
	AwaitNodes(s.T, proxy, len(s.Nodes))
	return proxy
}

// KeyOwnedBy returns a key, or a hash tag, that begins with prefix and belongs to the node at addr.
func KeyOwnedBy(t *testing.T, c *testkit.Client, addr, prefix string) string {
	t.Helper()
	// A ring keeps keys that differ only at their end close together, so the number is not last.
	for i := range 1000 {
		if key := prefix + strconv.Itoa(i) + "key"; c.Do("GET_SHARD", key).Text() == addr {
			return key
		}
	}
	require.FailNow(t, "GET_SHARD never names "+addr)
	return ""
}

// KeyPerNode returns one key for each of the nodes, in their order.
func (s *Sharded) KeyPerNode(prefix string) []string {
	s.T.Helper()
	c := s.Proxy.Dial()
	defer c.Close()
	var keys []string
	for _, node := range s.Nodes {
		keys = append(keys, KeyOwnedBy(s.T, c, node.Addr, prefix))
	}
	return keys
}

// Spread returns a replacer of A, B and C, each after a dollar sign, with a key on each node.
func (s *Sharded) Spread() *strings.Replacer {
	s.T.Helper()
	keys := s.KeyPerNode("k")
	return strings.NewReplacer("$A", keys[0], "$B", keys[1], "$C", keys[2])
}

// RequireLikeOneRedis sends lines, with the keys of spread, to a lone Redis and to the proxy, and
// requires the same bytes: in both protocols, one by one and as a pipeline.
func (s *Sharded) RequireLikeOneRedis(lines ...string) {
	s.T.Helper()
	keys, lone := s.Spread(), testkit.StartRedis(s.T)
	lines = slices.Concat([]string{"FLUSHALL"}, lines)
	for i := range lines {
		lines[i] = keys.Replace(lines[i])
	}
	for _, protocol := range []string{"2", "3"} {
		want, got := lone.Dial(), s.Proxy.Dial()
		want.Do("HELLO", protocol)
		got.Do("HELLO", protocol)
		for _, line := range lines {
			require.Equal(s.T, want.Pipeline(line), got.Pipeline(line), "RESP%s: %s", protocol, line)
		}
		wanted := want.Pipeline(lines...)
		for i, reply := range got.Pipeline(lines...) {
			require.Equal(s.T, wanted[i], reply, "RESP%s, in a pipeline: %s", protocol, lines[i])
		}
	}
}

func (s *Sharded) DialTracking(options ...string) *testkit.Client {
	s.T.Helper()
	c := s.Proxy.Dial()
	c.Do("HELLO", "3")
	c.OK(append([]string{"CLIENT", "TRACKING", "ON"}, options...)...)
	return c
}
