package payoff

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func bursts(length int) func(*model, int) {
	return func(m *model, i int) { m.read(1e9 + i/length) }
}

func uniform(first, keys int, writeShare float64) func(*model, int) {
	return func(m *model, _ int) {
		if key := first + m.random.IntN(keys); m.random.Float64() < writeShare {
			m.write(key)
		} else {
			m.read(key)
		}
	}
}

var poorMixes = map[string]func(*model, int){
	"keys that never repeat":   bursts(1),
	"keys that are read twice": bursts(2),
	"five times the cache":     uniform(0, 5*size, 0),
	"twice the cache":          uniform(0, 2*size, 0),
	"a quarter writes":         uniform(0, size/2, 0.25),
	"mostly writes":            uniform(0, size/2, 0.8),
}

func TestNoMixCostsMoreThanTheMarginForLong(t *testing.T) {
	for name, mix := range poorMixes {
		m := newModel(16)
		m.run(5, mix)
		_, cost := m.run(10, mix)
		t.Logf("%s: %.3f", name, cost)
		assert.LessOrEqual(t, cost, 1.05, name)
	}
}

func TestPipelinesWithManyWritesDoNotFillTheCacheInTheirFirstSecond(t *testing.T) {
	for _, idleSeconds := range []int{0, 3} {
		m := newModel(16)
		for range idleSeconds {
			m.judge.Review(m.total)
		}
		m.run(1, uniform(0, size, 0.25))
		assert.Less(t, m.fills, size/5)
	}
}

func TestAHotSetIsCachedSoonAfterAnyPoorMix(t *testing.T) {
	for name, mix := range poorMixes {
		m := newModel(16)
		m.run(10, mix)
		hot := uniform(1e6, size/10, 0)
		m.run(4, hot)
		hits, _ := m.run(1, hot)
		assert.Greater(t, hits, 0.95, name)
	}
}

func TestBurstsKeepTheirHitsWhereTheyPay(t *testing.T) {
	for _, c := range []struct{ pipeline, burst int }{{1, 2}, {1, 5}, {16, 20}} {
		m := newModel(uint64(c.pipeline))
		m.run(5, bursts(c.burst))
		hits, cost := m.run(10, bursts(c.burst))
		assert.InDelta(t, 1-1/float64(c.burst), hits, 0.01, "plain LRU hits all but the first read: %+v", c)
		assert.Less(t, cost, 1.0, c)
	}
}

func TestAHotKeyIsFilledAgainAtOnceAfterAWriteThoughMostKeysNeverRepeat(t *testing.T) {
	m := newModel(1)
	hot, cold := uniform(0, 100, 0.05), bursts(1)
	mix := func(m *model, i int) { []func(*model, int){hot, cold}[i%2](m, i) }
	m.run(5, mix)
	hits, _ := m.run(1, mix)
	assert.InDelta(t, 0.95*0.95/2, hits, 0.005, "all reads hit but those that follow a write")
}

func TestBurstsAreCachedAgainAfterKeysThatNeverRepeat(t *testing.T) {
	m := newModel(1)
	m.run(5, bursts(1))
	m.run(3, bursts(4))
	hits, _ := m.run(1, bursts(4))
	assert.InDelta(t, 0.75, hits, 0.01)
}
