package client

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/sock"
)

const (
	// lookoutSize is the most clients that a Lookout has. It bounds the cost of CatchUp.
	lookoutSize = 64
	// lookoutLife is how long it keeps each.
	lookoutLife = 30 * time.Second
	// catchUpPatience is how long CatchUp waits for a client. One that takes longer is removed.
	catchUpPatience = 500 * time.Millisecond
	catchUpPause    = 50 * time.Microsecond
)

// Lookout is a few clients whose next command others must not overtake. Each client has a goroutine, and on
// a busy host one can stand still for milliseconds while later commands pass. It is safe for concurrent use.
type Lookout struct {
	count atomic.Int32 // len(conns)

	mu    sync.Mutex   // guards the fields below
	conns []*sock.Conn // oldest first
	added []clock.Time
}

// Add puts c on the lookout, or renews its place there. If that is full, an urgent client takes the
// place of the oldest. It is for c's reader, which from now on calls Seen for each command.
func (l *Lookout) Add(c *Conn, urgent bool) {
	c.outbox.Observe(true)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(c.outbox.Conn)
	if len(l.conns) == lookoutSize {
		if !urgent {
			return
		}
		l.remove(l.conns[0])
	}
	l.conns, l.added = append(l.conns, c.outbox.Conn), append(l.added, clock.Now())
	l.count.Add(1)
}

// Remove takes c off the lookout. It is for c's reader.
func (l *Lookout) Remove(c *Conn) {
	c.outbox.Observe(false)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(c.outbox.Conn)
}

// remove needs mu.
func (l *Lookout) remove(c *sock.Conn) {
	if i := slices.Index(l.conns, c); i >= 0 {
		l.conns, l.added = slices.Delete(l.conns, i, i+1), slices.Delete(l.added, i, i+1)
		l.count.Add(-1)
	}
}

// Expire removes the clients that have been there for long.
func (l *Lookout) Expire(now clock.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.conns) > 0 && now-l.added[0] > lookoutLife {
		l.remove(l.conns[0])
	}
}

// Empty reports whether CatchUp has nothing to do.
func (l *Lookout) Empty() bool { return l.count.Load() == 0 }

// Seen says that the reader has looked at the first command of what it has read.
func (c *Conn) Seen() { c.outbox.Seen() }

// CatchUp returns when the clients other than self, which may be nil, have looked at what they had been sent by now.
func (l *Lookout) CatchUp(self *Conn) {
	l.mu.Lock()
	conns := slices.Clone(l.conns)
	l.mu.Unlock()
	giveUp := clock.Now() + catchUpPatience
	for _, c := range sock.Unseen(conns) {
		if self != nil && c == self.outbox.Conn {
			continue
		}
		// The second look from now begins after now. A client that never pauses has no other end.
		for start := c.Looks(); c.Looks()-start < 2 && sock.Unseen([]*sock.Conn{c}) != nil; time.Sleep(catchUpPause) {
			if clock.Now() > giveUp {
				l.mu.Lock()
				l.remove(c)
				l.mu.Unlock()
				break
			}
		}
	}
}
