package backend

import (
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// socketMemory is how long a closed connection may still show in what Redis tells of its clients.
const socketMemory = time.Second

// sockets knows the proxy's connections to a node by their local addresses, so that they can be told
// from Redis's other clients.
type sockets struct {
	mu     sync.Mutex // guards the fields below
	open   int
	known  map[string]int // how many have the address, open or lately closed
	closed []closedSocket // oldest first
}

type closedSocket struct {
	addr string
	at   clock.Time
}

// add returns what is to be called when the connection closes.
func (s *sockets) add(addr string) (remove func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forgetClosed()
	if s.known == nil {
		s.known = map[string]int{}
	}
	s.open++
	s.known[addr]++
	return sync.OnceFunc(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.open--
		s.closed = append(s.closed, closedSocket{addr: addr, at: clock.Now()})
	})
}

// forgetClosed needs mu.
func (s *sockets) forgetClosed() {
	for len(s.closed) > 0 && clock.Now()-s.closed[0].at > socketMemory {
		addr := s.closed[0].addr
		s.closed = s.closed[1:]
		s.known[addr]--
		if s.known[addr] == 0 {
			delete(s.known, addr)
		}
	}
}

// DialledFrom reports whether the proxy has a connection to the node from addr. Behind address translation,
// and on a Unix socket, Redis knows them by other addresses.
func (n *Node) DialledFrom(addr string) bool {
	n.sockets.mu.Lock()
	defer n.sockets.mu.Unlock()
	n.sockets.forgetClosed()
	return n.sockets.known[addr] > 0
}

// Connections returns how many connections of any kind the proxy has to the node.
func (n *Node) Connections() int {
	n.sockets.mu.Lock()
	defer n.sockets.mu.Unlock()
	return n.sockets.open
}
