package freshness_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestRepeatedReadsReachRedisOnce(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("SET", "k", "v")
		for range 10 {
			assert.Equal(t, testkit.Bulk("v"), s.Proxy.Dial().Do("GET", "k"))
		}
		for range 10 {
			assert.Equal(t, testkit.Nil, s.Client.Do("get", "absent"))
		}
		misses := 2
		if !s.CachesAbsentKeys() {
			misses = 11
		}
		assert.Equal(t, misses, s.Redis.Calls("get"))
		assert.Equal(t, 20-misses, s.Proxy.Stat("hits"))
		assert.Equal(t, misses, s.Proxy.Stat("misses"))
	})
}

func TestErrorsAreNotCached(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Do("RPUSH", "list", "a")
	want := s.Direct.Do("GET", "list")
	require.True(t, want.IsError())

	for range 3 {
		assert.Equal(t, want, s.Client.Do("GET", "list"))
	}
	assert.Equal(t, 1+3, s.Redis.Calls("get"))
}

func TestSizeZeroTurnsTheCacheOff(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--size", "0")
	for range 3 {
		assert.Equal(t, testkit.Nil, s.Client.Do("GET", "k"))
	}
	assert.Equal(t, 3, s.Redis.Calls("get"))
	assert.Zero(t, s.Redis.Calls("client|tracking"))
}

func TestTheCacheFillsToItsSizeAndNoFurther(t *testing.T) {
	t.Parallel()
	for _, size := range []int{1, 1024, 3001} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, "--size", strconv.Itoa(size))
			s.Client.Pipeline(scene.GetEach("first", size)...)
			s.Client.Pipeline(scene.GetEach("first", size)...)
			assert.Equal(t, size, s.Proxy.Stat("hits"), "a key was evicted before the cache was full")

			s.Client.Pipeline(scene.GetEach("second", size)...)
			assert.Equal(t, size, s.Proxy.Stat("entries"))
		})
	}
}

func TestASmallCacheEvictsExactlyTheLeastRecentlyUsed(t *testing.T) {
	t.Parallel()
	for _, size := range []int{3, 1024} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, "--size", strconv.Itoa(size))
			s.Direct.Do("EVAL", "for i = 0, ARGV[1] do redis.call('SET', i, i) end", "0", strconv.Itoa(2*size))
			rng := rand.New(rand.NewPCG(1, 1))
			var oldestFirst []int
			misses := 0
			for step := range size + 1000 {
				key := step
				if step >= size {
					key = rng.IntN(2 * size)
				}
				if i := slices.Index(oldestFirst, key); i >= 0 {
					oldestFirst = slices.Delete(oldestFirst, i, i+1)
				} else {
					misses++
				}
				oldestFirst = append(oldestFirst[max(0, len(oldestFirst)+1-size):], key)

				s.Client.Do("GET", strconv.Itoa(key))
				if step%50 == 0 {
					require.Equal(t, misses, s.Redis.Calls("get"), "after %d reads", step+1)
				}
			}
			assert.Equal(t, misses, s.Redis.Calls("get"))
		})
	}
}

func TestAnEntryExpiresAfterTheTTLHoweverOftenItIsHit(t *testing.T) {
	t.Parallel()
	const ttl = time.Second
	s := scene.New(t, "--ttl", ttl.String())

	start := time.Now()
	testkit.Eventually(t, "the key is fetched again", func() bool {
		s.Client.Do("GET", "k")
		return s.Redis.Calls("get") > 1
	})
	// The proxy may read a coarse clock.
	assert.Greater(t, time.Since(start), ttl*3/4)
	assert.Positive(t, s.Proxy.Stat("hits"))
}

func TestTTLZeroKeepsEntries(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--ttl", "0")
	s.CacheOld("k")
	assert.Equal(t, 1, s.Redis.Calls("get"))
}

