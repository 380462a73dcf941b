//go:build alltools

package topologies_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestClientsThatKnowNothingOfShardsWorkWithDefaultOptions(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		keys := s.KeyPerNode("k")
		for name, use := range map[string]func(*testing.T, *scene.Sharded, []string){
			"go-redis": useGoRedisOnShards, "rueidis": useRueidisOnShards, "redis-cli": useRedisCLIOnShards,
		} {
			s.Proxy.Dial().OK("FLUSHALL")
			t.Run(name, func(t *testing.T) { use(t, s, keys) })
		}
	})
}

func useGoRedisOnShards(t *testing.T, s *scene.Sharded, keys []string) {
	ctx, client := t.Context(), goredis.NewClient(&goredis.Options{Addr: s.Proxy.Addr})
	defer client.Close()
	require.NoError(t, client.MSet(ctx, keys[0], 1, keys[1], 1, keys[2], 1).Err())
	bump := goredis.NewScript("return redis.call('incr', KEYS[1])")
	for _, key := range keys {
		require.NoError(t, bump.Run(ctx, client, []string{key}).Err())
		require.NoError(t, client.Watch(ctx, func(tx *goredis.Tx) error {
			n, err := tx.Get(ctx, key).Int()
			if err == nil {
				_, err = tx.TxPipelined(ctx, func(p goredis.Pipeliner) error { return p.Set(ctx, key, n*10, 0).Err() })
			}
			return err
		}, key))
	}
	values, err := client.MGet(ctx, keys...).Result()
	require.NoError(t, err)
	assert.Equal(t, "[20 20 20]", fmt.Sprint(values))

	scan := client.Scan(ctx, 0, "", 1).Iterator()
	scanned := slices.Collect(scan.Vals(ctx))
	require.NoError(t, scan.Err())
	assert.ElementsMatch(t, keys, scanned)
}

func useRueidisOnShards(t *testing.T, s *scene.Sharded, keys []string) {
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{s.Proxy.Addr}})
	require.NoError(t, err)
	defer client.Close()
	assert.Equal(t, rueidis.ClientModeStandalone, client.Mode())
	ctx := t.Context()
	for i, key := range keys {
		require.NoError(t, client.Do(ctx, client.B().Set().Key(key).Value("old").Build()).Error())
		// It keeps a cache of its own, which depends on each node's invalidations reaching it.
		cached := func() string {
			value, err := client.DoCache(ctx, client.B().Get().Key(key).Cache(), time.Hour).ToString()
			require.NoError(t, err)
			return value
		}
		assert.Equal(t, "old", cached())
		require.Equal(t, testkit.OK, s.Nodes[i].Do("SET", key, "new"))
		testkit.Eventually(t, "rueidis sees the write to node "+s.Nodes[i].Addr, func() bool { return cached() == "new" })
	}
	values, err := client.Do(ctx, client.B().Mget().Key(keys...).Build()).AsStrSlice()
	require.NoError(t, err)
	assert.Equal(t, []string{"new", "new", "new"}, values)
}

func useRedisCLIOnShards(t *testing.T, s *scene.Sharded, keys []string) {
	run := func(input string, args ...string) string {
		return scene.RunClient(t, input, "redis-cli", scene.HostAndPort(t, s.Proxy.Addr, args...)...)
	}
	var load string
	for _, key := range keys {
		load += testkit.Encode("SET", key, "v")
	}
	assert.Contains(t, run(load, "--pipe"), "errors: 0, replies: 3")
	assert.Equal(t, "v\nv\nv\n", run("", append([]string{"-3", "MGET"}, keys...)...))
	assert.ElementsMatch(t, keys, strings.Fields(run("", "--scan")))
	assert.Contains(t, run("", "--bigkeys"), "Sampled 3 keys")
}
