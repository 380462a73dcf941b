package tracking

import (
	"fmt"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAKeyIsHeldUntilRedisForgetsIt(t *testing.T) {
	key := []byte("k")
	for name, end := range map[string]func(*Budget, *Holder){
		"invalidation":     func(b *Budget, _ *Holder) { b.Forget(key, false) },
		"flush":            func(b *Budget, _ *Holder) { b.Clear() },
		"a new connection": func(_ *Budget, h *Holder) { h.Reset() },
		"the end":          func(_ *Budget, h *Holder) { h.Close() },
	} {
		b := NewBudget(func() int64 { return 0 })
		h, other := b.NewHolder(), b.NewHolder()
		require.True(t, h.Take(key))
		assert.True(t, h.Has(key), name)
		assert.False(t, other.Has(key), name)
		end(b, h)
		assert.False(t, h.Has(key), name)
		require.True(t, other.Take([]byte("another")))
		assert.False(t, other.Has(key), name)
	}
}

func TestAKeyIsReleasedOnceHoweverOftenItIsReported(t *testing.T) {
	b := NewBudget(func() int64 { return 0 })
	h := b.NewHolder()
	h.Take([]byte("a"))
	h.Take([]byte("b"))
	b.Forget([]byte("a"), true)
	b.Forget([]byte("a"), false)
	assert.EqualValues(t, 1, b.taken.Load())
}

func TestKeysBeyondTheListAreStillCounted(t *testing.T) {
	b, key := NewBudget(func() int64 { return 0 }), []byte("k")
	var running sync.WaitGroup
	for range 40 {
		running.Go(func() { b.NewHolder().Take(key) })
	}
	running.Wait()
	assert.EqualValues(t, 32, b.list.listed.Load())
	assert.EqualValues(t, 40, b.taken.Load())
	for range 40 {
		b.Forget(key, false)
	}
	assert.Zero(t, b.taken.Load())
}

func TestTheListIsBounded(t *testing.T) {
	b := NewBudget(func() int64 { return 1 << 40 })
	h := b.NewHolder()
	var key []byte
	for i := range maxListed + 1000 {
		key = fmt.Append(key[:0], i)
		h.Take(key)
	}
	assert.InDelta(t, maxListed*0.98, b.list.listed.Load(), maxListed*0.02)
}

func TestTheBudgetTellsWhoSpentIt(t *testing.T) {
	b := NewBudget(func() int64 { return 100_000 })
	h := b.NewHolder()
	for i := 0; h.Take(fmt.Append(nil, i)); i++ {
		require.False(t, b.NewlySpentByOthers())
	}
	h.Close()
	assert.True(t, b.NewlySpentByOthers())
}
