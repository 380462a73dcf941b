package proxy

import (
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
)

// effects is what is kept out of the cache for the sake of writes under way.
type effects struct {
	holds  []cache.Hold
	widest command.Effect
}

// begin must come before the write is sent.
func (e *effects) begin(c *cache.Cache, effect command.Effect, keys [][]byte) {
	if effect == command.NoEffect {
		return
	}
	if effect == command.Everything && e.widest != command.Everything {
		c.Suspend()
	}
	e.widest = max(e.widest, effect)
	for _, key := range keys {
		e.holds = append(e.holds, c.Hold(key))
	}
}

// release must come after settle.
func (e *effects) release(c *cache.Cache) {
	c.Release(e.holds)
	if e.widest == command.Everything {
		c.Resume()
	}
	if e.holds, e.widest = e.holds[:0], command.NoEffect; cap(e.holds) > 4*maxWindow {
		e.holds = nil
	}
}

// changes sums up writes that ran, or may have, and that holds do not account for.
type changes struct {
	widest command.Effect
	nodes  []*backend.Node
}

func (c *changes) note(effect command.Effect, node *backend.Node) {
	if effect <= command.NamedKeys || node == nil {
		return
	}
	c.widest = max(c.widest, effect)
	if !slices.Contains(c.nodes, node) {
		c.nodes = append(c.nodes, node)
	}
}

// settle makes sure that no read after it misses the changes. It comes before their replies go out.
func (s *Server) settle(c *changes) {
	switch {
	case c.widest == command.Everything:
		s.cache.Flush()
		s.identities.rightsChanged()
	case s.tracks():
		for _, node := range c.nodes {
			node.Fence()
		}
	case c.widest == command.AnyKeys:
		for _, node := range c.nodes {
			node.Drop()
		}
	}
}
