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
	// A small heap would be collected all the time, so it may have a quarter of the cache's limit in
	// garbage, within these bounds.
	minGarbage = 16 << 20
	maxGarbage = 48 << 20

	minPercent = 25
	maxPercent = 400 // Go collects no heap under 4 MB times this
)

// Pace takes effect for the rest of the process's life, unless the user has set GOGC.
func Pace(maxMemory int64) {
	if os.Getenv("GOGC") == "" {
		adjust(uint64(min(max(maxMemory/4, minGarbage), maxGarbage)))
	}
}

// adjust runs again after each collection.
func adjust(garbage uint64) {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	live := max(sample[0].Value.Uint64(), 1)
	debug.SetGCPercent(int(min(maxPercent, max(minPercent, 100*garbage/live))))
	runtime.AddCleanup(new(*int), adjust, garbage)
}
