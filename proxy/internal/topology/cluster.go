package topology

import (
	"bytes"
	"errors"
	"maps"
	"net"
	"slices"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

const slotCount = 16384

// noName is the endpoint of a node that has no hostname, in a Cluster that is set to announce hostnames.
const noName = "?"

const (
	// SlotsInterval is how often a Cluster is asked for its slots while all is well.
	SlotsInterval = time.Second
	hurryInterval = 100 * time.Millisecond
)

// slotOf is the Cluster specification's: CRC-16/XMODEM of the key, or of its hash tag.
func slotOf(key []byte) int {
	if open := bytes.IndexByte(key, '{'); open >= 0 {
		if n := bytes.IndexByte(key[open+1:], '}'); n > 0 {
			key = key[open+1 : open+1+n]
		}
	}
	var crc uint16
	for _, c := range key {
		crc = crc<<8 ^ crcTable[byte(crc>>8)^c]
	}
	return int(crc % slotCount)
}

var crcTable = func() (table [256]uint16) {
	for i := range table {
		crc := uint16(i) << 8
		for range 8 {
			crc = crc<<1 ^ 0x1021*(crc>>15)
		}
		table[i] = crc
	}
	return table
}()

// followSlots identifies the seed, and then keeps a Cluster's Map current.
func (t *Topology) followSlots() {
	for turn := 0; ; turn++ {
		m, _ := t.Discover()
		if m != nil && m.Kind != Cluster {
			return
		}
		if !t.pause(hurryInterval, nil) {
			return
		}
		if m == nil {
			continue
		}
		up := slices.DeleteFunc(slices.Clone(m.Nodes), func(n *backend.Node) bool { return !n.Up() })
		if len(up) == len(m.Nodes) && !t.pause(SlotsInterval-hurryInterval, t.refresh) {
			return
		}
		var asked *backend.Node
		if len(up) > 0 {
			asked = up[turn%len(up)]
		} else {
			asked = t.Node(t.fallback(turn))
		}
		t.askSlots(asked)
	}
}

func (t *Topology) askSlots(asked *backend.Node) {
	if reply, err := asked.Ask("CLUSTER", "SLOTS"); err == nil && !resp.IsError(reply) {
		_ = t.setSlots(asked, reply)
	}
}

func (t *Topology) pause(d time.Duration, cut <-chan struct{}) (goOn bool) {
	select {
	case <-t.ctx.Done():
		return false
	case <-cut:
	case <-time.After(d):
	}
	return true
}

// fallback returns an address to ask when no primary is up: a seed, or any node last heard of.
func (t *Topology) fallback(turn int) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	addrs := slices.Concat(t.members, t.opts.seedAddrs())
	return addrs[turn%len(addrs)]
}

// layout is what a reply to CLUSTER SLOTS says, as addresses.
type layout struct {
	owners  []string // of each slot, or ""
	members []string // replicas too
}

func parseSlots(asked *backend.Node, reply []byte) layout {
	l := layout{owners: make([]string, slotCount)}
	for _, frame := range resp.Elements(reply) {
		run := resp.Elements(frame)
		for i := 2; i < len(run); i++ {
			endpoint := resp.Elements(run[i])
			if len(endpoint) < 2 {
				continue
			}
			host := string(resp.Text(endpoint[0]))
			if host == noName && len(endpoint) > 3 {
				host = string(resp.Text(resp.Field(endpoint[3], "ip")))
			}
			addr := address(asked, host, string(resp.Text(endpoint[1])))
			l.members = append(l.members, addr)
			for slot := max(resp.Int(run[0]), 0); i == 2 && slot <= min(resp.Int(run[1]), slotCount-1); slot++ {
				l.owners[slot] = addr
			}
		}
	}
	return l
}

// confirm returns the layout to believe. In a failover, a bystander sees the former owner or none for a
// while, also after we have learnt of the new one. So a change counts once the node that it concerns agrees.
func (t *Topology) confirm(asked *backend.Node, l layout) (_ layout, ok bool) {
	m := t.Current()
	if m == nil || m.Kind != Cluster {
		return l, true
	}
	for slot, addr := range l.owners {
		owner := m.Nodes[m.slots[slot]]
		if addr == owner.Addr {
			continue
		}
		witness := owner
		if addr != "" {
			witness = t.Node(addr)
		}
		if witness == asked || !owner.Up() {
			break
		}
		reply, err := witness.Ask("CLUSTER", "SLOTS")
		if err != nil || resp.IsError(reply) {
			return l, addr == ""
		}
		return parseSlots(witness, reply), true
	}
	return l, true
}

// setSlots takes in a reply to CLUSTER SLOTS.
func (t *Topology) setSlots(asked *backend.Node, reply []byte) error {
	l, ok := t.confirm(asked, parseSlots(asked, reply))
	if !ok {
		return nil
	}
	if len(l.members) == 0 {
		return errors.New("cannot reach Redis: the Cluster at " + asked.Addr + " has no slots assigned")
	}
	slices.Sort(l.members)
	t.mu.Lock()
	defer t.mu.Unlock()
	if m := t.Current(); m != nil && m.Kind != Cluster { // seeds that disagree were asked side by side
		return nil
	}
	t.members = slices.Compact(l.members)
	t.setOwners(func(slot int) string { return l.owners[slot] })
	return nil
}

// address completes an endpoint. A node that does not know its host leaves it to whoever asked.
func address(asked *backend.Node, host, port string) string {
	if host == "" || host == noName {
		host, _, _ = net.SplitHostPort(asked.Addr)
	}
	return net.JoinHostPort(host, port)
}

// setOwners publishes a Cluster's Map. A slot without an owner goes to the first node, whose answer
// will be CLUSTERDOWN or a redirect. The caller holds mu.
func (t *Topology) setOwners(owner func(slot int) string) {
	index := map[string]uint16{}
	for slot, last := 0, ""; slot < slotCount; slot++ {
		if addr := owner(slot); addr != last && addr != "" {
			index[addr], last = 0, addr
		}
	}
	m := &Map{Kind: Cluster, slots: new([slotCount]uint16)}
	for i, addr := range slices.Sorted(maps.Keys(index)) {
		index[addr], m.Nodes = uint16(i), append(m.Nodes, t.node(addr))
	}
	former, losers := t.Current(), map[*backend.Node]bool{}
	for slot, last, i := 0, "", uint16(0); slot < slotCount; slot++ {
		if addr := owner(slot); addr != last {
			last, i = addr, index[addr]
		}
		m.slots[slot] = i
		if former != nil && former.Nodes[former.slots[slot]] != m.Nodes[i] {
			losers[former.Nodes[former.slots[slot]]] = true
		}
	}
	// A node that is importing its first slot is in no Map, and is kept for as long as ASK names it.
	maps.DeleteFunc(t.importing, func(_ string, last time.Time) bool { return time.Since(last) > t.opts.Backend.Timeout })
	for n := range losers {
		n.Drop() // already now, since strict reads ask the owner that the Map names
	}
	t.publish(m, slices.Collect(maps.Keys(t.importing))...)
	for n := range losers {
		n.Drop()
		n.Notify(backend.KeysMoved)
	}
}
