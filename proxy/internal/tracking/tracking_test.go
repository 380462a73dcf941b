package tracking

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func takeAll(b *Budget, nameBytes int) (taken int64) {
	for b.Take(nameBytes) {
		taken++
	}
	return taken
}

func TestProxiesThatMeasureAtTheSameMomentsStayWithinTheBudget(t *testing.T) {
	const proxies, nameBytes, maxMemory = 50, 40, 100 << 20
	usage := Usage{MaxMemory: maxMemory, Trackers: proxies}
	fleet := make([]*Budget, proxies)
	for i := range fleet {
		fleet[i] = NewBudget(func() int64 { return 0 })
	}
	for range 100 {
		for _, b := range fleet {
			b.Measure(func() (Usage, bool) { return usage, true })
		}
		for _, b := range fleet {
			usage.Keys += takeAll(b, nameBytes)
		}
	}
	assert.InDelta(t, 0.75, float64(usage.Keys*(keyOverhead+nameBytes))/(maxMemory/50), 0.25)
	assert.True(t, fleet[0].Spent(nameBytes))
}

func TestWithoutMeasurementsTheBudgetCountsForItself(t *testing.T) {
	b := NewBudget(func() int64 { return 100_000 })
	all := takeAll(b, 10)
	require.Positive(t, all)
	b.release()
	assert.EqualValues(t, 1, takeAll(b, 10))
	b.Clear()
	assert.Equal(t, all, takeAll(b, 10))
}

func TestTheLastSixteenthIsKeptForHotKeys(t *testing.T) {
	b := NewBudget(func() int64 { return 1 << 20 })
	plain, reserved := takeAll(b, 10), int64(0)
	for b.TakeReserved(10) {
		reserved++
	}
	assert.Equal(t, (plain+reserved)/16, reserved)
	assert.Equal(t, b.mostKeys(10), plain+reserved)
}

func TestAKeysPrefixesGrowToItsWholeName(t *testing.T) {
	for key, want := range map[string][]string{
		"user:42:name": {"user:", "user:42:", "user:42:name"},
		"item42":       {"item", "item42"},
		"42":           {"42"},
		"":             {""},
	} {
		assert.Equal(t, want, slices.Collect(prefixesOf(key)))
	}
}

func TestAPrefixCoversOnlyOnceConfirmedAndOnlyWhileItPays(t *testing.T) {
	var p Prefixes
	now, key := time.Second, []byte("user:1:name")
	review := func() Change {
		now += ReviewInterval
		p.Wish(key)
		return p.Review(now, time.Microsecond, time.Microsecond, 0)
	}
	require.Equal(t, Change{Add: []string{"user:"}}, review())
	assert.False(t, p.Covers(key))
	p.Confirm(now, true)
	assert.True(t, p.Covers(key))

	p.Hit(key, 100_000)
	p.Reported(key, 10_000)
	require.Equal(t, Change{}, review())
	p.Reported(key, 1_000_000)
	require.Equal(t, Change{Restart: true}, review())
	assert.False(t, p.Covers(key))
	p.Confirm(now, true)
	assert.Equal(t, Change{Add: []string{"user:1:"}}, review())
}
