package stats

import (
	"container/list"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// sampler takes samples as a session does.
type sampler struct {
	*Traffic
	in, weight int
}

func newSampler() *sampler { return &sampler{Traffic: new(Traffic), in: 1, weight: 1} }

// take returns the weight of a command, or 0 if it is not sampled.
func (s *sampler) take(key []byte) int {
	s.in--
	if s.in > 0 {
		return 0
	}
	weight := s.weight
	s.in, s.weight = s.Next()
	s.Name([][]byte{key}, weight)
	return weight
}

func TestLightTrafficIsCountedInFull(t *testing.T) {
	s := newSampler()
	for _, key := range []string{"a", "b", "a", "a"} {
		require.Equal(t, 1, s.take([]byte(key)))
	}
	require.Equal(t, []HotKey{{Key: "a", Uses: 3}, {Key: "b", Uses: 1}}, s.HotKeys())
}

func TestAHotKeyIsFoundAmongMillionsInBoundedMemory(t *testing.T) {
	s, samples := newSampler(), 0
	const reads = 4_000_000
	for i := range int64(reads) {
		key := []byte("hot")
		if i%4 != 0 {
			key = strconv.AppendInt(nil, i, 10)
		}
		samples += min(1, s.take(key))
	}
	require.Less(t, samples, reads/100)
	require.Len(t, s.hotKeys.index, MaxHotKeys)
	require.Equal(t, "hot", s.HotKeys()[0].Key)
	require.InEpsilon(t, reads/4, s.HotKeys()[0].Uses, 0.4)

	for range 4 {
		s.Tick()
	}
	_, weight := s.Next()
	assert.Equal(t, 1, weight, "once the traffic has stopped, all is counted again")
}

func patternsOf(keys ...string) (names []string) {
	var traffic Traffic
	for _, key := range keys {
		traffic.Count(&Sample{Command: "get", Key: []byte(key), Weight: 1})
	}
	rows, _ := traffic.Report()
	for _, row := range rows {
		names = append(names, row.Name)
	}
	return names
}

func TestIDsAreFoldedIntoAGlob(t *testing.T) {
	for key, want := range map[string]string{
		"user:42:profile": "user:*:profile",
		"session:3f2b8c1e-aaaa-4b1d-9a55-0c2f6d1e8b77": "session:*",
		"{cart:7}:items":            "{cart:*}:items",
		"views/posts/17-2024/title": "views/posts/*/title",
		"user_42_name":              "user_*_name",
		"item42":                    "item*",
		"blob:abcd1234":             "blob:*",
		"mail:ann@example.com":      "mail:*",
		":1:django.cache.9":         ":*:django.cache.*",
		"raw:\xff\x00":              "raw:*",
		"odd[x]*":                   `odd\[x\]\*`,
		"q:it's here":               "q:*",
		"config":                    "config",
		strings.Repeat("a:", 500):   strings.Repeat("a:", maxDepth) + "*",
	} {
		assert.Equal(t, []string{want}, patternsOf(key), key)
	}
}

func word(random *rand.Rand) string {
	letters := make([]byte, 6)
	for i := range letters {
		letters[i] = byte('g' + random.IntN(20))
	}
	return string(letters)
}

func TestNamesAreFoldedOnceThereAreMany(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	keys := []string{"app:config"}
	for range 200 {
		keys = append(keys, "user:"+word(random)+":profile", "user:"+word(random)+":profile", "user:"+word(random))
	}
	assert.Equal(t, []string{"user:*:profile", "user:*", "app:config"}, patternsOf(keys...))
}

func TestPatternsTakeBoundedMemoryAndLoseNoCount(t *testing.T) {
	random, words := rand.New(rand.NewPCG(2, 2)), make([]string, 20)
	for i := range words {
		words[i] = word(random)
	}
	var traffic Traffic
	const reads = 50_000
	for range reads {
		var key []byte
		for range 1 + random.IntN(14) {
			key = append(append(key, words[random.IntN(len(words))]...), separators[random.IntN(len(separators))])
		}
		traffic.Count(&Sample{Command: "get", Key: key, Weight: 1})
	}
	rows, _ := traffic.Report()
	counted := int64(0)
	for _, row := range rows {
		counted += row.Reads
	}
	assert.EqualValues(t, reads, counted)
	assert.LessOrEqual(t, traffic.patterns.nodes, 2*maxPatternNodes)

	for range 20 * reportTicks {
		traffic.Tick()
	}
	assert.Zero(t, traffic.patterns.nodes, "old patterns make room for new ones")
}

// exactLRU is the truth that the size curve estimates.
type exactLRU struct {
	size  int
	order list.List
	items map[int]*list.Element
	hits  int
}

func (c *exactLRU) remove(key int) (found bool) {
	item := c.items[key]
	if item != nil {
		c.order.Remove(item)
		delete(c.items, key)
	}
	return item != nil
}

func (c *exactLRU) read(key int) (hit bool) {
	if item := c.items[key]; item != nil {
		c.order.MoveToFront(item)
		c.hits++
		return true
	}
	c.items[key] = c.order.PushFront(key)
	if len(c.items) > c.size {
		oldest, _ := c.order.Back().Value.(int)
		c.remove(oldest)
	}
	return false
}

func TestTheSizeCurveIsCloseToThatOfAnExactLRU(t *testing.T) {
	const size, reads = 400, 100_000
	random := rand.New(rand.NewPCG(3, 3))
	flat, steep := rand.NewZipf(random, 1.01, 1, 20_000), rand.NewZipf(random, 1.4, 1, 20_000)
	for name, c := range map[string]struct {
		key    func(i int) int
		writes float64
		fields uint64 // that are read besides the first
	}{
		"uniform":        {key: func(int) int { return random.IntN(2000) }},
		"zipf":           {key: func(int) int { return int(flat.Uint64()) }},
		"one hot key":    {key: func(int) int { return int(steep.Uint64()) }},
		"with writes":    {key: func(int) int { return int(flat.Uint64()) }, writes: 0.2},
		"four fields":    {key: func(int) int { return int(flat.Uint64()) }, fields: 3},
		"a loop":         {key: func(i int) int { return i % 1200 }},
		"a moving crowd": {key: func(i int) int { return i/10 + random.IntN(600) }},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSampler()
			var caches []*exactLRU
			for keys := size / 4; keys <= 8*size; keys *= 2 {
				caches = append(caches, &exactLRU{size: keys, items: map[int]*list.Element{}})
			}
			for i := range reads {
				if i%(reads/20) == 0 {
					s.Tick()
				}
				if random.Float64() < c.writes {
					key := c.key(i)
					s.Changed(strconv.AppendInt(nil, int64(key), 10))
					for _, cache := range caches {
						cache.remove(key)
					}
				}
				readAll(s, caches, c.key(i), 1+c.fields)
			}
			curve := s.SizeCurve(size, Moment{Time: 1, Reads: s.Counters.Reads()})
			require.Len(t, curve, len(caches))
			for i, point := range curve {
				assert.Equal(t, caches[i].size, point.Size)
				assert.InDelta(t, float64(caches[i].hits)/reads, point.HitRatio, 0.05, "size %d", point.Size)
			}
		})
	}
}