func TestConcurrentMissesOfOneKeyMakeOneRequest(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("SET", "k", "v")
		clients := make([]*testkit.Client, 20)
		for i := range clients {
			clients[i] = s.DialWith("PING")
		}
		gate := s.HoldFill(s.Client, "k")
		for _, c := range clients {
			c.Send("GET", "k")
		}
		assert.True(t, gate.Delays(s.Client))
		gate.Release()

		for _, c := range append(clients, s.Client) {
			assert.Equal(t, testkit.Bulk("v"), c.Read())
		}
		assert.Equal(t, 1, s.Redis.Calls("get"))
	})
}

func TestTheMissesOfAPipelineTravelTogether(t *testing.T) {
	t.Parallel()
	const keys = 20
	s := scene.New(t)
	s.CacheOld("opens the lane")
	var request strings.Builder
	for i := range keys {
		s.Direct.OK("SET", fmt.Sprint("k", i), strconv.Itoa(i))
		request.WriteString(testkit.Encode("GET", fmt.Sprint("k", i)))
	}

	gate := s.Relay.Hold(testkit.FromRedis, testkit.Lanes)
	s.Client.Write(request.String())
	testkit.Eventually(t, "Redis has every miss before any is answered", func() bool {
		return s.Redis.Calls("get") == 1+keys
	})
	gate.Release()
	for i := range keys {
		assert.Equal(t, testkit.Bulk(strconv.Itoa(i)), s.Client.Read())
	}
}

func TestAHitDoesNotWaitForAnotherClientsMiss(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("k")
	s.HoldFill(s.Proxy.Dial(), "slow")
	assert.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
}

func TestTheCacheStaysWithinMaxMemory(t *testing.T) {
	t.Parallel()
	const keys, valueSize, limit = 400, 10_000, 1 << 20
	s := scene.New(t, "--max-memory", "1MiB")
	s.Direct.OK("DEBUG", "POPULATE", strconv.Itoa(keys), "k", strconv.Itoa(valueSize))

	for i := range keys {
		require.Len(t, s.Client.Do("GET", fmt.Sprint("k:", i)).Text(), valueSize)
	}
	assert.LessOrEqual(t, s.Proxy.Stat("bytes"), limit)
	assert.LessOrEqual(t, s.Proxy.Stat("entries"), limit/valueSize)
	assert.True(t, s.Hits("GET", fmt.Sprint("k:", keys-1)))
	assert.False(t, s.Hits("GET", "k:0"))
}

func TestAReplyTooLargeToCachePassesThroughAndEvictsNothing(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--max-memory", "1MiB")
	s.CacheOld("small")
	large := strings.Repeat("x", 2<<20)
	s.Direct.OK("SET", "large", large)

	for range 2 {
		reply, hit := s.Read(s.Client, "GET", "large")
		assert.Len(t, reply.Text(), len(large))
		assert.False(t, hit)
	}
	assert.True(t, s.Hits("GET", "small"))
}

func TestAllRepliesOfAKeyCountAsOneKeyAndGoTogether(t *testing.T) {
	t.Parallel()
	const valueSize = 1000
	s := scene.New(t, "--size", "1")
	s.Direct.Do("HSET", "h", "f", strings.Repeat("x", valueSize))
	reads := [][]string{{"HGET", "h", "f"}, {"HGETALL", "h"}, {"HVALS", "h"}}
	for _, read := range reads {
		s.Client.Do(read...)
	}
	for _, read := range reads {
		assert.True(t, s.Hits(read...), read)
	}
	assert.Equal(t, 1, s.Proxy.Stat("entries"))
	assert.GreaterOrEqual(t, s.Proxy.Stat("bytes"), len(reads)*valueSize)

	s.Client.Do("GET", "another")
	for _, read := range reads {
		assert.False(t, s.Hits(read...), read)
	}
}

func TestTheRepliesOfOneKeyStayWithinMaxMemory(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--max-memory", "1MiB")
	s.Direct.OK("SET", "k", strings.Repeat("x", 10_000))
	for i := range 300 {
		require.Len(t, s.Client.Do("GETRANGE", "k", strconv.Itoa(i), "-1").Text(), 10_000-i)
	}
	assert.LessOrEqual(t, s.Proxy.Stat("bytes"), 1<<20)
}

