package topologies_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/differential"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestRandomPipelinesGetTheSameBytesFromShardsAsFromOneRedis(t *testing.T) {
	t.Parallel()
	setups := []struct{ kind, consistency string }{{"cluster", "tracked"}, {"cluster", "strict"}, {"ring", "tracked"}, {"ring", "ttl"}}
	for i, setup := range setups {
		t.Run(setup.kind+" "+setup.consistency, func(t *testing.T) {
			t.Parallel()
			deadline := time.Now().Add(testkit.Soak(t, 0) / time.Duration(len(setups)))
			for seed := i; seed == i || time.Now().Before(deadline); seed += len(setups) {
				t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
					// Redis ends a blocking command on its next tick.
					s := scene.ShardedKinds[setup.kind](t, "--hz", "500").WithProxy("--consistency", setup.consistency)
					compareShardsWithRedis(t, s, uint64(seed))
				})
			}
		})
	}
}

func compareShardsWithRedis(t *testing.T, s *scene.Sharded, seed uint64) {
	t.Helper()
	const rounds = 150
	// The grammar's own hash tags would all fall to one shard of a ring.
	tags := s.KeyPerNode("t")
	choices := "{" + strings.Join(tags, "} {") + "}"
	tagsFile := scene.FileHolding(t, "$TAG = "+choices+"\n$tag = "+choices+"\n")
	reference, grammar := testkit.StartRedis(t, "--hz", "500"), differential.Load(t, seed, scene.CommandGrammar, tagsFile)
	for i, tag := range tags {
		differential.Run(t, grammar, differential.Options{
			Reference: reference.Addr, Subject: s.Proxy.Addr, Rounds: rounds,
			Pipelines: "sharded", Rereads: "cached", Interleaved: "interleaved",
		})
		if s.Cluster != nil {
			s.Cluster.BeginMove(tag, s.Nodes[(i+1)%len(s.Nodes)]).Finish()
		}
	}
	assert.Greater(t, s.Proxy.Stat("hits"), rounds/10)

	c, keys := s.Proxy.Dial(), reference.Do("KEYS", "*").Texts()
	assert.ElementsMatch(t, keys, c.Do("KEYS", "*").Texts())
	owners := map[string]bool{}
	for _, key := range keys {
		owner := c.Do("GET_SHARD", key).Text()
		owners[owner] = true
		assert.Equal(t, reference.Do("DEBUG", "DIGEST-VALUE", key), testkit.Dial(t, owner).Do("DEBUG", "DIGEST-VALUE", key), "key %q", key)
	}
	assert.Greater(t, len(owners), 1, "all keys were on one node")
}
