package topology

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// downPatience is how long a Cluster may be down before clients are told. In a failover, a node that
// hears from the old primary before the new one takes the Cluster for down until it has heard from both.
const downPatience = 2 * time.Second

// Redirect is a Cluster's word that a command was not run, and should be sent again.
type Redirect struct {
	To     *backend.Node // nil means the slot's owner, after a pause
	Asking bool
	Down   bool // the Cluster has only just gone down
}

// outage is a run of CLUSTERDOWN replies.
type outage struct{ first, last time.Time }

// Follow reads a redirect from a node's reply, and learns from it.
func (t *Topology) Follow(from *backend.Node, reply []byte) (r Redirect, ok bool) {
	switch {
	case resp.HasCode(reply, "TRYAGAIN Multiple keys request during rehashing"):
		return r, true
	case resp.HasCode(reply, "CLUSTERDOWN The cluster is down", "CLUSTERDOWN Hash slot not served"):
		return Redirect{Down: true}, t.mayPass()
	case !resp.HasCode(reply, "MOVED ", "ASK "):
		return r, false
	}
	fields := strings.Fields(string(resp.Text(reply)))
	if len(fields) != 3 {
		return r, false
	}
	slot, err := strconv.Atoi(fields[1])
	colon := strings.LastIndexByte(fields[2], ':')
	if err != nil || slot < 0 || slot >= slotCount || colon < 0 {
		return r, false
	}
	r.Asking = fields[0] == "ASK"
	host := strings.Trim(fields[2][:colon], "[]")
	if host == noName {
		host = findHost(from, slot, r.Asking)
	}
	addr := address(from, host, fields[2][colon+1:])
	if !r.Asking {
		t.meet(from, addr)
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	if r.Asking {
		if t.nodes[addr] == nil {
			t.changing(false)
		}
		t.importing[addr] = time.Now()
	} else {
		t.setOwner(slot, addr)
	}
	r.To = t.node(addr)
	return r, true
}

// meet learns all that a node has taken over, if it is new to the Map. After a failover, the former primary would
// otherwise stay in the Map beside its successor, and repeat that one's keys and notifications.
func (t *Topology) meet(from *backend.Node, addr string) {
	isNew := func() bool {
		return !slices.ContainsFunc(t.Current().Nodes, func(n *backend.Node) bool { return n.Addr == addr })
	}
	if !isNew() {
		return
	}
	t.meeting.Lock()
	defer t.meeting.Unlock()
	if isNew() {
		t.askSlots(from)
	}
}

// setOwner needs mu.
func (t *Topology) setOwner(slot int, addr string) {
	m := t.Current()
	if m.Nodes[m.slots[slot]].Addr == addr {
		return
	}
	t.setOwners(func(s int) string {
		if s == slot {
			return addr
		}
		return m.Nodes[m.slots[s]].Addr
	})
	t.Hurry()
}

// Hurry has a Cluster asked for its slots soon.
func (t *Topology) Hurry() {
	select {
	case t.refresh <- struct{}{}:
	default:
	}
}

// mayPass records a CLUSTERDOWN, and reports whether the outage is still young.
func (t *Topology) mayPass() bool {
	t.Hurry()
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	if now.Sub(t.outage.last) > downPatience {
		t.outage.first = now
	}
	t.outage.last = now
	return now.Sub(t.outage.first) < downPatience
}

// findHost returns the host to which a node has redirected a slot without naming it, or "".
func findHost(from *backend.Node, slot int, asking bool) (host string) {
	if asking {
		reply, _ := from.Ask("CLUSTER", "NODES")
		return importerIn(string(resp.Text(reply)), slot)
	}
	reply, _ := from.Ask("CLUSTER", "SLOTS")
	host, _, _ = net.SplitHostPort(parseSlots(from, reply).owners[slot])
	return host
}

// importerIn finds in the text of CLUSTER NODES the IP address of the node to which a slot is on its way.
func importerIn(nodes string, slot int) string {
	_, rest, _ := strings.Cut(nodes, "["+strconv.Itoa(slot)+"->-")
	id, _, _ := strings.Cut(rest, "]")
	for line := range strings.Lines(nodes) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == id {
			addr, _, _ := strings.Cut(fields[1], "@")
			return addr[:max(0, strings.LastIndexByte(addr, ':'))]
		}
	}
	return ""
}