func TestMissesLongAfterTheLastReadAreBlamedOnTheSize(t *testing.T) {
	const size, keys = 1000, 50_000
	for rounds, want := range map[int]string{1: "first_read", 4: "evicted"} {
		var traffic Traffic
		for i := range rounds * keys {
			key, now := fmt.Append(nil, "k:", i%keys), Moment{Time: 1, Reads: uint64(i)}
			if traffic.Awaits(key) {
				traffic.Reread("get", key, 0, Found{Full: true}, now)
			}
			traffic.Follow(key, 0, 1, now, size)
			traffic.Count(&Sample{Command: "get", Key: key, Weight: 1, Stored: true, Expires: 1 << 62})
		}
		rows, _ := traffic.Report()
		assert.Equal(t, want, rows[0].Reason, "%d rounds", rounds)
	}
}

// readAll reads the fields of a key from caches of all sizes, of which the third stands for the proxy's.
func readAll(s *sampler, caches []*exactLRU, key int, fields uint64) {
	const never = 1 << 62
	found := Found{Full: true, Room: caches[2].size}
	for i, cache := range caches {
		if cache.read(key) && i == 2 {
			found.Reply = true
		}
	}
	for field := range fields {
		s.Counters.Take(0, &Tally{Reads: 1, Forwarded: 1})
		name, now := strconv.AppendInt(nil, int64(key), 10), Moment{Time: 1, Reads: s.Counters.Reads()}
		if s.Awaits(name) {
			s.Reread("get", name, field, found, now)
		}
		if weight := s.take(name); weight > 0 {
			s.Follow(name, field, weight, now, caches[2].size)
			s.Count(&Sample{Command: "get", Key: name, Weight: weight, Hit: found.Reply, Stored: true, Expires: never})
		}
		found.OtherReplies = !found.Reply
	}
}

func TestTheSlowLogKeepsTheLatestAndShortensThem(t *testing.T) {
	var log SlowLog
	args := [][]byte{[]byte("RPUSH"), []byte(strings.Repeat("k", 130))}
	for i := range 40 {
		args = append(args, fmt.Append(nil, i))
	}
	for range maxSlowEntries + 2 {
		log.Add(SlowEntry{}, args, args[1:2])
	}
	entries := log.Entries()
	require.Len(t, entries, maxSlowEntries)
	newest := entries[0]
	assert.EqualValues(t, maxSlowEntries+1, newest.ID)
	require.Len(t, newest.Args, maxSlowArgs)
	assert.Equal(t, strings.Repeat("k", 128)+"... (2 more bytes)", newest.Args[1])
	assert.Equal(t, "... (11 more arguments)", newest.Args[maxSlowArgs-1])
	assert.Equal(t, []string{string(args[1])}, newest.Keys)
	log.Reset()
	assert.Empty(t, log.Entries())
}
