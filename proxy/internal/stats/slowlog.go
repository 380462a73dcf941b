package stats

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// The limits are the defaults of Redis's own slow log.
const (
	// SlowTime is how long a client must wait for a command to be logged.
	SlowTime       = 10 * time.Millisecond
	maxSlowEntries = 128
	maxSlowArgs    = 32
	maxSlowArg     = 128
)

// SlowEntry is a command for which a client waited long.
type SlowEntry struct {
	ID            int64
	At            time.Time
	Took, AtRedis time.Duration
	Args          []string
	Keys          []string // those among Args, which decide who may see it
	Addr, Name    string   // of the client
}

// SlowLog holds the latest slow commands. The zero value is ready for use.
type SlowLog struct {
	mu      sync.Mutex // guards the fields below
	entries []SlowEntry
	nextID  int64
}

// Add completes e with a command, shortened as Redis would, and logs it.
func (l *SlowLog) Add(e SlowEntry, args, keys [][]byte) {
	for i, arg := range args {
		if i == maxSlowArgs-1 && len(args) > maxSlowArgs {
			e.Args = append(e.Args, fmt.Sprintf("... (%d more arguments)", len(args)-i))
			break
		}
		if len(arg) > maxSlowArg {
			arg = fmt.Appendf(nil, "%s... (%d more bytes)", arg[:maxSlowArg], len(arg)-maxSlowArg)
		}
		e.Args = append(e.Args, string(arg))
	}
	for _, key := range keys[:min(len(keys), maxSlowArgs)] {
		e.Keys = append(e.Keys, string(key[:min(len(key), maxKeyBytes)]))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	e.ID = l.nextID
	l.nextID++
	if len(l.entries) == maxSlowEntries {
		l.entries = slices.Delete(l.entries, 0, 1)
	}
	l.entries = append(l.entries, e)
}

// Entries returns the log, newest first.
func (l *SlowLog) Entries() []SlowEntry {
	l.mu.Lock()
	defer l.mu.Unlock()
	entries := slices.Clone(l.entries)
	slices.Reverse(entries)
	return entries
}

// Reset empties the log. Its ids go on.
func (l *SlowLog) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = nil
}
