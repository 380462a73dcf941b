package proxy

import (
	"sync"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

var replyMaxClients = resp.Error("ERR max number of clients reached")

// clients knows who is connected.
type clients struct {
	dropped atomic.Uint64

	mu       sync.Mutex // guards the fields below
	sessions map[*session]struct{}
	seated   int // the sessions, in-process ones too, that count towards the limit
	entered  int
	rejected uint64
	gone     chan struct{} // made by drain, and closed when the last session has left
}

// enter numbers s and takes it in, unless the server is shutting down. Past the limit, s is told so
// by its own goroutine, since with TLS that takes a handshake.
func (c *clients) enter(s *session, limit int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gone != nil && s.client != nil {
		return false
	}
	c.entered++
	s.number = c.entered
	if s.seated = c.seated < limit; s.seated {
		c.seated++
	} else {
		c.rejected++
		s.end(replyMaxClients)
	}
	if s.client != nil {
		if c.sessions == nil {
			c.sessions = map[*session]struct{}{}
		}
		c.sessions[s] = struct{}{}
	}
	return true
}

// unseat frees the place of s, which may still be sending its last replies.
func (c *clients) unseat(s *session) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.seated {
		s.seated = false
		c.seated--
	}
}

func (c *clients) leave(s *session) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.sessions, s)
	if c.gone != nil && len(c.sessions) == 0 {
		close(c.gone)
	}
}

// drain asks every session to finish, and returns a channel that is closed when all have.
func (c *clients) drain() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.gone = make(chan struct{})
	if len(c.sessions) == 0 {
		close(c.gone)
	}
	for s := range c.sessions {
		s.client.interrupt(draining)
	}
	return c.gone
}

func (c *clients) cutOff() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for s := range c.sessions {
		s.client.cut()
	}
}

func (c *clients) report(s *stats.Snapshot) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s.Clients, s.RejectedClients, s.DroppedClients, s.Draining = c.seated, c.rejected, c.dropped.Load(), c.gone != nil
}
