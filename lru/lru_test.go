package lru_test

import (
	"container/list"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/lru"
)

func newCache(t testing.TB, opts lru.Options) *lru.Cache[int] {
	c, err := lru.New[int](opts)
	require.NoError(t, err)
	return c
}

func has(c *lru.Cache[int], key string) bool { return c.Get([]byte(key), c.Now()) != nil }

// exact is the textbook LRU.
type exact struct {
	size  int
	order list.List
	items map[string]*list.Element
}

func (e *exact) get(key string) bool {
	element := e.items[key]
	if element != nil {
		e.order.MoveToFront(element)
	}
	return element != nil
}

func (e *exact) set(key string) {
	if e.get(key) {
		return
	}
	e.items[key] = e.order.PushFront(key)
	if len(e.items) > e.size {
		oldest, _ := e.order.Back().Value.(string)
		e.delete(oldest)
	}
}

func (e *exact) delete(key string) bool {
	element := e.items[key]
	if element != nil {
		e.order.Remove(element)
		delete(e.items, key)
	}
	return element != nil
}

func TestUpTo1024KeysTheOrderIsExactlyLRU(t *testing.T) {
	for _, size := range []int{1, 2, 7, 1024} {
		random := rand.New(rand.NewPCG(1, uint64(size)))
		c, model := newCache(t, lru.Options{Size: size}), &exact{size: size, items: map[string]*list.Element{}}
		for step := range 50_000 {
			switch key := strconv.Itoa(random.IntN(2*size + 1)); random.IntN(8) {
			case 0:
				require.Equal(t, model.delete(key), c.Delete([]byte(key)), "size %d, step %d", size, step)
			case 1, 2, 3:
				model.set(key)
				c.Set(key, step, 1, lru.Never)
			default:
				require.Equal(t, model.get(key), has(c, key), "size %d, step %d", size, step)
			}
		}
		require.Equal(t, len(model.items), c.Len())
	}
}

func TestAboveThatTheHitRatioIsWithinAPointOfExactLRU(t *testing.T) {
	const keys, reads = 100_000, 300_000
	cumulative, sum := make([]float64, keys), 0.0
	for i := range cumulative {
		sum += math.Pow(float64(i+1), -0.99)
		cumulative[i] = sum
	}
	for name, opts := range map[string]lru.Options{
		"by size":  {Size: 10_000},
		"small":    {Size: 1025},
		"by bytes": {Size: 100_000, MaxBytes: 10_000},
	} {
		room := opts.Size
		if opts.MaxBytes > 0 {
			room = int(opts.MaxBytes)
		}
		random := rand.New(rand.NewPCG(2, 2))
		c, model := newCache(t, opts), &exact{size: room, items: map[string]*list.Element{}}
		ours, theirs := 0.0, 0.0
		for range reads {
			rank, _ := slices.BinarySearch(cumulative, random.Float64()*sum)
			key := strconv.Itoa(rank)
			if has(c, key) {
				ours++
			} else {
				c.Set(key, 0, 1, lru.Never)
			}
			if model.get(key) {
				theirs++
			} else {
				model.set(key)
			}
		}
		assert.Greater(t, theirs/reads, 0.4, name)
		assert.InDelta(t, theirs/reads, ours/reads, 0.01, name)
	}
}

func TestNothingIsEvictedBeforeTheCacheIsFull(t *testing.T) {
	const size = 20_000
	evicted := 0
	c := newCache(t, lru.Options{Size: size, OnRemove: func(cause lru.Cause) {
		assert.Equal(t, lru.OverSize, cause)
		evicted++
	}})
	for i := range size + 100 {
		c.Set(strconv.Itoa(i), i, 1, lru.Never)
		require.Equal(t, max(0, i+1-size), evicted)
		require.Equal(t, min(i+1, size), c.Len())
	}
}

func TestTheCostsStayWithinMaxBytes(t *testing.T) {
	c := newCache(t, lru.Options{Size: 100_000, MaxBytes: 5000})
	random := rand.New(rand.NewPCG(3, 3))
	for i := range 20_000 {
		c.Set(strconv.Itoa(random.IntN(500)), i, random.Int64N(300), lru.Never)
		require.LessOrEqual(t, c.Bytes(), int64(5000))
	}
	require.Greater(t, c.Bytes(), int64(4000))

	c.Set("k", 1, 1, lru.Never)
	c.Set("k", 2, 5001, lru.Never)
	require.False(t, has(c, "k"), "the former value must not outlive one that is too large")
	c.Sweep(func(*int) bool { return true })
	require.Zero(t, c.Bytes())
	require.Zero(t, c.Len())
}

