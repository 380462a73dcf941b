package batch

import (
	"cmp"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

var (
	cmdDiscard = resp.Command("DISCARD")
	// Doom is a command that Redis refuses, which makes it abort the transaction at EXEC.
	Doom = resp.Command("nearcache-aborts-this-transaction")
)

// Transaction is a MULTI and the commands after it, which all go to one node. Redis queues and checks
// each as it comes. The node is known only from the first key, and on a Cluster can change even then, so
// a transaction may have to be discarded on one node and queued again on another.
type Transaction struct {
	// Key decides the node, once there is one.
	Key []byte
	// Node is where it went last. If Fixed, it cannot leave, because keys are watched there.
	Node          *backend.Node
	Fixed, Asking bool
	// Caching is the client's CLIENT CACHING before the MULTI.
	Caching []byte
	// Moved means that it is Fixed and its keys have left the node, so that EXEC has failed or will.
	Moved bool

	openOn     *backend.Node // the dedicated connection that is inside the MULTI
	redirected bool          // what that has queued is spoiled
	planned    bool          // an op of it is in the requests being put together
	replay     []byte        // its commands of earlier batches
	replayed   int           // their number
	read       [][]byte      // the keys of its reads, if there are replicas: see noteReads
}

// Open reports whether a dedicated connection is inside the transaction.
func (t *Transaction) Open() bool { return t.openOn != nil }

// Size returns how many bytes are kept to queue the transaction again.
func (t *Transaction) Size() int { return len(t.replay) }

// AddTo appends a command of a transaction. A batch that leaves one open must be dedicated.
func (b *Batch) AddTo(t *Transaction, c *command.Call, key []byte) *Op {
	o := b.Add(c, key)
	o.tx, b.writes = t, len(b.ops)
	return o
}

func (t *Transaction) target(m *topology.Map) *backend.Node {
	switch {
	case t.Fixed, t.Asking:
		return t.Node
	case t.Open() && !mayChangeNodes(m):
		return t.openOn
	case t.Key != nil:
		return m.Owner(t.Key)
	}
	return cmp.Or(t.openOn, m.Any())
}

// mayChangeNodes reports whether an open transaction is kept, so that another node can queue it again.
func mayChangeNodes(m *topology.Map) bool {
	return m.Kind == topology.Cluster || m.Kind == topology.Ring
}

// exchangeBeforeTransaction gets the replies to what comes before a transaction that the batch leaves open.
// A Cluster could otherwise redirect one of those commands to the connection that is inside the MULTI.
func (b *Batch) exchangeBeforeTransaction() {
	if !b.dedicated || b.Nodes.Kind != topology.Cluster {
		return
	}
	all := b.ops
	last := &all[len(all)-1]
	if last.tx == nil || last.Spec.Verb == command.Exec {
		return
	}
	start := len(all) - 1
	for start > 0 && all[start-1].tx == last.tx {
		start--
	}
	b.ops = all[:start]
	defer func() { b.ops = all }()
	b.exchange()
}

// planQueued adds an op of a transaction to its node's request, after all that the node has yet to see.
func (b *Batch) planQueued(o *Op) {
	t, first := o.tx, !o.tx.planned
	if first {
		t.Node = t.target(b.Nodes)
		if t.Open() && (t.openOn != t.Node || t.redirected) {
			b.sender.Dedicated.Undo(t.openOn, cmdDiscard)
			t.openOn = nil
		}
		t.planned, t.redirected = true, false
	}
	o.Node, o.Fixed = t.Node, true
	r := b.requestFor(o)
	b.enlist(o, r)
	if first && !t.Open() {
		b.addPreamble(r, t.Asking, t.Caching)
		r.add(t.replay, t.replayed)
	}
	r.add(o.raw, 1)
	o.end = r.Count
}

// followTransactions learns from the replies which connections are inside a MULTI.
func (b *Batch) followTransactions() {
	var refused *Transaction
	for i := range b.ops {
		o := &b.ops[i]
		t := o.tx
		if t == nil || o.state != sent {
			continue
		}
		if t.planned && o.Spec.Verb == command.Multi && !t.Open() && t.replayed == 0 && resp.IsError(o.reply) {
			refused = t
		}
		t.planned = false
		switch verb := o.Spec.Verb; {
		case t == refused: // Redis has run the commands one by one
			o.tx, o.Fixed = nil, t.Fixed
		case o.reply == nil:
		case verb == command.Exec, verb == command.Discard && !resp.IsError(o.reply):
			t.openOn = nil
		case b.dedicated:
			t.openOn = t.Node
		}
	}
}

// redirectTransaction sends the whole of a transaction elsewhere, since its node will not run any of it.
func (b *Batch) redirectTransaction(t *Transaction, to topology.Redirect) {
	t.Node, t.Asking, t.redirected = to.To, to.Asking, true
	for i := range b.ops {
		if b.ops[i].tx == t {
			b.ops[i].again()
		}
	}
}

// recordTransactions keeps the commands of a transaction that stays open, in case it must move.
func (b *Batch) recordTransactions() {
	if !mayChangeNodes(b.Nodes) {
		return
	}
	for i := range b.ops {
		o := &b.ops[i]
		if o.tx == nil || !o.tx.Open() || o.tx.Fixed {
			continue
		}
		raw := o.raw
		if !o.queued() && o.Spec.Verb != command.Multi && o.Spec.Verb != command.Watch {
			raw = Doom // the client was told that it failed, so another node must not accept it
		}
		o.tx.replay = append(o.tx.replay, raw...)
		o.tx.replayed++
	}
}
