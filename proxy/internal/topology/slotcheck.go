package topology

import (
	"bytes"
	"sync"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/settings"
)

// slotCheck is the backend.SlotCheck of one node.
type slotCheck struct {
	topology *Topology

	mu sync.Mutex // guards the fields below, which spare most fences the parsing
	// The last reply that passed, and the Map that it agreed with.
	passed  []byte
	against *Map
}

func (c *slotCheck) Needed() bool {
	isStrict := func(p settings.Policy) bool { return p.Consistency == settings.Strict }
	return c.topology.Kind() == Cluster && c.topology.opts.Backend.Cache.Settings().AnyPolicy(isStrict)
}

func (c *slotCheck) Passes(n *backend.Node, slots []byte) bool {
	m := c.topology.Current()
	c.mu.Lock()
	defer c.mu.Unlock()
	if m == c.against && bytes.Equal(slots, c.passed) {
		return true
	}
	for slot, addr := range parseSlots(n, slots).owners {
		// A slot without an owner is in the Map too. The node refuses its keys, which probeReads notices.
		if m.Nodes[m.slots[slot]] == n && addr != n.Addr && addr != "" {
			c.topology.Hurry()
			return false
		}
	}
	c.passed, c.against = append(c.passed[:0], slots...), m
	return true
}
