// Package heap sets the pace of the garbage collector for a process that is mostly a cache.
//
// By default Go lets garbage grow as large as the live heap, which would double what --max-memory
// allows. A fixed Go memory limit would cure that, but makes the collector run without pause as soon
// as one client's large value or unread replies exceed it. So the allowance follows the live heap.
package heap

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	minGarbage = 16 << 20 // keeps a small heap from being collected all the time
	minPercent = 25
	maxPercent = 400 // Go collects no heap under 4 MB times this
)

// Pace takes effect for the rest of the process's life, unless the user has set GOGC.
func Pace() {
	if os.Getenv("GOGC") == "" {
		adjust(struct{}{})
	}
}

// adjust runs again after each collection.
func adjust(struct{}) {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	debug.SetGCPercent(percent(sample[0].Value.Uint64()))
	runtime.AddCleanup(new(*int), adjust, struct{}{})
}

func percent(live uint64) int {
	return int(min(maxPercent, max(minPercent, 100*minGarbage/max(live, 1))))
}
