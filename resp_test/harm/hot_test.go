package harm_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const crowdSize = 20

// crowd is clients that each send a pipeline, and the next as soon as that is answered.
type crowd struct {
	t        *testing.T
	clients  []*testkit.Client
	lines    []func() string
	pipeline int
}

func newCrowd(t *testing.T, proxy *testkit.Proxy, pipeline int, lines func(*rand.Rand) func() string) *crowd {
	c := &crowd{t: t, pipeline: pipeline}
	for i := range uint64(crowdSize) {
		c.clients, c.lines = append(c.clients, proxy.Dial()), append(c.lines, lines(rand.New(rand.NewPCG(i, 0))))
	}
	return c
}

// send returns when about so many commands are answered.
func (c *crowd) send(commands int) {
	var running sync.WaitGroup
	for i, client := range c.clients {
		running.Go(func() {
			for range commands / crowdSize / c.pipeline {
				var lines strings.Builder
				for range c.pipeline {
					lines.WriteString(c.lines[i]() + "\r\n")
				}
				err := client.TryWrite(lines.String())
				for n := 0; n < c.pipeline && err == nil; n++ {
					_, err = client.TryRead()
				}
				if !assert.NoError(c.t, err) {
					return
				}
			}
		})
	}
	running.Wait()
}

// hitRatio returns the hits per read of so many commands, after as many to warm up.
func (c *crowd) hitRatio(proxy *testkit.Proxy, commands int) float64 {
	c.send(commands)
	hits, misses := proxy.Stat("hits"), proxy.Stat("misses")
	c.send(commands)
	hits, misses = proxy.Stat("hits")-hits, proxy.Stat("misses")-misses
	ratio := float64(hits) / float64(hits+misses)
	c.t.Logf("%.3f hits per read", ratio)
	return ratio
}

func startForRefills(t *testing.T) (*testkit.Redis, *testkit.Proxy) {
	if testkit.Before7() {
		t.Skip("Redis 6 gets no refills")
	}
	redis := testkit.StartRedis(t)
	return redis, testkit.StartProxy(t, redis.Addr)
}

func TestSkewedKeysHitThoughManyClientsWriteThem(t *testing.T) {
	for _, mix := range []struct {
		skew, writes float64
		pipeline     int
		hits         float64
	}{{2.1, 0.02, 1, 0.97}, {1.97, 0.10, 1, 0.90}, {2.1, 0.02, 16, 0.85}} {
		t.Run(fmt.Sprint(mix), func(t *testing.T) {
			_, proxy := startForRefills(t)
			c := newCrowd(t, proxy, mix.pipeline, func(random *rand.Rand) func() string {
				keys := rand.NewZipf(random, mix.skew, 1, 100_000)
				return func() string {
					if random.Float64() < mix.writes {
						return fmt.Sprint("INCR key:", keys.Uint64())
					}
					return fmt.Sprint("GET key:", keys.Uint64())
				}
			})
			assert.GreaterOrEqual(t, c.hitRatio(proxy, 8000), mix.hits)
		})
	}
}

func TestTheFieldsOfAWrittenHashHitAndSpareRedisCommands(t *testing.T) {
	const fields, commands = 50, 8000
	redis, proxy := startForRefills(t)
	direct := redis.Dial()
	for field := range fields {
		direct.Do("HSET", "h", strconv.Itoa(field), "0")
	}
	c := newCrowd(t, proxy, 1, func(random *rand.Rand) func() string {
		return func() string {
			if random.IntN(11) == 0 {
				return fmt.Sprint("HINCRBY h ", random.IntN(fields), " 1")
			}
			return fmt.Sprint("HGET h ", random.IntN(fields))
		}
	})
	assert.GreaterOrEqual(t, c.hitRatio(proxy, commands), 0.9)
	assert.Less(t, redis.Info("stats").Int(t, "total_commands_processed"), 2*commands*7/10)
}

func TestTheFillOfASmallReadOfALargeHashIsSmall(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		const script = "for i = 1, 20000 do redis.call('HSET', KEYS[1], 'field' .. i, i) end"
		require.False(t, s.Direct.Do("EVAL", script, "1", "h").IsError())
		sent := s.Redis.Info("stats").Int(t, "total_net_output_bytes")
		for _, read := range []string{"HLEN h", "HEXISTS h field1", "HSTRLEN h field1", "EXISTS h", "TYPE h"} {
			for range 3 {
				require.False(t, s.Client.Pipeline(read)[0].IsError(), read)
			}
		}
		assert.Less(t, s.Redis.Info("stats").Int(t, "total_net_output_bytes")-sent, 150_000, "the names alone take 300 KB")
		assert.Positive(t, s.Proxy.Stat("hits"))
	})
}
