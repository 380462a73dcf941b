package topologies_test

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestUsersAndSettingsChangeOnAllShards(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		admin, user, keys := s.Proxy.Dial(), s.Proxy.Dial(), s.KeyPerNode("k")
		admin.OK("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
		admin.OK("ACL", "SETUSER", "app", "on", ">words", "~*", "+@all")
		user.OK("AUTH", "app", "words")
		for i, key := range keys {
			assert.Equal(t, []string{"maxmemory-policy", "allkeys-lru"}, s.Nodes[i].Do("CONFIG", "GET", "maxmemory-policy").Texts())
			user.OK("SET", key, "v")
			scene.AwaitCachedGet(t, user, key, testkit.Bulk("v"))
		}
		admin.OK("ACL", "SETUSER", "app", "-get")
		for _, key := range keys {
			assert.Contains(t, user.Do("GET", key), "-NOPERM")
			assert.Contains(t, user.Pipeline("MULTI", "SET "+key+" lost", "GET "+key, "EXEC")[3], "-EXECABORT")
			assert.Equal(t, testkit.Bulk("v"), admin.Do("GET", key))
		}
	})
}

func TestWaitCountsTheReplicasOfTheShardThatHasFewest(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedRing(t).WithProxy()
	c, keys := s.Proxy.Dial(), s.KeyPerNode("k")
	var replicas []*testkit.Redis
	for _, node := range s.Nodes {
		replicas = append(replicas, testkit.StartReplica(t, node))
	}
	c.OK("MSET", keys[0], "v", keys[1], "v", keys[2], "v")
	require.Equal(t, testkit.Int(1), c.Do("WAIT", "1", "0"))
	for i, replica := range replicas {
		assert.Equal(t, testkit.Bulk("v"), replica.Do("GET", keys[i]))
	}
	replicas[1].Freeze()
	for _, writer := range []*testkit.Client{c, s.Proxy.Dial()} {
		writer.OK("SET", keys[1], "unreplicated")
		assert.Equal(t, testkit.Int(0), writer.Do("WAIT", "1", "50"))
	}
}

func TestHTTPReadsFindTheirShard(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		proxy := s.StartProxy("--http-port", strconv.Itoa(testkit.FreePort(t)))
		for i, key := range s.KeyPerNode("k") {
			require.Equal(t, testkit.OK, s.Nodes[i].Do("SET", key, key))
			if s.Cluster != nil {
				s.Cluster.BeginMove(key, s.Nodes[(i+1)%3]).Migrate(key)
			}
			assert.Equal(t, key, proxy.HTTP().Get("/cache/"+key).Body)
		}
	})
}

func TestEveryTopologyWorksOverTLS(t *testing.T) {
	t.Parallel()
	ca := testkit.NewCA(t)
	cert := ca.Issue("127.0.0.1")
	secure := func(port int) []string {
		return []string{
			"--tls-port", strconv.Itoa(port), "--tls-replication", "yes",
			"--tls-cert-file", cert.File, "--tls-key-file", cert.KeyFile, "--tls-ca-cert-file", ca.File,
		}
	}
	// Each starts its nodes on the two TLS ports, and returns the proxy's flags and the number of primaries.
	for name, start := range map[string]func(t *testing.T, ports [2]int) ([]string, int){
		"ring": func(t *testing.T, ports [2]int) ([]string, int) {
			flags := []string{"--redis", "rediss://"}
			for _, port := range ports {
				testkit.StartRedis(t, secure(port)...)
				flags = append(flags, "--shard", testkit.Loopback(port))
			}
			return flags, 2
		},
		"sentinel": func(t *testing.T, ports [2]int) ([]string, int) {
			testkit.StartRedis(t, secure(ports[0])...)
			var config []string
			for setting := range slices.Chunk(secure(ports[1]), 2) {
				config = append(config, strings.TrimPrefix(setting[0], "--")+" "+strconv.Quote(setting[1]))
			}
			testkit.StartSentinel(t, &testkit.Redis{Port: ports[0]}, config...)
			return []string{"--redis", "rediss://", "--sentinel", testkit.Loopback(ports[1]), "--sentinel-master", testkit.Master}, 1
		},
		"cluster": func(t *testing.T, ports [2]int) ([]string, int) {
			var nodes []*testkit.Redis
			for i, port := range ports {
				nodes = append(nodes, testkit.StartRedis(t, append(secure(port), "--cluster-enabled", "yes", "--tls-cluster", "yes")...))
				nodes[i].AddSlots(i, len(ports))
			}
			nodes[0].Dial().OK("CLUSTER", "MEET", "127.0.0.1", strconv.Itoa(ports[1]))
			for _, node := range nodes {
				node.WaitForLog("Cluster state changed: ok")
			}
			return []string{"--redis", "rediss://" + testkit.Loopback(ports[0])}, 2
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ports := [2]int{testkit.FreePort(t), testkit.FreePort(t)}
			flags, primaries := start(t, ports)
			proxy := testkit.StartProxy(t, "",
				append(flags, "--redis-tls-ca", ca.File, "--redis-tls-cert", cert.File, "--redis-tls-key", cert.KeyFile)...)
			scene.AwaitNodes(t, proxy, primaries)
			c := proxy.Dial()
			for _, port := range ports[:primaries] {
				key := scene.KeyOwnedBy(t, c, testkit.Loopback(port), "k")
				c.OK("SET", key, "v")
				scene.AwaitCachedGet(t, c, key, testkit.Bulk("v"))
			}
		})
	}
}
