package backend

import (
	"bytes"
	"sync"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// An ordered lane carries the writes to an identity's hot keys, and keeps their entries in Redis's order.
// It speaks RESP3 and is not redirected, so Redis answers a flush like this:
//
//	INCR k                          :8
//	                                invalidate k    older than the refill, whoever caused it
//	CLIENT CACHING yes, PTTL k      tracked again
//	GET k                           "8"
//	                                invalidate k    newer, so the refill is not stored
//
// The reader swaps the entries, and only then hands back the requests of that flush.

const orderedLane = -2

// OrderedLane is a Lane that takes requests with Ordering.
type OrderedLane struct {
	*Lane

	answering *flush // the reader's: the flush that has had some of its replies

	mu      sync.Mutex // guards flushes
	flushes []*flush   // written and not settled, oldest first
}

// flush is the requests of one write to the socket, if any of them concerns a hot key.
type flush struct {
	requests []*Request // the clients', then own; some may have had nothing to send
	last     *Request   // of those that were sent
	keys     map[string]*keyInFlush
	written  []*keyInFlush
	own      Request // the refills
	rules    Ordering
}

// keyInFlush is what a flush does to one hot key.
type keyInFlush struct {
	hot     *cache.Hot
	written bool
	sent    []sentRead // since its last write
	refill
}

// sentRead is a read whose reply also serves the same read later in the flush.
type sentRead struct {
	request *Request
	turn    *turn
}

const maxSentReads = 16

var spareFlushes = sync.Pool{New: func() any { return &flush{keys: map[string]*keyInFlush{}} }}

// OrderedLane returns an identity's ordered lane, or nil if it cannot have one that refills.
func (n *Node) OrderedLane(identity *Identity) *OrderedLane {
	if n.mode().tracks && n.currentTracker() == nil || n.ReportsMisses() {
		return nil
	}
	o, _ := n.Lane(identity, orderedLane).owner.(*OrderedLane)
	if o == nil || o.Source.Lost() {
		return nil
	}
	return o
}

func (l *Lane) makeOrdered() {
	l.owner = &OrderedLane{Lane: l}
	if l.Source != l.node.nowhere {
		l.Source.Ordered = true
	}
	l.side.needed.Store(false)
}

// RESP3 reports whether the lane's replies are in RESP3, whatever its identity speaks.
func (o *OrderedLane) RESP3() bool { return o.tracker != nil || o.identity.RESP3 }

// Submit is Pipe.Submit. A side lane would have no order with this one, so none is used.
func (o *OrderedLane) Submit(r *Request, done chan<- *Request) { o.Pipe.Submit(r, done) }

func (o *OrderedLane) connect() (*Conn, error) {
	return o.open(o.Pipe, "nearcache-lane-ordered", [][]byte{cmdRESP3, cmdTrackNothing}, optional)
}

func (o *OrderedLane) beforeWrite(requests []*Request) []*Request {
	if o.side.needed.Load() {
		o.disown()
		for _, r := range requests {
			r.withoutOptIns(nil)
		}
	}
	f := o.plan(requests)
	if f == nil {
		return requests
	}
	requests = requests[:0]
	for _, r := range f.requests {
		r.flush = f
		if r.omitted < r.Count {
			requests = append(requests, r)
			f.last = r
		}
	}
	if f.last == nil {
		o.settle(f, clock.Now())
		return requests
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.flushes = append(o.flushes, f)
	return requests
}

// plan decides which reads need not be sent, and adds the refills. It returns nil if no key is hot.
func (o *OrderedLane) plan(requests []*Request) (f *flush) {
	now := clock.Now()
	for _, r := range requests {
		for i := range r.turns {
			if f == nil {
				f, _ = spareFlushes.Get().(*flush)
				f.rules = r.Ordering
			}
			if t := &r.turns[i]; t.write {
				f.noteWrite(t.hot)
			} else {
				o.planRead(f, r, t, now)
			}
		}
	}
	if f == nil {
		return nil
	}
	f.requests = append(f.requests, requests...)
	for _, k := range f.written {
		o.addRefill(f, k, now)
	}
	if f.own.Count > 0 {
		f.own.own, f.own.done = true, make(chan *Request, 1)
		f.requests = append(f.requests, &f.own)
	}
	return f
}

func (f *flush) key(hot *cache.Hot) *keyInFlush {
	k := f.keys[string(hot.Key())]
	if k == nil {
		k = &keyInFlush{hot: hot}
		f.keys[hot.Name()] = k
	}
	return k
}

func (f *flush) noteWrite(hot *cache.Hot) {
	k := f.key(hot)
	k.sent = k.sent[:0]
	if !k.written {
		k.written = true
		hot.Unsettle()
		f.written = append(f.written, k)
	}
}

// planRead answers a read from the entry if no write is ahead of it, or else from the same read since the last write.
func (o *OrderedLane) planRead(f *flush, r *Request, t *turn, now clock.Time) {
	c := o.node.opts.Cache
	if t.hot.Settled() {
		hit, ok := c.Lookup(&t.query, now)
		if ok && hit.Proven >= max(now-o.node.opts.Lease, hit.Source.Due(now)) {
			r.omit(t, hit.Reply(), nil, 0)
			return
		}
	}
	c.NoteOrderedRead(t.hot, &t.query)
	k := f.key(t.hot)
	for _, sent := range k.sent {
		if q := &sent.turn.query; q.Variant == t.query.Variant && bytes.Equal(q.Tail, t.query.Tail) {
			r.omit(t, "", sent.request, sent.turn.index)
			return
		}
	}
	if len(k.sent) < maxSentReads {
		k.sent = append(k.sent, sentRead{r, t})
	}
}

func (o *OrderedLane) take(frame []byte, r *Request) bool {
	if frame[0] != '>' {
		if r != nil {
			o.answering = r.flush
			r.takeOmitted()
		}
		return o.Lane.take(frame, r)
	}
	if o.tracker != nil {
		o.tracker.invalidate(frame, &o.pushes, o)
	}
	return true
}

// awaitsRefill reports whether a key that Redis has just reported is about to be swapped for what it
// holds after that change. If its refill has been read already, that is not stored.
func (o *OrderedLane) awaitsRefill(key []byte) bool {
	f := o.answering
	if f == nil {
		return false
	}
	k := f.keys[string(key)]
	if k == nil || !k.written || len(k.Reads) == 0 {
		return false
	}
	if f.own.Answered() > k.first {
		o.node.opts.Cache.Untracked(&k.Refill)
		return false
	}
	return true
}

func (o *OrderedLane) answered(r *Request, now clock.Time) {
	f := r.flush
	if f == nil {
		o.Lane.answered(r, now)
		return
	}
	if r != f.last {
		return
	}
	o.answering = nil
	o.mu.Lock()
	o.flushes = append(o.flushes[:0], o.flushes[1:]...)
	o.mu.Unlock()
	o.settle(f, now)
}

// settle makes the writes of a flush take effect, and lets their clients hear of it.
func (o *OrderedLane) settle(f *flush, now clock.Time) {
	for _, k := range f.written {
		o.readRefill(f, k, now)
	}
	o.swap(f, now)
	for _, r := range f.requests {
		r.takeOmitted() // while the requests that it copies from are still ours
	}
	for _, r := range f.requests {
		if r.Written {
			o.Lane.answered(r, now)
		} else {
			r.handBack()
		}
	}
	clear(f.keys)
	clear(f.requests)
	clear(f.written)
	f.own.Reset()
	f.requests, f.written, f.last = f.requests[:0], f.written[:0], nil
	spareFlushes.Put(f)
}

func (o *OrderedLane) swap(f *flush, now clock.Time) {
	refills := make([]*cache.Refill, 0, 16)
	for _, k := range f.written {
		refills = append(refills, &k.Refill)
	}
	o.node.refills.Add(uint64(o.node.opts.Cache.Swap(refills, now)))
}

// ended drops the keys whose writes may have run. The pipe hands back the requests that it still has.
func (o *OrderedLane) ended(e ending) {
	o.Lane.ended(e)
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, f := range o.flushes {
		for _, k := range f.written {
			k.Reads = nil
		}
		o.swap(f, clock.Now())
	}
	for _, f := range o.flushes {
		for _, r := range f.requests {
			if r.Written && r.Answered() < r.Count {
				continue
			}
			if !r.Written {
				r.Err = e.err
			}
			r.handBack()
		}
	}
	o.flushes = nil
}
