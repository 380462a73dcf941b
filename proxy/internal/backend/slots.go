package backend

import "github.com/nearcache/nearcache/proxy/internal/resp"

// A node of a Cluster that loses a slot does not report its keys, and goes on answering PINGs. So where a
// fence must prove that the node still owns them, each PING of the link has a CLUSTER SLOTS behind it.

var cmdPingAndSlots = append(resp.Command("PING"), resp.Command("CLUSTER", "SLOTS")...)

// SlotCheck compares what a node says of its slots with what the proxy takes it to own. It must not wait.
type SlotCheck interface {
	// Needed reports whether the node is part of a Cluster, and any key is strict.
	Needed() bool
	// Passes takes the node's reply to CLUSTER SLOTS, and reports whether it has lost no slot.
	Passes(n *Node, slots []byte) bool
}

func (t *tracker) askSlotsWithPings(flush []*Request) {
	if check := t.node.opts.Slots; check == nil || !check.Needed() {
		return
	}
	for _, r := range flush {
		if r.Heartbeat() {
			r.Commands, r.Count = cmdPingAndSlots, 2
		}
	}
}

// checkSlots comes before a heartbeat counts as proof.
func (t *tracker) checkSlots(heartbeat *Request) {
	slots := heartbeat.Reply(1)
	if slots != nil && !resp.IsError(slots) && !t.node.opts.Slots.Passes(t.node, slots) {
		t.node.opts.Cache.Drop(t.source)
	}
}
