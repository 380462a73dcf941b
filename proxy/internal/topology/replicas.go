package topology

import "github.com/nearcache/nearcache/proxy/internal/backend"

// Members returns the addresses of a Cluster's primaries and replicas. The caller must not change them.
func (t *Topology) Members() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.members
}

// NodeOptions returns the settings for a node at addr that the caller owns.
func (t *Topology) NodeOptions(addr string) backend.Options { return t.nodeOptions(addr) }
