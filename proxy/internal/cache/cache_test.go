package cache

import (
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/glob"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

type fixture struct {
	*Cache
	t      testing.TB
	source *Source
}

func newFixture(t testing.TB) *fixture {
	c, err := New(settings.Only(settings.Changeable{Size: 1 << 20, MaxMemory: 1 << 30, Consistency: settings.Expiry}))
	require.NoError(t, err)
	return &fixture{Cache: c, t: t, source: NewSource(Trusted(nil), nil)}
}

func query(key, tail string) *Query {
	return &Query{Key: []byte(key), Tail: []byte(tail), Variant: NewVariant(1, 1)}
}

// later returns a time after every earlier reading of the clock.
func later() clock.Time {
	for before := clock.Now(); ; {
		if now := clock.Now(); now > before {
			return now
		}
	}
}

func (f *fixture) choose([]byte, bool) *Source { return f.source }

func (f *fixture) begin(q *Query) *Fill {
	fill, skip := f.Begin(q, f.choose, new(Trip), later(), JoinAny)
	require.NotEqual(f.t, stats.InFlight, skip)
	return fill
}

func (f *fixture) finish(fill *Fill, reply string) {
	f.Finish(fill, []byte(reply), time.Hour, clock.Now())
}

func (f *fixture) fill(q *Query, reply string) { f.finish(f.begin(q), reply) }

func (f *fixture) reply(q *Query) string {
	hit, _ := f.Lookup(q, clock.Now())
	return hit.Reply()
}

func TestAnOutdatedFillIsNeitherStoredNorJoined(t *testing.T) {
	for name, outdate := range map[string]func(*fixture){
		"invalidated":  func(f *fixture) { f.Invalidate([]byte("k")) },
		"written":      func(f *fixture) { f.EndWrites([]Write{f.Hold([]byte("k"))}) },
		"flushed":      func(f *fixture) { f.Flush() },
		"link flushed": func(f *fixture) { f.Drop(f.source.parent) },
		"lane lost":    func(f *fixture) { f.Lose(f.source); f.source = Trusted(nil) },
	} {
		t.Run(name, func(t *testing.T) {
			f, q := newFixture(t), query("k", "")
			old := f.begin(q)
			outdate(f)
			fresh := f.begin(q)
			f.finish(old, "old")
			require.Empty(t, f.reply(q))
			f.finish(fresh, "new")
			require.Equal(t, "new", f.reply(q))
			outdate(f)
			require.Empty(t, f.reply(q))
		})
	}
}

func TestAHeldKeyIsNotFilled(t *testing.T) {
	f, q := newFixture(t), query("k", "")
	first, second := f.Hold(q.Key), f.Hold(q.Key)
	f.EndWrites([]Write{first})
	require.Nil(t, f.begin(q))
	f.EndWrites([]Write{second})
	require.NotNil(t, f.begin(q))
}

func TestAHoldWaitsForEveryPinAndAdmitsNoNewOne(t *testing.T) {
	f, q := newFixture(t), query("k", "")
	f.fill(q, "v")
	first, _ := f.Pin(q.Key)
	second, ok := f.Pin(q.Key)
	require.True(t, ok)

	synctest.Test(t, func(t *testing.T) {
		held := make(chan Write, 1)
		go func() { held <- f.Hold(q.Key) }()
		synctest.Wait()
		require.Empty(t, f.reply(q))
		_, ok = f.Pin(q.Key)
		require.False(t, ok, "pins that keep coming would starve the write")
		f.Unpin(first)
		synctest.Wait()
		require.Empty(t, held, "the hold did not wait for the second pin")
		f.Unpin(second)
		f.EndWrites([]Write{<-held})
		_, ok = f.Pin(q.Key)
		require.True(t, ok)
	})
}

func TestASuspensionHidesEntriesWithoutDroppingThem(t *testing.T) {
	f, q := newFixture(t), query("k", "")
	f.fill(q, "v")
	f.Suspend()
	require.Empty(t, f.reply(q))
	require.Nil(t, f.begin(query("other", "")))
	f.Resume()
	require.Equal(t, "v", f.reply(q))
}

func TestAJoinedFillServesOnlyAReadThatItIsNewEnoughFor(t *testing.T) {
	f, q := newFixture(t), query("k", "")
	before := clock.Now()
	fill := f.begin(q)
	same, skip := f.Begin(q, f.choose, new(Trip), later(), JoinAny)
	require.Equal(t, stats.InFlight, skip)
	f.finish(fill, "v")

	reply, ok := f.Await(same, clock.Now(), before)
	require.True(t, ok)
	require.Equal(t, "v", reply)
	_, ok = f.Await(same, clock.Now(), later())
	require.False(t, ok, "a strict read that began after the fill")
	_, ok = f.Await(same, clock.Now()+time.Hour, before)
	require.False(t, ok, "a read that began after the key expired")
}

func TestTheRepliesOfOneKeyCountAsOneAndGoTogether(t *testing.T) {
	f := newFixture(t)
	other := query("k", "a")
	other.Variant = NewVariant(2, 1)
	queries := []*Query{query("k", "a"), query("k", "b"), other}
	for _, round := range []string{"first", "second"} {
		for i, q := range queries {
			f.fill(q, strings.Repeat(round, 100*(i+1)))
		}
		for i, q := range queries {
			require.Equal(t, strings.Repeat(round, 100*(i+1)), f.reply(q))
		}
	}
	var s stats.Snapshot
	f.Report(&s)
	require.Equal(t, 1, s.Entries)
	require.InDelta(t, 3600+500, s.Bytes, 500)

	f.Invalidate([]byte("k"))
	for _, q := range queries {
		require.Empty(t, f.reply(q))
	}
}

func TestGlobsMatchWhatKeysMatches(t *testing.T) {
	redis := testkit.StartRedis(t)
	random := rand.New(rand.NewPCG(4, 4))
	text := func(alphabet string, n int) string {
		b := make([]byte, 1+random.IntN(n))
		for i := range b {
			b[i] = alphabet[random.IntN(len(alphabet))]
		}
		return string(b)
	}
	client, keys := redis.Dial(), map[string]bool{}
	for range 150 {
		key := text(`abc/-]*\^`, 3)
		keys[key] = true
		client.OK("SET", key, "")
	}
	matches := 0
	for range 2000 {
		pattern := text(`abc**?[[]]^-\`, 6)
		var ours []string
		for key := range keys {
			if glob.Match(pattern, []byte(key)) {
				ours = append(ours, key)
			}
		}
		matches += len(ours)
		assert.ElementsMatch(t, client.Do("KEYS", pattern).Texts(), ours, pattern)
	}
	require.Greater(t, matches, 1000)
}

func (f *fixture) fillKeys(n int) []*Query {
	queries, value := make([]*Query, n), strings.Repeat("v", 108)
	for i := range queries {
		queries[i] = query("key:"+strconv.Itoa(1e11+i), "")
		f.fill(queries[i], value)
	}
	return queries
}

// With -cpu 1,2 this shows that hits scale: the time per hit should halve.
func BenchmarkHit(b *testing.B) {
	for name, n := range map[string]int{"one hot key": 1, "10,000 keys": 10_000} {
		b.Run(name, func(b *testing.B) {
			f := newFixture(b)
			queries, now := f.fillKeys(10_000)[:n], clock.Now()
			b.ReportAllocs()
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					if _, ok := f.Lookup(queries[rand.IntN(n)], now); !ok {
						b.Error("a miss")
					}
				}
			})
		})
	}
}

// The two figures should be close, or --max-memory does not mean what it says.
func BenchmarkBytesPerKey(b *testing.B) {
	const n = 200_000
	live := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	for b.Loop() {
		f := newFixture(b)
		before := live()
		f.fillKeys(n)
		b.ReportMetric((live()-before)/n, "heap-B/key")
		b.ReportMetric(float64(f.items.Bytes())/n, "counted-B/key")
	}
}

func TestAMissThatIsNotStoredAndAHitAllocateNothing(t *testing.T) {
	c, err := New(settings.Only(settings.Changeable{Size: 2000, MaxMemory: 1 << 30, Exclude: []string{"cold:*"}}))
	require.NoError(t, err)
	f := &fixture{Cache: c, t: t, source: Trusted(nil)}
	hot, excluded, refused := query("hot", ""), query("cold:1", ""), query("refused", "")
	f.fill(hot, "v")
	var trip Trip
	noSource := func([]byte, bool) *Source { return nil }
	assert.Zero(t, testing.AllocsPerRun(1000, func() {
		f.reply(hot)
		f.Begin(excluded, noSource, &trip, clock.Now(), JoinAny)
		f.Begin(refused, noSource, &trip, clock.Now(), JoinAny)
	}))
}
