// Package heap sets the pace of the garbage collector for a process that is mostly a cache.
//
// By default Go lets garbage grow as large as the live heap, which would double what --max-memory
// allows. A fixed Go memory limit would cure that, but makes the collector run without pause as soon
// as one client's large value exceeds it. So the allowance follows the live heap, and the limit gives
// way when the live heap needs more.
package heap

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"
)

const (
	// A small heap would be collected all the time, so it may have a quarter of the cache's limit in
	// garbage, within these bounds.
	minGarbage = 16 << 20
	maxGarbage = 48 << 20

	minPercent = 25
	maxPercent = 400 // Go collects no heap under 4 MB times this

	// outsideGo is for the program's code, which Go's memory limit does not count.
	outsideGo = 32 << 20
)

type pacer struct {
	garbage int64
	limit   int64 // 0 if the user has set one
}

var current atomic.Pointer[pacer]

// Pace takes effect until it is called again, unless the user has set GOGC.
// wholeProcess is the memory that the process should stay within.
func Pace(maxMemory, wholeProcess int64) {
	if os.Getenv("GOGC") != "" {
		return
	}
	p := pacer{garbage: min(max(maxMemory/4, minGarbage), maxGarbage)}
	if os.Getenv("GOMEMLIMIT") == "" {
		p.limit = max(wholeProcess-outsideGo, 1)
	}
	current.Store(&p)
	p.adjust()
}

// adjust runs again after each collection.
func (p *pacer) adjust() {
	if current.Load() != p {
		return
	}
	live := max(read("/gc/heap/live:bytes"), 1)
	debug.SetGCPercent(int(min(maxPercent, max(minPercent, 100*p.garbage/live))))
	if p.limit > 0 {
		collectable := read("/memory/classes/heap/objects:bytes") + read("/memory/classes/heap/free:bytes")
		overhead := read("/memory/classes/total:bytes") - read("/memory/classes/heap/released:bytes") - collectable
		debug.SetMemoryLimit(max(p.limit, max(overhead, 0)+live+live/8+minGarbage))
	}
	runtime.AddCleanup(new(*int), (*pacer).adjust, p)
}

func read(metric string) int64 {
	sample := []metrics.Sample{{Name: metric}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}
