package harm_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// eachSecond runs work so many times. The proxy settles its accounts once a second, however fast this machine is.
func eachSecond(seconds int, work func()) {
	for range seconds {
		work()
		scene.SleepPast(time.Now().Add(time.Second))
	}
}

func TestHitsAreBackWithinThreeSecondsOfHeavyWrites(t *testing.T) {
	t.Parallel()
	const keys, pipelines, depth = 1600, 50, 20
	for read, width := range map[string]int{"GET": 1, "MGET": 20} {
		t.Run(read, func(t *testing.T) {
			t.Parallel()
			s := scene.NewBefore(t, testkit.StartRedis(t), "--size", "2000")
			random := rand.New(rand.NewPCG(1, 2))
			send := func(command, value string) {
				lines := make([]string, depth*20/width)
				for i := range lines {
					var line strings.Builder
					for range width {
						fmt.Fprintf(&line, " {k}%d%s", random.IntN(keys), value)
					}
					lines[i] = command + line.String()
				}
				s.Client.Pipeline(lines...)
			}
			hitsPerRead := func(writing bool) float64 {
				before := s.Proxy.Stat("hits")
				for range pipelines {
					send(read, "")
					if writing {
						send("MSET", " v")
					}
				}
				return float64(s.Proxy.Stat("hits")-before) / float64(pipelines*depth*20/width)
			}
			var last float64
			eachSecond(3, func() { last = hitsPerRead(true) })
			assert.Less(t, last, 0.1)
			eachSecond(3, func() { hitsPerRead(false) })
			assert.Greater(t, hitsPerRead(false), 0.9)
		})
	}
}

// The reads are generated: new keys, keys that were read a short while ago, and Zipf 1.0.
func TestReadsHitAsOftenAsInPlainLRU(t *testing.T) {
	t.Parallel()
	const size, perSecond = 2000, 3000
	s := scene.NewBefore(t, testkit.StartRedis(t), "--size", fmt.Sprint(size))
	s.Direct.OK("DEBUG", "POPULATE", "60000", "k")
	random := rand.New(rand.NewPCG(1, 2))
	past, recent, plainHits := []int{0}, []int{}, 0
	eachSecond(5, func() {
		for range perSecond {
			key := 20*size + len(past)
			if r := random.Float64(); r < 0.45 {
				key = past[max(0, len(past)-int(math.Pow(5*size, random.Float64())))]
			} else if r < 0.7 {
				key = int(math.Pow(20*size, random.Float64()))
			}
			past = append(past, key)
			if at := slices.Index(recent, key); at >= 0 {
				recent = slices.Delete(recent, at, at+1)
				plainHits++
			}
			recent = append(recent[max(0, len(recent)-size+1):], key)
			s.Client.Do("GET", fmt.Sprint("k:", key))
		}
	})
	hits := s.Proxy.Stat("hits")
	t.Logf("%d hits, and %d in plain LRU, of %d reads", hits, plainHits, len(past)-1)
	assert.GreaterOrEqual(t, hits, plainHits-len(past)/100)
}
