package topologies_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/gomodule/redigo/redis"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/mediator"
	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// eachTopology runs test with a proxy in each topology, and the number of nodes behind it.
func eachTopology(t *testing.T, test func(t *testing.T, proxy *testkit.Proxy, nodes int)) {
	t.Parallel()
	for name, start := range map[string]func(t *testing.T) (*testkit.Proxy, int){
		"single":   func(t *testing.T) (*testkit.Proxy, int) { return testkit.StartProxy(t, testkit.StartRedis(t).Addr), 1 },
		"embedded": func(t *testing.T) (*testkit.Proxy, int) { return testkit.StartProxy(t, "", "--embedded"), 1 },
		"sentinel": func(t *testing.T) (*testkit.Proxy, int) {
			return startSentinelProxy(t, testkit.StartSentinel(t, testkit.StartRedis(t)).Addr), 1
		},
		"cluster": func(t *testing.T) (*testkit.Proxy, int) { return scene.NewShardedCluster(t).StartProxy(), 3 },
		"ring":    func(t *testing.T) (*testkit.Proxy, int) { return scene.NewShardedRing(t).StartProxy(), 3 },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			proxy, nodes := start(t)
			scene.AwaitNodes(t, proxy, nodes)
			test(t, proxy, nodes)
		})
	}
}

func TestGetShardNamesTheNodeThatHoldsAKeyAndTheMediatorGoesThere(t *testing.T) {
	eachTopology(t, func(t *testing.T, proxy *testkit.Proxy, nodes int) {
		c, client := proxy.Dial(), mediator.New(proxy.Addr)
		defer client.Close()
		direct := map[string]*testkit.Client{}
		for i := range 40 {
			key := fmt.Sprintf([]string{"%d:user", "a{%d}b", "ключ %d\r\n\x00"}[i%3], i)
			c.OK("SET", key, "through the proxy")
			owner, err := client.Owner(t.Context(), key)
			require.NoError(t, err)
			require.Equal(t, testkit.Bulk(owner), c.Do("get_shard", key))
			if direct[owner] == nil {
				direct[owner] = testkit.Dial(t, owner)
			}
			require.Equal(t, testkit.Bulk("through the proxy"), direct[owner].Do("GET", key))

			was, err := redis.String(client.Do(t.Context(), "GETSET", key, "direct"))
			require.NoError(t, err)
			assert.Equal(t, "through the proxy", was)
			scene.UntilReply(t, c, testkit.Bulk("direct"), "GET", key)
		}
		assert.Len(t, direct, nodes)
		for _, reply := range c.Pipeline("GET_SHARD", "GET_SHARD a b") {
			assert.Equal(t, "ERR wrong number of arguments for 'get_shard' command", reply.Text())
		}
	})
}

func TestDsetDgetAndDgetallAreTheHashCommands(t *testing.T) {
	eachTopology(t, func(t *testing.T, proxy *testkit.Proxy, _ int) {
		lone := testkit.StartRedis(t)
		for _, protocol := range []string{"2", "3"} {
			c, want := proxy.Dial(), lone.Dial()
			for _, client := range []*testkit.Client{c, want} {
				client.Pipeline("HELLO "+protocol, "FLUSHALL", "SET text v")
			}
			for _, key := range []string{"a", "b", "c"} {
				want.Do("HSET", key, "f", "1", "g", "2")
				assert.Equal(t, []testkit.Reply{want.Do("HGET", "none", "f"), testkit.OK, testkit.OK},
					c.Pipeline("DGET "+key+" f", "DSET "+key+" f 0", "dset "+key+" f 1 g 2"))
				for _, read := range []string{"GET " + key + " f", "GET " + key + " none", "GETALL " + key, "GETALL none", "GET text f", "SET text f v"} {
					assert.Equal(t, want.Pipeline("H"+read), c.Pipeline("D"+read), "RESP%s: D%s", protocol, read)
				}
				assert.Equal(t, []string{"OK", "3", "0"},
					c.Pipeline("MULTI", "DSET "+key+" f 3", "DGET "+key+" f", "HSET "+key+" f 4", "EXEC")[4].Texts())
				testkit.Eventually(t, "DGET is a hit", func() bool {
					before := proxy.Stat("hits")
					require.Equal(t, testkit.Bulk("4"), c.Do("DGET", key, "f"))
					return proxy.Stat("hits") > before
				})
			}
			for _, reply := range c.Pipeline("DSET a f", "DSET a f 1 g", "DGET a", "DGETALL") {
				assert.Contains(t, reply, "-ERR wrong number of arguments")
			}
		}
	})
}

func TestTheMediatorFollowsAClustersRedirects(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CONFIG SET cluster-preferred-endpoint-type ip")
	s := scene.NewShardedCluster(t, "--cluster-preferred-endpoint-type", "unknown-endpoint").WithProxy()
	key, client := s.KeyPerNode("k")[0], mediator.New(s.Proxy.Addr)
	defer client.Close()
	const workers, each = 4, 10
	count := func() {
		var group sync.WaitGroup
		for range workers {
			group.Go(func() {
				for range each {
					_, err := client.Do(t.Context(), "INCR", key)
					assert.NoError(t, err)
				}
			})
		}
		group.Wait()
	}
	count()
	move := s.Cluster.BeginMove(key, s.Nodes[1])
	move.Migrate(key)
	count()
	move.Finish()
	count()
	assert.Equal(t, testkit.Bulk(fmt.Sprint(3*workers*each)), s.Nodes[1].Do("GET", key))
}

func TestTheMediatorLogsInEverywhereAndSaysWhoFailed(t *testing.T) {
	t.Parallel()
	node := testkit.StartRedis(t, "--requirepass", "secret")
	proxy := testkit.StartProxy(t, "redis://:secret@"+node.Addr)
	ctx, stranger, client := t.Context(), mediator.New(proxy.Addr), mediator.New(proxy.Addr, redis.DialPassword("secret"))
	defer stranger.Close()
	_, err := stranger.Do(ctx, "GET", "k")
	require.ErrorContains(t, err, "GET_SHARD on the proxy at "+proxy.Addr+": NOAUTH")

	_, err = client.Do(ctx, "SET", "k", "v")
	require.NoError(t, err)
	_, err = client.Do(ctx, "LPUSH", "k", "x")
	require.ErrorContains(t, err, "LPUSH on "+node.Addr+": WRONGTYPE")
	require.ErrorAs(t, err, new(redis.Error))

	require.NoError(t, client.Close())
	_, err = client.Do(ctx, "GET", "k")
	require.ErrorContains(t, err, "closed")
}

func TestTheMediatorsExampleRuns(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedRing(t).WithProxy()
	output := scene.RunClient(t, "", "go", "run", "../../proxy/mediator/example", "-proxy", s.Proxy.Addr)
	owner := s.Proxy.Dial().Do("GET_SHARD", "mediator-example:ada").Text()
	assert.Contains(t, output, `mediator-example:ada is "hello ada" on `+owner)
}