func TestReadsWhoseArgumentsRunTogetherKeepTheirOwnReplies(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Do("HSET", "h", "a", "1", "b", "2", "ab", "3", "a b", "4", "a\x00b", "5", "", "6", "A", "7")
	for _, fields := range [][]string{{"a", "b"}, {"ab"}, {"a b"}, {"a\x00b"}, {"ab", ""}, {"", "ab"}, {"A", "b"}} {
		read := append([]string{"HMGET", "h"}, fields...)
		assert.Equal(t, s.Direct.Do(read...), s.Warm(s.Client, read...), "%q", fields)
	}
}

func TestReadsThatDependOnTimeOrChanceAreNotCached(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("SET k v EX 1000", "SADD set a b", "HSET hash a 1", "ZADD zset 1 a", "XGROUP CREATE x g 0 MKSTREAM")
	for _, read := range []string{
		"OBJECT IDLETIME k", "TOUCH k", "SRANDMEMBER set", "HRANDFIELD hash", "ZRANDMEMBER zset",
		"RANDOMKEY", "TIME", "DBSIZE", "XPENDING x g - + 10", "XINFO CONSUMERS x g", "SORT_RO set BY w* GET k*",
	} {
		if testkit.ClusterRefuses(read) || testkit.Lacks(t, read) {
			continue
		}
		for range 3 {
			require.False(t, s.Client.Do(strings.Fields(read)...).IsError(), read)
		}
		require.Zero(t, s.Proxy.Stat("hits"), read)
	}
}

func TestMGETSharesItsEntriesWithGET(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("MSET a 1 {a}b 2 {a}c 3", "RPUSH {a}list x")

	s.Warm(s.Client, "MGET", "a", "{a}b", "{a}absent")
	assert.True(t, s.Hits("GET", "a"))
	assert.True(t, s.Hits("GET", "{a}absent"))
	s.Client.Do("GET", "{a}c")
	reply, hit := s.Read(s.Client, "MGET", "{a}c", "{a}b", "{a}c")
	assert.Equal(t, []string{"3", "2", "3"}, reply.Texts())
	assert.True(t, hit)

	// MGET shows a key of another type as absent, where GET gives an error.
	for range 2 {
		assert.Equal(t, s.Direct.Do("MGET", "{a}list", "a"), s.Client.Do("MGET", "{a}list", "a"))
		assert.Equal(t, s.Direct.Do("GET", "{a}list"), s.Client.Do("GET", "{a}list"))
	}
}

func TestIncludeAndExcludeChooseTheKeysThatRedisWouldMatch(t *testing.T) {
	t.Parallel()
	includes := []string{"user:*", "h?llo", "n[0-4]", "x[^ab]", `star\*`}
	excludes := []string{"*:secret", "n3"}
	var flags []string
	for _, pattern := range includes {
		flags = append(flags, "--cache-include", pattern)
	}
	for _, pattern := range excludes {
		flags = append(flags, "--cache-exclude", pattern)
	}
	s := scene.New(t, flags...)
	matches := func(patterns []string, key string) bool {
		return slices.ContainsFunc(patterns, func(pattern string) bool {
			return slices.Contains(s.Direct.Do("KEYS", pattern).Texts(), key)
		})
	}

	for _, key := range strings.Fields("user: user:1 user:a/b User:1 user:1:secret hello hllo n0 n3 n5 xa xc star* stars") {
		s.Direct.OK("SET", key, "v")
		assert.Equal(t, testkit.Bulk("v"), s.Client.Do("GET", key))
		assert.Equal(t, matches(includes, key) && !matches(excludes, key), s.Hits("GET", key), key)
	}
	s.Client.Do("MGET", "user:1", "user:1:secret")
	assert.False(t, s.Hits("MGET", "user:1", "user:1:secret"))
}
