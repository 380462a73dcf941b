package batch

import (
	"bytes"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/replica"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/route"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// opState is how far an op is from its reply.
type opState uint8

const (
	unsent    opState = iota // to be sent as it is
	undecided                // a cacheable read, to be planned
	sent                     // waiting for its reply, and with a fill if it has one
	cached                   // expected to hit, once the ops before it are done
	joined                   // waiting for the same fill as another read
	behind                   // a read to be sent again, once the ops before it are done
	done
)

// Op is one command of a batch, or one node's piece of it. It fills five lines of the processor's cache, and what
// is looked at when its reply has come lies together. The benchmark "miss-pipelined" shows what that earns.
type Op struct {
	state    opState
	pinned   bool       // it is a hit that rests on a pin
	shadowed bool       // it would have been a hit
	skip     stats.Skip // why it has no fill
	partial  bool       // it is an MGET, sent without the keys that are cached
	// Fixed means that it goes to Node whoever owns its key.
	Fixed bool
	// Asking means that it went there after ASKING, because its slot is moving.
	Asking bool
	// Hidden means that the client did not send it.
	Hidden bool

	request  *nodeRequest
	at, end  int // its replies within the request's
	reply    []byte
	fill     *cache.Fill
	turn     int    // while it is an ordered read: see Request.Omitted
	from, to int    // a snapshot's parts within the batch's
	hit      string // in place of reply
	// Of a ReadOnly.
	queuedReads, answered int

	Spec *command.Spec
	// Repeats is how many more times the client has sent the same read straight after it.
	Repeats int
	// Err is why Redis gave no reply. The op then has an error of ours for one.
	Err error
	// Rewrite, if set, is for the caller to apply to the reply.
	Rewrite func(reply []byte) []byte
	// Merge, if set, is for the caller to make one reply of those of this op and the next Pieces-1.
	Merge   route.Merge
	Pieces  int
	tx      *Transaction
	replica *replica.State // if one was chosen for it

	// Node is where the op went last.
	Node *backend.Node
	// Caching is the client's CLIENT CACHING, to go before it each time it is sent.
	Caching []byte
	raw     []byte
	query   cache.Query // Key chooses the node of any op that has one
	// hadFrom and hadTo are from and to for a snapshot that is sent again, and so may yet be answered stale.
	hadFrom, hadTo int32
}

// AppendReply appends the op's reply as Redis gave it.
func (o *Op) AppendReply(out []byte) []byte { return append(append(out, o.reply...), o.hit...) }

// Reply returns the op's reply as Redis gave it.
func (o *Op) Reply() []byte {
	if o.reply == nil {
		return []byte(o.hit)
	}
	return o.reply
}

// AppendPushes appends what Redis sent unasked before the reply to o.
func (b *Batch) AppendPushes(out []byte, o *Op) []byte {
	if o.request == nil {
		return out
	}
	return b.sender.Dedicated.AppendPushes(out, &o.request.Request, o.end-1)
}

// Key returns the key that chose the op's node.
func (o *Op) Key() []byte { return o.query.Key }

func (o *Op) reads() uint64 { return uint64(o.Reads() + o.Repeats) }

func (o *Op) isSnapshot() bool { return o.to > o.from }

// pure reports whether the op may be sent again on its own.
func (o *Op) pure() bool { return o.Spec.Pure && o.tx == nil }

func (o *Op) queued() bool { return o.tx != nil && bytes.Equal(o.reply, resp.Queued) }

func (o *Op) neverSent() bool { return o.Err != nil && o.request != nil && !o.request.Written }

// again makes o a plain command that is yet to be sent. Any fill that it still has is another's.
func (o *Op) again() {
	if o.isSnapshot() {
		o.hadFrom, o.hadTo = int32(o.from), int32(o.to)
	}
	o.state, o.fill, o.replica, o.from, o.to = unsent, nil, nil, 0, 0
}