func TestAnItemExpiresOnTimeHoweverOftenItIsUsed(t *testing.T) {
	var now time.Duration
	var causes []lru.Cause
	c := newCache(t, lru.Options{
		Size: 10, Clock: func() time.Duration { return now }, OnRemove: func(c lru.Cause) { causes = append(causes, c) },
	})
	c.Set("read", 1, 1, 10)
	c.Set("unread", 1, 1, 10)
	for ; now < 10; now++ {
		require.True(t, has(c, "read"))
	}
	require.False(t, has(c, "read"))
	require.Zero(t, c.Sweep(func(*int) bool { return false }))
	require.Zero(t, c.Len())
	require.Equal(t, []lru.Cause{lru.Expired, lru.Expired}, causes)
}

func TestAnItemKnowsWhetherItIsStillHeld(t *testing.T) {
	c := newCache(t, lru.Options{Size: 1})
	for name, remove := range map[string]func(){
		"deleted":  func() { c.Delete([]byte("k")) },
		"replaced": func() { c.Set("k", 2, 1, lru.Never) },
		"evicted":  func() { c.Set("other", 2, 1, lru.Never) },
	} {
		c.Set("k", 1, 1, lru.Never)
		it := c.Get([]byte("k"), 0)
		require.True(t, it.Held(), name)
		remove()
		require.False(t, it.Held(), name)
		require.Equal(t, 1, it.Value, name)
	}
}

// Each goroutine owns its keys, so it knows what it must find while the others grow the tables.
func TestReadsWithoutALockMissNothingWhileTablesGrow(t *testing.T) {
	const writers, each = 4, 5000
	c := newCache(t, lru.Options{Size: writers * each})
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			key := func(i int) string { return strconv.Itoa(w*each + i) }
			for i := range each {
				c.Set(key(i), i, 1, lru.Never)
				assert.True(t, c.Delete([]byte(key(i/2))))
				assert.False(t, has(c, key(i/2)))
				c.Set(key(i/2), i, 1, lru.Never)
				assert.True(t, has(c, key(i/3)))
			}
		})
	}
	wg.Wait()
	require.Equal(t, writers*each, c.Len())
}

func TestConcurrentWritersNeverExceedTheSize(t *testing.T) {
	c := newCache(t, lru.Options{Size: 2000})
	var wg sync.WaitGroup
	for w := range 4 {
		wg.Go(func() {
			for i := range 10_000 {
				c.Set(strconv.Itoa(4*i+w), i, 1, lru.Never)
				assert.LessOrEqual(t, c.Len(), 2000)
			}
		})
	}
	wg.Wait()
	require.Equal(t, 2000, c.Sweep(func(*int) bool { return true }))
}

func TestBadOptionsAreRefused(t *testing.T) {
	for _, opts := range []lru.Options{{}, {Size: -1}, {Size: 1, MaxBytes: -1}} {
		_, err := lru.New[int](opts)
		require.Error(t, err)
	}
}

func TestPrefetchingChangesNothing(t *testing.T) {
	c := newCache(t, lru.Options{Size: 2})
	c.Set("", 1, 1, lru.Never)
	c.Set("b", 2, 1, lru.Never)
	keys, touched := slices.Repeat([][]byte{{}, []byte("absent")}, 50), 0
	c.PrefetchSet(keys)
	c.Prefetch(keys, func(v *int) byte { touched++; return byte(*v) })
	require.GreaterOrEqual(t, touched, 50)
	c.Set("c", 3, 1, lru.Never)
	require.False(t, has(c, ""), "a prefetch is no use")
	require.True(t, has(c, "b"))
}

func BenchmarkGet(b *testing.B) {
	const size, pipeline = 200_000, 32
	c, keys := newCache(b, lru.Options{Size: size}), make([][]byte, pipeline)
	for i := range size {
		c.Set(strconv.Itoa(i), i, 1, lru.Never)
	}
	for _, prefetch := range []bool{false, true} {
		b.Run("32 keys, prefetch="+strconv.FormatBool(prefetch), func(b *testing.B) {
			for b.Loop() {
				for i := range keys {
					keys[i] = strconv.AppendInt(keys[i][:0], rand.Int64N(size), 10)
				}
				if prefetch {
					c.Prefetch(keys, nil)
				}
				for _, key := range keys {
					c.Get(key, 0)
				}
			}
		})
	}
}

func TestResizingKeepsTheNewestItemsThatFit(t *testing.T) {
	c := newCache(t, lru.Options{Size: 100})
	fill := func(from, to int) {
		for i := from; i < to; i++ {
			c.Set(strconv.Itoa(i), i, 10, lru.Never)
		}
	}
	fill(0, 100)
	require.True(t, has(c, "0"))
	require.NoError(t, c.Resize(10, 0))
	assert.Equal(t, []bool{true, false, true}, []bool{has(c, "0"), has(c, "90"), has(c, "91")})
	require.NoError(t, c.Resize(5000, 0))
	fill(100, 6000)
	assert.Equal(t, 5000, c.Len())
	require.NoError(t, c.Resize(5000, 70))
	assert.Equal(t, 7, c.Len())
	assert.Error(t, c.Resize(0, 0))
	assert.Equal(t, 1, c.SweepKeys(func(key string, _ *int) bool { return key == "5999" }))
	assert.False(t, has(c, "5999"))
}
