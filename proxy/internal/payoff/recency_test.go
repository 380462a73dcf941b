package payoff

import (
	"math"
	"sort"
	"testing"

	"github.com/stretchr/testify/assert"
)

func zipf(keys int, exponent float64) func(*model) int {
	sums, sum := make([]float64, keys), 0.0
	for i := range sums {
		sum += math.Pow(float64(i+1), -exponent)
		sums[i] = sum
	}
	return func(m *model) int { return sort.SearchFloat64s(sums, m.random.Float64()*sum) }
}

// web generates reads in the shape of a web site's. It is no recorded trace.
type web struct {
	exponent float64 // of the popularity of 20 times as many keys as the cache holds
	fresh    float64 // the share of reads that name a new key
	again    float64 // the share that repeat an earlier read, most often a recent one
	drift    float64 // by how many ranks all keys fall at each read
}

func (w web) mix() func(*model, int) {
	popular := zipf(20*size, w.exponent)
	past := []int{0}
	return func(m *model, i int) {
		var key int
		switch r := m.random.Float64(); {
		case r < w.fresh:
			key = 1e9 + i
		case r < w.fresh+w.again:
			key = past[max(0, len(past)-int(math.Pow(5*size, m.random.Float64())))]
		default:
			key = popular(m) - int(w.drift*float64(i))
		}
		past = append(past, key)
		m.read(key)
	}
}

func (w web) through(m *model) (hits, cost float64) {
	mix := w.mix()
	m.run(2, mix)
	return m.run(4, mix)
}

func (w web) plainLRU() float64 {
	m := newModel(1)
	m.judge = nil
	hits, _ := w.through(m)
	return hits
}

func TestReadsHitAsOftenAsInPlainLRU(t *testing.T) {
	for _, c := range []struct {
		pipeline uint64
		trace    web
	}{
		{1, web{0.6, 0.3, 0.47, 0.01}},
		{1, web{0.8, 0.2, 0.35, 0.01}},
		{1, web{0.8, 0.1, 0, 0.05}},
		{1, web{1, 0.3, 0.45, 0.01}},
		{2, web{0.8, 0.05, 0.7, 0.01}},
		{16, web{1.3, 0.01, 0.5, 0.001}},
	} {
		plain := c.trace.plainLRU()
		hits, cost := c.trace.through(newModel(c.pipeline))
		t.Logf("%+v: %.3f against %.3f, at a cost of %.2f", c, hits, plain, cost)
		assert.GreaterOrEqual(t, hits, plain-0.01, c)
		assert.LessOrEqual(t, cost, 1.05, c)
	}
}

func TestWherePlainLRUWouldCostRedisTooMuchTheMarginWins(t *testing.T) {
	for pipeline, trace := range map[uint64]web{1: {0.6, 0.2, 0.3, 0.01}, 16: {0.8, 0.2, 0.35, 0.01}} {
		_, cost := trace.through(newModel(pipeline))
		assert.LessOrEqual(t, cost, 1.05, pipeline)
	}
}

func TestSteadyPopularityHitsMoreOftenThanInPlainLRU(t *testing.T) {
	trace := web{exponent: 0.8}
	hits, cost := trace.through(newModel(1))
	assert.Greater(t, hits, trace.plainLRU()+0.03)
	assert.Less(t, cost, 0.75)
}

// The mixes are those of the benchmark's cost workloads, with as many keys for each entry.
func TestDeepPipelinesWithoutRecencyGetNoFillsThatDoNotPay(t *testing.T) {
	for _, c := range []struct{ exponent, writes float64 }{{2.1, 0.04}, {1.23, 0.13}, {0.735, 0.25}, {0.27, 0.4}, {0.3, 0.8}, {0, 0}} {
		m, popular := newModel(16), zipf(5*size, c.exponent)
		for range 10 {
			m.run(1, func(m *model, _ int) {
				if key := popular(m); m.random.Float64() < c.writes {
					m.write(key)
				} else {
					m.read(key)
				}
			})
			assert.Zero(t, m.judge.surplus.Load(), c)
			assert.Equal(t, m.judge.reserve.most, m.judge.reserve.get(), c)
		}
	}
}
