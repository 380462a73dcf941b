package batch

import (
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

var cmdAsking = resp.Command("ASKING")

// nodeRequest is the share of a batch that goes to one node.
type nodeRequest struct {
	backend.Request
	node *backend.Node
	lane *backend.Lane // nil if the batch is dedicated
	conn submitter
	// downgrade means that the replies are in RESP3, and the client speaks RESP2.
	downgrade bool
	away      bool // submitted, and not back
	// otherLane means that it has failed while its node had a working lane. That is looked at once for all of
	// its ops, since a part of a transaction must never be sent again without the rest.
	otherLane bool
	existing  map[string]bool // see raisesMiss
}

// submitter is a lane or a dedicated connection.
type submitter interface {
	Submit(r *backend.Request, done chan<- *backend.Request)
}

// exchange sends the ops that need Redis, one request per node, until each has its reply.
func (b *Batch) exchange() {
	var tries tries
	unjoined := false
	for again := true; again; again = b.reschedule(&tries) || unjoined {
		nodes := b.shared.Topology.Current() // after the clock was read: see Topology.publish
		for b.writes > 0 && b.sender.Dedicated.AwaitSetups() && nodes != b.shared.Topology.Current() {
			nodes = b.shared.Topology.Current() // which may have brought setups of its own
		}
		if nodes != b.Nodes || b.submitted > 0 {
			b.leaveOrder()
		}
		b.Nodes = nodes
		b.prefetchFills()
		for i := range b.ops {
			if len(b.order.lanes) > 0 {
				b.planOrderedWrites(i)
			}
			b.trailing = i >= b.writes
			if o := &b.ops[i]; o.state == undecided && b.shadow {
				b.planInShadow(o, b.trailing)
			} else if o.state <= undecided {
				b.plan(o, b.trailing)
			}
		}
		b.submit()
		unjoined = len(b.joinPins) > 0 && !b.awaitJoinedBeforeWrites()
	}
	b.endJoinPins()
}

func (b *Batch) prefetchFills() {
	keys := b.ahead[:0]
	for i := range b.ops {
		if o := &b.ops[i]; o.state == undecided {
			keys = append(keys, o.query.Key)
		}
		if len(keys) == cap(keys) || i == len(b.ops)-1 {
			b.shared.Cache.PrefetchSlots(keys)
			keys = keys[:0]
		}
	}
}

// plan decides how a read is answered, and adds what must be sent to its node's request. A read with
// no write after it may wait for the cache: should that fail, it is sent later.
func (b *Batch) plan(o *Op, mayWait bool) {
	if o.tx != nil {
		b.planQueued(o)
		return
	}
	read := o.state == undecided
	if read && b.mayServeStale() && b.awayAndUnasked(b.Nodes.Owner(o.query.Key)) && b.answerStale(o) {
		return
	}
	if read && len(b.order.lanes) > 0 && !b.shadow && !o.isSnapshot() && b.planOrderedRead(o) {
		return
	}
	if read && !mayWait && b.hitPinned(o) {
		return
	}
	if read && o.isSnapshot() {
		b.planSnapshot(o, mayWait)
		return
	}
	if read && mayWait && b.expectHit(&o.query) {
		o.state = cached
		return
	}
	r := b.requestFor(o)
	if read {
		b.sender.Tally.Misses += o.reads()
		b.sender.Tally.Skipped[stats.InFlight] += uint32(o.Repeats)
		join := cache.JoinNone
		if o == &b.ops[len(b.ops)-1] {
			join = cache.JoinAny
		} else if mayWait {
			join = cache.JoinAhead
		}
		var found bool
		o.fill, found = b.beginFill(o, &o.query, r, join)
		if found {
			o.state, o.replica = joined, nil
			return
		}
	}
	b.enlist(o, r)
	b.addPreamble(r, o.Asking, o.Caching)
	if o.fill != nil {
		b.filling = append(b.filling, o.query.Key)
		r.AskLife(o.fill)
		if b.fieldsMatter(o) {
			r.askFieldLives(o)
		}
	}
	r.add(o.raw, o.commands())
	o.end = r.Count
	if o.fill != nil && !b.tracks(o.query.Key) {
		r.AskLife(o.fill)
	}
}

// addPreamble adds what must come just before a command. Redis forgets ASKING at CLIENT CACHING, and the
// other way round. What the command reads may then go untracked, so the client is told to keep nothing.
func (b *Batch) addPreamble(r *nodeRequest, asking bool, caching []byte) {
	switch {
	case asking:
		r.add(cmdAsking, 1)
		if caching != nil {
			b.sender.Dedicated.Invalidate()
		}
	case caching != nil:
		r.add(caching, 1)
	}
}

func (b *Batch) enlist(o *Op, r *nodeRequest) {
	if o.request == nil && !o.Hidden {
		b.sender.Tally.Forwarded += uint64(o.commands())
	}
	o.state, o.request, o.at = sent, r, r.Count
	o.reply, o.hit, o.Err = nil, "", nil
}

func (r *nodeRequest) add(commands []byte, replies int) {
	r.Commands, r.Count = append(r.Commands, commands...), r.Count+replies
}

// requestFor chooses the node of o.
func (b *Batch) requestFor(o *Op) *nodeRequest {
	switch {
	case o.Fixed || o.Asking:
	case o.query.Key != nil:
		o.Node = b.Nodes.Owner(o.query.Key)
		if b.router != nil && b.trailing {
			b.offload(o)
		}
	default:
		o.Node = b.Nodes.Any()
	}
	return b.requestTo(o.Node)
}

func (b *Batch) requestTo(node *backend.Node) *nodeRequest {
	for _, r := range b.requests[b.submitted:] {
		if r.node == node {
			return r
		}
	}
	if len(b.requests) == cap(b.requests) {
		b.requests = append(b.requests, nil)[:len(b.requests)]
	}
	b.requests = b.requests[:len(b.requests)+1]
	last := &b.requests[len(b.requests)-1]
	if *last == nil {
		*last = new(nodeRequest)
	}
	r := *last
	// A paused write would hold up everyone's reads behind it, and is meant to wait.
	r.existing = nil
	r.node, r.Long = node, b.long || b.writes > 0 && !node.IsReplica() && b.shared.Writes.Paused(b.now)
	switch ordered := b.order.laneTo(node); {
	case b.dedicated:
		r.lane, r.conn = nil, b.sender.Dedicated.Pipe(node)
	case ordered != nil:
		r.lane, r.conn, r.downgrade = ordered.Lane, ordered, ordered.RESP3() && !b.sender.Identity.RESP3
		r.Ordering = backend.Ordering{Table: b.Table, Identity: b.sender.Identity.Number, AbsentLife: b.absentLife(false)}
	default:
		r.lane = node.Lane(&b.sender.Identity.Identity, b.laneNumber(r.Long))
		r.conn = r.lane
	}
	if b.changes && !node.IsReplica() {
		b.sender.Unwaited.note(r.lane, b.dedicated)
	}
	return r
}

// submit sends the new requests and waits for them. Each one's fills are finished as soon as it is
// back, since other clients may have joined them and care nothing for our other nodes.
func (b *Batch) submit() {
	requests := b.requests[b.submitted:]
	b.submitted = len(b.requests)
	if cap(b.answers) < len(requests) {
		b.answers = make(chan *backend.Request, 2*len(requests))
	}
	if b.dedicated && !b.blocking { // a blocked client must go on getting messages
		b.sender.Dedicated.HoldPushes()
	}
	if b.blocking {
		b.beginWait()
	}
	b.beginReads()
	waiting := 0
	for _, r := range requests {
		r.away = r.Count > 0
		if r.away {
			r.SetOwn(b.sender.Checks)
			r.conn.Submit(&r.Request, b.answers)
			waiting++
		}
	}
	if b.blocking {
		defer b.sender.Dedicated.WatchClient()()
	}
	b.unpin(requests)
	for range waiting {
		answered := <-b.answers
		for _, r := range requests {
			if &r.Request == answered {
				r.away, b.company = false, r.Company
				r.otherLane = r.Err != nil && !b.dedicated && r.node.HasLane(&b.sender.Identity.Identity)
			}
		}
		b.unpin(requests)
		b.takeReplies(answered)
	}
}

func (b *Batch) takeReplies(answered *backend.Request) {
	if router := b.shared.Writes.Replicas.Router(); router != nil || b.router != nil {
		b.noteReads(router, answered)
	}
	if len(b.filling) > 1 {
		b.shared.Cache.PrefetchChanges(b.filling, true)
	}
	b.filled, b.filling = 0, b.filling[:0]
	for i := range b.ops {
		if o := &b.ops[i]; o.state == sent && &o.request.Request == answered {
			o.reply = answered.Reply(o.end - 1)
			if o.request.downgrade {
				o.reply = resp.Downgrade(o.reply, o.Spec.Shape(o.raw))
			}
			if o.turn > 0 {
				b.countOrderedRead(o)
			}
			if len(o.reply) >= largeReply {
				b.shared.large.note(o.Spec.Name, o.query.Key)
			} else if b.exclusive > 0 && o.reply != nil {
				b.shared.large.noteSmall(o)
			}
			if o.fill != nil || o.isSnapshot() {
				b.finishFills(o, o.reply)
			}
		}
	}
}
