// Package batch takes some commands of one client to Redis and back, and gives their replies in order.
//
// A client has one batch in flight at most, which keeps its commands in order whichever connections
// they take. A batch goes wholly over shared lanes or wholly over the client's dedicated connections,
// as one request for each node. A command is sent again only if it did not run, or is a read with no
// write behind it.
package batch

import (
	"bytes"
	"cmp"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/dedicated"
	"github.com/nearcache/nearcache/proxy/internal/replica"
	"github.com/nearcache/nearcache/proxy/internal/route"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/proxy/internal/topology"
	"github.com/nearcache/nearcache/proxy/internal/writes"
)

// A lane cannot wait for a client, so a batch's replies are all in memory at once. The number of
// commands in a batch therefore follows the size of the replies.
const (
	firstWindow = 64
	maxWindow   = 1024
	windowBytes = 1 << 20
)

// Shared is what the batches of all clients have in common.
type Shared struct {
	Settings   *settings.Live
	Cache      *cache.Cache
	Topology   *topology.Topology
	Commands   *access.Commands
	Identities *access.Identities
	Writes     *writes.Keeper
	Logger     *slog.Logger
	// Overlap makes every key strict, for as long as an upgrade has two processes serve.
	Overlap        atomic.Bool
	Lease, Timeout time.Duration
	// Lanes is the number of lanes that each identity has to a node for reads, and again for writes.
	Lanes int

	large         largeReplies
	exclusive     exclusiveLanes
	warnedOfMoved atomic.Bool
	stamps        atomic.Uint64 // the latest: see parts.go
	supposedFence atomic.Int64  // see supposeFence
}

// Sender is the client for which batches run.
type Sender struct {
	Number   int
	Settings access.Settings
	// Identity is nil until the client may use lanes and the cache.
	Identity  *access.Identity
	Dedicated *dedicated.Set
	Tally     stats.Tally
	Unwaited  Unwaited
	// LanesRefused means that its login no longer opens a lane, as after a change of password.
	// Redis goes on serving a connection that it has let in, so a dedicated one may still do.
	LanesRefused bool
	// Checks means that it is no client, but verifies hits. It fills nothing, and its hits are proven as in strict mode.
	Checks bool

	window int // the most commands in one batch
}

// Batch is the commands that a client has sent since its last replies. It is for one goroutine.
type Batch struct {
	// Table and Nodes are the commands and the topology as they were when last looked at.
	Table *command.Table
	Nodes *topology.Map
	// Settings are those that were in force when the clock was last read.
	Settings *settings.Snapshot

	shared      *Shared
	sender      *Sender
	now, since  clock.Time // a hit must not have expired by now, and must be proven since then
	shadow      bool
	ruled       bool // a rule may give a key another since
	stale       staleSearch
	afterScript bool // see AfterScript
	company     int  // see Company

	ops       []Op
	writes    int  // ops up to and including the last that is not a pure read
	changes   bool // some op may be replicated
	long      bool // some op is meant to run long
	blocking  bool // the last op may wait without end
	dedicated bool
	exclusive int            // which of the exclusive lanes it has, from 1, or 0; beyond exclusiveLaneCount, one that closes after it
	effect    command.Effect // the widest
	written   [][]byte       // the keys that it writes
	writtenBy []int          // for each of them, the first op that may
	pending   writes.Pending
	order     ordering
	pins      []pin
	joinPins  []cache.Pin
	delayable map[string]bool // see MustWait; true if written

	router      *replica.Router // nil if all reads go to the primaries
	trailing    bool            // the op that is being planned has no write after it
	args, named [][]byte        // room for keysOf

	parts []part   // of the snapshots
	tails []byte   // of the parts that follow
	keys  [][]byte // room for addParts
	memo  command.Memo

	requests  []*nodeRequest // beyond its length, requests to use again
	submitted int            // how many of them
	answers   chan *backend.Request
	filling   [][]byte   // the keys of the fills
	filled    clock.Time // a time after the request in hand came back, or 0
	ahead     [32][]byte
}

// Begin readies an empty batch for a sender.
func (b *Batch) Begin(shared *Shared, sender *Sender) {
	b.shared, b.sender, b.afterScript, b.company = shared, sender, false, 0
	b.Table, b.Nodes = shared.Commands.Table(), shared.Topology.Current()
	sender.window = cmp.Or(sender.window, firstWindow)
	b.ReadClock()
}

// ReadClock is called once per round and after each wait, not per command. Every command that it
// serves had arrived by then.
func (b *Batch) ReadClock() {
	b.now, b.Settings = clock.Now(), b.shared.Settings.Load()
	b.since = b.now
	b.shadow = b.Settings.Caching == settings.Shadow && !b.sender.Checks
	allStrict := b.shared.Overlap.Load() || b.sender.Checks
	b.ruled = len(b.Settings.Rules) > 0 && !allStrict
	if !allStrict && b.Settings.Consistency != settings.Strict {
		b.since -= b.shared.Lease
	}
}

// Now returns the time when the clock was last read.
func (b *Batch) Now() clock.Time { return b.now }

// Empty reports whether no command is waiting.
func (b *Batch) Empty() bool { return len(b.ops) == 0 }

// Full reports whether the batch must run before it takes more.
func (b *Batch) Full() bool { return len(b.ops) >= b.sender.window }

// Company returns how many other clients have got their replies from Redis together with this round's.
func (b *Batch) Company() int { return b.company }

// Dedicate sends the batch over the sender's dedicated connections.
func (b *Batch) Dedicate() { b.dedicated = true }

// Dedicated reports whether the batch goes, or went, over the sender's dedicated connections.
func (b *Batch) Dedicated() bool { return b.dedicated }

