package dedicated

import (
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// WatchClient tells Redis if the client leaves before stop is called, so that a blocked pop takes
// nothing for it. It comes after the command was submitted.
func (s *Set) WatchClient() (stop func()) {
	conns, left := slices.Clone(s.conns), false
	stopWatching := s.client.Watch(func() {
		left = true
		for _, c := range conns {
			c.pipe.CloseWrite()
		}
	})
	return func() {
		stopWatching()
		for _, c := range conns {
			c.spoiled = c.spoiled || left
		}
	}
}

// WaitsOn returns the nodes that owe the client a reply. Any goroutine may call it.
func (s *Set) WaitsOn() (nodes []*backend.Node) {
	pipes := map[*backend.Node]*backend.Dedicated{}
	s.mu.Lock()
	for _, c := range s.conns {
		pipes[c.node] = c.pipe
	}
	s.mu.Unlock()
	for node, pipe := range pipes {
		if pipe.Waits() {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// wait is a blocking command that another node could take over.
type wait struct {
	// keyMoved reports whether the command's key now belongs to another node.
	keyMoved func() bool
	// dismissed means that the connection is ending because of that, which the client need not know.
	dismissed bool
}

// BeginWait announces a blocking command on the connection to a node. keyMoved is called on any goroutine.
func (s *Set) BeginWait(node *backend.Node, keyMoved func() bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.find(node)
	if c == nil || !s.portable() || c.subscribed() {
		return
	}
	c.wait = &wait{keyMoved: keyMoved, dismissed: keyMoved()} // the news may have come already
	if c.wait.dismissed {
		c.pipe.Close()
	}
}

// EndWait reports whether the node has dismissed the command. The connection is then gone.
func (s *Set) EndWait(node *backend.Node) (dismissed bool) {
	s.mu.Lock()
	c := s.find(node)
	dismissed = c != nil && c.wait != nil && c.wait.dismissed
	if c != nil && !dismissed {
		c.wait = nil
	}
	s.mu.Unlock()
	if dismissed {
		s.Discard(node)
	}
	return dismissed
}

// Demoted reports whether reply is what a blocked client gets, before it is closed, from a node that becomes a replica.
func Demoted(reply []byte) bool { return resp.HasCode(reply, "UNBLOCKED force unblock") }

// followWait deals with news for a connection whose client waits, and reports whether that is all. The caller holds mu.
func (c *conn) followWait(event backend.Event) bool {
	w := c.wait
	switch {
	case w.dismissed:
	case !w.keyMoved():
		return event != backend.ConnectionLost
	case c.node.Up():
		w.dismissed = true
		c.pipe.CloseWrite() // the node may have popped something, which must still arrive
	default:
		w.dismissed = true
		c.pipe.Close()
	}
	return true
}
