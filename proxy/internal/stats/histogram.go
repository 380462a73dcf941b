package stats

import (
	"slices"
	"sync/atomic"
	"time"
)

// LatencyBounds are the upper bounds of the buckets of Latencies.
var LatencyBounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond,
	25 * time.Millisecond, 100 * time.Millisecond, 500 * time.Millisecond, 2500 * time.Millisecond,
}

// Latencies is the state of a Histogram.
type Latencies struct {
	// Counts[i] is the number of times above LatencyBounds[i-1] and up to LatencyBounds[i].
	// The last one counts those above every bound.
	Counts [len(LatencyBounds) + 1]uint64
	Sum    time.Duration
}

// Count returns the number of observations.
func (l *Latencies) Count() (n uint64) {
	for _, count := range l.Counts {
		n += count
	}
	return n
}

// Histogram counts how long things take. It is safe for concurrent use.
type Histogram struct {
	counts [len(LatencyBounds) + 1]atomic.Uint64
	sum    atomic.Int64
}

// Observe adds one time.
func (h *Histogram) Observe(took time.Duration) {
	bucket, _ := slices.BinarySearch(LatencyBounds[:], took)
	h.counts[bucket].Add(1)
	h.sum.Add(int64(took))
}

// Load returns the counts so far.
func (h *Histogram) Load() Latencies {
	l := Latencies{Sum: time.Duration(h.sum.Load())}
	for i := range h.counts {
		l.Counts[i] = h.counts[i].Load()
	}
	return l
}