// Block announces that the last op may wait without end, so that Redis must hear if the client leaves.
func (b *Batch) Block() { b.blocking = true }

// Hold keeps what a write may change out of the cache, from when the batch runs until it has. It comes
// before the write is added.
func (b *Batch) Hold(effect command.Effect, keys [][]byte) {
	if effect == command.NoEffect {
		return
	}
	b.effect, b.written = max(b.effect, effect), append(b.written, keys...)
	for range keys {
		b.writtenBy = append(b.writtenBy, len(b.ops))
	}
}

// Add appends a command for the node of key, or for any node if that is nil. The caller may complete
// the op in place, since an op is too large to copy for every command.
func (b *Batch) Add(c *command.Call, key []byte) *Op {
	b.ops = slices.Grow(b.ops, 1)[:len(b.ops)+1] // Reset has cleared it
	o := &b.ops[len(b.ops)-1]
	o.raw, o.Spec, o.Rewrite = c.Raw, c.Spec, c.Rewrite
	o.query.Key = key
	b.long = b.long || c.Spec.Long
	if !c.Spec.Pure {
		b.writes = len(b.ops)
		b.changes = b.changes || c.Spec.Effect != command.NoEffect || c.Spec.Class == command.Plain
	}
	return o
}

// AddAlongside appends a command for the same node as the last op.
func (b *Batch) AddAlongside(c *command.Call) {
	o := b.Add(c, b.ops[len(b.ops)-1].query.Key)
	last := &b.ops[len(b.ops)-2]
	o.Node, o.Fixed = last.Node, last.Fixed
}

// MergeLast makes the last so many ops the pieces of one command, and returns the first of them.
func (b *Batch) MergeLast(pieces int, merge route.Merge) *Op {
	o := &b.ops[len(b.ops)-pieces]
	o.Merge, o.Pieces = merge, pieces
	return o
}

// AddRead appends a read that may be a hit, a fill, or a wait for another's fill.
// With nothing between them, one reply serves the same read twice.
func (b *Batch) AddRead(c *command.Call, q *cache.Query) {
	if last := len(b.ops) - 1; last >= 0 && !b.shadow && b.ops[last].state == undecided && bytes.Equal(b.ops[last].raw, c.Raw) {
		b.ops[last].Repeats++
		return
	}
	o := b.Add(c, nil)
	o.query, o.state = *q, undecided
}

// AddReply appends a reply that needs nothing from Redis.
func (b *Batch) AddReply(frame []byte) {
	o := b.Add(&command.Call{Spec: command.Harmless}, nil)
	o.state, o.reply = done, frame
}

// Run gets every op its reply, and returns the ops. They last until Reset.
func (b *Batch) Run() []Op {
	b.dedicated = b.dedicated || b.sender.LanesRefused
	if b.expectsLargeReply() {
		b.takeExclusiveLane()
	}
	b.beginWrites()
	b.ReadClock()
	planned := b.now
	b.router = b.shared.Writes.Replicas.Router()
	b.exchangeBeforeTransaction()
	b.exchange()
	b.expose(0)
	b.settle()
	b.ReadClock()
	for !b.resolve(planned) {
		b.exchange()
		b.expose(b.writes)
	}
	if b.router != nil {
		b.endReplicaReads()
	}
	b.releaseExclusiveLane()
	b.completeTransactions()
	if b.dedicated {
		b.recordTransactions()
	}
	return b.ops
}

// settle runs when the batch's writes are done, and before the client hears of them.
func (b *Batch) settle() {
	b.dropFailedWrites()
	if b.pending.Widest() > command.NamedKeys {
		for i := range b.ops {
			if o := &b.ops[i]; !o.Spec.Refused(o.reply) && !o.queued() && !o.neverSent() {
				b.pending.Ran(o.Spec.Effect, o.Node)
			}
		}
	}
	b.shared.Writes.Settle(&b.pending)
}

// Reset empties the batch, whose replies came to so many bytes.
func (b *Batch) Reset(replyBytes int) {
	if replyBytes > windowBytes {
		b.sender.window = max(1, len(b.ops)*windowBytes/replyBytes)
	} else if b.Full() && replyBytes < windowBytes/2 {
		b.sender.window = min(2*b.sender.window, maxWindow)
	}
	b.order.stop()
	clear(b.written)
	b.effect, b.written, b.writtenBy = command.NoEffect, b.written[:0], b.writtenBy[:0]
	if cap(b.written) > 4*maxWindow {
		b.written, b.writtenBy = nil, nil
	}
	for _, r := range b.requests {
		r.Reset()
		r.node, r.lane, r.conn, r.downgrade = nil, nil, nil, false
	}
	clear(b.ops)
	b.dropParts(0)
	b.ops, b.requests, b.filling = b.ops[:0], b.requests[:0], b.filling[:0]
	if cap(b.ops) > 4*maxWindow {
		b.ops = nil
	}
	b.writes, b.submitted, b.delayable = 0, 0, nil
	b.changes, b.long, b.blocking, b.dedicated = false, false, false, false
	b.ReadClock()
}

// Abandon lets go of what other clients may be waiting for, after a panic. The batch must not be
// used again, since a lane may still be writing into it.
func (b *Batch) Abandon() {
	for i := range b.ops {
		if o := &b.ops[i]; o.state != joined {
			b.finishFills(o, nil)
		}
	}
	b.unpin(nil)
	b.endJoinPins()
	b.releaseExclusiveLane()
	if b.pending.Widest() != command.NoEffect {
		b.shared.Cache.Flush()
	}
	b.shared.Writes.Settle(&b.pending)
}
