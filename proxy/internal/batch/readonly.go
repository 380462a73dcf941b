package batch

import (
	"bytes"

	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/route"
)

// ReadOnly is a transaction of cacheable reads. It travels as one op, which is a snapshot of all their parts,
// and like any read can be sent again.
type ReadOnly struct {
	// Commands run from MULTI to EXEC.
	Commands []byte
	Reads    int
	// Answered is how many of the commands the client has had its reply to.
	Answered int
}

// RecallTransaction appends the remaining replies to t, if all its reads are cached. The batch must be empty.
func (b *Batch) RecallTransaction(out []byte, t *ReadOnly) ([]byte, bool) {
	longer, ok := out, !b.shadow && b.addTransactionParts(t)
	if ok {
		longer = resp.AppendHeader(t.AppendQueued(out), '*', t.Reads)
		longer, ok = b.assemble(longer, b.parts, nil, b.now, b.shared.Lanes)
	}
	b.dropParts(0)
	if !ok {
		return out, false
	}
	return longer, true
}

// AppendQueued appends the replies to the MULTI and the reads, as far as the client has not had them.
func (t *ReadOnly) AppendQueued(out []byte) []byte {
	if t.Answered == 0 {
		out = append(out, resp.OK...)
	}
	for range 1 + t.Reads - max(1, t.Answered) {
		out = append(out, resp.Queued...)
	}
	return out
}

// AddTransaction appends t, whose bytes must last until Reset. It reports false if t cannot be one op.
func (b *Batch) AddTransaction(t *ReadOnly) bool {
	from := len(b.parts)
	if !b.addTransactionParts(t) {
		return false
	}
	o := b.Add(&command.Call{Raw: t.Commands, Spec: command.ReadOnlyTransaction}, b.parts[from].query.Key)
	o.state, o.from, o.to, o.queuedReads, o.answered = undecided, from, len(b.parts), t.Reads, t.Answered
	return true
}

func (b *Batch) addTransactionParts(t *ReadOnly) bool {
	if t.Reads == 0 || !b.shared.Identities.Grants(b.sender.Identity, b.now).Transacts() {
		return false
	}
	from := len(b.parts)
	var c command.Call
	c.Args = b.args
	rest := c.Next(t.Commands)
	for range t.Reads {
		rest = c.Next(rest)
		c.Spec = b.memo.Lookup(b.Table, c.Args)
		if c.Spec.Class != command.Cacheable || !b.addParts(&c) || len(b.parts)-from > maxParts {
			b.dropParts(from)
			return false
		}
	}
	b.args = c.Args[:0]
	parts := b.parts[from:]
	b.keys = b.keys[:0]
	for i := range parts {
		b.keys = append(b.keys, parts[i].query.Key)
	}
	if !route.Together(b.Nodes, command.Harmless, b.keys) {
		b.dropParts(from)
		return false
	}
	// No fence can show that entries without tracking go together. Those of one EXEC do.
	if len(parts) > 1 && !b.allTracked(parts) {
		b.bind(parts, t.Commands)
	}
	return true
}

// commands returns how many commands the op is.
func (o *Op) commands() int {
	if o.queuedReads == 0 {
		return 1
	}
	return o.queuedReads + 2
}

func (o *Op) appendExecHeader(out []byte) []byte {
	if o.queuedReads == 0 {
		return out
	}
	return resp.AppendHeader(out, '*', o.queuedReads)
}

// completeTransactions puts the replies to the earlier commands of each ReadOnly before that to its EXEC.
func (b *Batch) completeTransactions() {
	for i := range b.ops {
		if o := &b.ops[i]; o.queuedReads > 0 {
			o.reply = append(o.earlierReplies(), o.reply...)
		}
	}
}

func (o *Op) earlierReplies() (out []byte) {
	if !resp.IsError(o.reply) {
		t := ReadOnly{Reads: o.queuedReads, Answered: o.answered}
		return t.AppendQueued(make([]byte, 0, o.commands()*len(resp.Queued)+len(o.reply)))
	}
	if !bytes.Equal(o.reply, o.request.Reply(o.end-1)) { // the error is ours
		return bytes.Repeat(o.reply, o.commands()-1-o.answered)
	}
	for i := o.end - o.commands() + o.answered; i < o.end-1; i++ {
		out = append(out, o.request.Reply(i)...)
	}
	return out
}
