package payoff

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
)

// reads makes GETs, or MGETs of width keys.
func reads(keys, width int) func(*model, int) {
	names := make([]int, width)
	return func(m *model, _ int) {
		for i := range names {
			names[i] = m.random.IntN(keys)
		}
		m.read(names...)
	}
}

// withWrites writes as many keys as it reads.
func withWrites(keys, width int, write func(*model, int)) func(*model, int) {
	read := reads(keys, width)
	return func(m *model, i int) {
		for range width {
			write(m, m.random.IntN(keys))
		}
		read(m, i)
	}
}

func TestHitsAreBackWithinThreeSecondsOfHeavyWrites(t *testing.T) {
	for name, write := range map[string]func(*model, int){"here": (*model).write, "elsewhere": (*model).writeElsewhere} {
		for _, c := range []struct{ pipeline, width, perSecond int }{{1, 1, 20_000}, {16, 1, 20_000}, {1, 10, 4000}, {16, 10, 4000}} {
			t.Run(fmt.Sprintf("%s %+v", name, c), func(t *testing.T) {
				m := newModel(uint64(c.pipeline))
				m.perSecond = c.perSecond
				m.run(8.3, withWrites(size/2, c.width, write))
				m.run(3, reads(size/2, c.width))
				hits, _ := m.run(0.25, reads(size/2, c.width))
				assert.Greater(t, hits, 0.9)
			})
		}
	}
}

func TestShortPausesInTheWritesDoNotBuyNewStartsForEver(t *testing.T) {
	m := newModel(16)
	cycle := func() float64 {
		_, writing := m.run(2, uniform(0, size, 0.5))
		_, reading := m.run(2, reads(size, 1))
		return (writing + reading) / 2
	}
	for range 4 {
		cycle()
	}
	assert.LessOrEqual(t, (cycle()+cycle()+cycle())/3, 1.05)
}
