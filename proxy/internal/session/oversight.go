package session

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
)

// oversight is the two things that concern every command of every client, hits too: CLIENT PAUSE and
// MONITOR. While neither is in use, they cost a command one comparison.
type oversight struct {
	until atomic.Int64 // commands are overseen before this time

	mu          sync.Mutex // guards the fields below
	pausedUntil clock.Time
	monitors    []*session // replaced, never changed
}

// change runs f with mu held.
func (o *oversight) change(f func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	f()
	if len(o.monitors) > 0 {
		o.until.Store(math.MaxInt64)
	} else {
		o.until.Store(int64(o.pausedUntil))
	}
}

func (o *oversight) addMonitor(s *session) {
	o.change(func() { o.monitors = append(slices.Clone(o.monitors), s) })
}

func (o *oversight) removeMonitor(s *session) {
	if s.monitoring != nil {
		o.change(func() {
			o.monitors = slices.DeleteFunc(slices.Clone(o.monitors), func(other *session) bool { return other == s })
		})
	}
}

func (o *oversight) currentMonitors() []*session {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.monitors
}

func (s *session) overseen() bool {
	return int64(s.batch.Now()) < s.host.oversight.until.Load() && !s.Checks
}

// oversee does the work of dispatch while clients are paused or monitored.
func (s *session) oversee(c *command.Call) {
	if s.keeping() {
		s.release()
	}
	if s.ending || !s.outwaitPause() || s.Identity == nil && !s.identify(c) {
		return
	}
	if len(s.host.oversight.currentMonitors()) > 0 {
		s.serveMonitored(c)
	} else {
		s.servePausable(c)
	}
}
