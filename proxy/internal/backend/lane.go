package backend

import (
	"errors"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// keptBuffer is the most that a buffer keeps from one use to the next.
const keptBuffer = 1 << 20

// Request is commands of one client that travel together, with no other's in between.
type Request struct {
	Commands []byte
	Count    int         // of replies expected
	Long     bool        // no timeout applies
	Trip     *cache.Trip // if it may carry fills

	// The rest is the lane's, until it hands the request back.
	Err     error // why there are fewer replies than Count
	Written bool  // the commands may have reached Redis
	replies []byte
	ends    []int
	sent    clock.Time
	done    chan<- *Request
	pong    chan struct{} // in place of done, for a PING of our own
}

// Reply returns the i-th reply, or nil if it never came.
func (r *Request) Reply(i int) []byte {
	if i >= len(r.ends) {
		return nil
	}
	start := 0
	if i > 0 {
		start = r.ends[i-1]
	}
	return r.replies[start:r.ends[i]]
}

// Reset makes r ready for another use.
func (r *Request) Reset() {
	*r = Request{Commands: Recycle(r.Commands), replies: Recycle(r.replies), ends: r.ends[:0]}
}

// Recycle empties a buffer, and lets go of it if it has grown large.
func Recycle(b []byte) []byte {
	if cap(b) > keptBuffer {
		return nil
	}
	return b[:0]
}

type laneState int32

const (
	laneOpen     laneState = iota // it takes requests, even while it is still dialling
	laneRetiring                  // it closes after the last reply
	laneClosed
)

var errRetired = errors.New("it was being replaced")

// Lane is one connection on which the requests of many clients are batched. Replies come in the
// order of the commands, so a queue pairs them; after any doubt about that order the lane closes.
// It never waits for a client: replies are copied into their request.
type Lane struct {
	// Source is what the lane's fills depend on. It is lost from the start if the lane may not fill.
	Source *cache.Source
	// ID is unique in the process.
	ID uint64

	node   *Node
	link   *Lane              // where Redis reports changes to what this lane reads, if anywhere
	owns   bool               // Source is proven by this lane's PINGs and ends with it
	onPush func(frame []byte) // nil discards pushes
	onLoss func()
	long   bool // it may be held up for any time, so it gets no heartbeat
	// redirect is set on an invalidation link: the id under which Redis knows it.
	redirect string

	state  atomic.Int32 // a laneState, changed under mu
	wake   chan struct{}
	closed chan struct{}

	mu       sync.Mutex // guards the fields below
	conn     *Conn
	unsent   []byte
	queue    []*Request // sent or to be sent, oldest first
	written  int        // how many of them the writer has taken
	waiting  clock.Time // since when the queue has been owed a reply
	lastPing *Request
	noPing   bool // the user may not PING
	err      error
}

var lanesMade atomic.Uint64

func (n *Node) newLane() *Lane {
	return &Lane{ID: lanesMade.Add(1), node: n, Source: n.nowhere, wake: make(chan struct{}, 1), closed: make(chan struct{})}
}

func (l *Lane) is(state laneState) bool { return laneState(l.state.Load()) == state }

// Submit queues r, and sends it to done, which must have room, when it is answered or has failed.
func (l *Lane) Submit(r *Request, done chan<- *Request) {
	r.done = done
	l.mu.Lock()
	queued := l.enqueue(r)
	l.mu.Unlock()
	if !queued {
		done <- r
	}
}

func (l *Lane) enqueue(r *Request) bool {
	if !l.is(laneOpen) {
		if r.Err = l.err; r.Err == nil {
			r.Err = &Error{Addr: l.node.Addr, Failure: Lost, Cause: errRetired}
		}
		return false
	}
	if len(l.queue) == 0 {
		l.waiting = clock.Now()
	}
	if len(l.unsent) == 0 {
		select {
		case l.wake <- struct{}{}:
		default:
		}
	}
	l.queue, l.unsent = append(l.queue, r), append(l.unsent, r.Commands...)
	if r.Trip != nil {
		r.Trip.Queued.Store(true)
	}
	return true
}

// retire takes the lane out of use without failing what is under way.
func (l *Lane) retire() {
	l.disown()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.state.CompareAndSwap(int32(laneOpen), int32(laneRetiring))
	l.closeIfDrained()
}

func (l *Lane) closeIfDrained() {
	if l.is(laneRetiring) && len(l.queue) == 0 && l.conn != nil {
		l.conn.Interrupt()
	}
}

// Close fails what is under way. It does not wait.
func (l *Lane) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.state.Store(int32(laneClosed))
	if l.conn != nil {
		l.conn.Interrupt()
	}
}

func (l *Lane) disown() {
	if l.owns {
		l.node.opts.Cache.Lose(l.Source)
	}
}

// run is the lane's life.
func (l *Lane) run(connect func() (*Conn, error)) {
	conn, err := connect()
	if err != nil {
		l.fail(err)
		return
	}
	l.mu.Lock()
	l.conn, l.waiting = conn, clock.Now()
	if l.is(laneClosed) {
		conn.Interrupt()
	}
	l.closeIfDrained()
	l.mu.Unlock()

	stop := make(chan struct{})
	var writer sync.WaitGroup
	writer.Go(func() { l.write(conn, stop) })
	failure := &Error{Addr: l.node.Addr, Failure: Lost, Cause: l.read(conn)}
	l.disown()
	conn.Interrupt()
	close(stop)
	writer.Wait()
	conn.giveBack()

	if errors.Is(failure.Cause, os.ErrDeadlineExceeded) {
		failure.Failure = Silent
		l.node.gate.record(failure.Cause)
	}
	if l.is(laneOpen) {
		l.node.errors.Add(1)
		l.node.opts.Logger.Debug("a lane was lost", "error", failure)
	}
	if l.onLoss != nil && !l.is(laneClosed) {
		defer l.onLoss()
	}
	l.fail(failure)
}

func (l *Lane) fail(err error) {
	l.disown()
	l.mu.Lock()
	l.state.Store(int32(laneClosed))
	queue := l.queue
	l.queue, l.unsent, l.err = nil, nil, err
	l.mu.Unlock()
	for _, r := range queue {
		r.Err = err
		r.handBack()
	}
	close(l.closed)
}

func (r *Request) handBack() {
	if r.pong != nil {
		close(r.pong)
	} else {
		r.done <- r
	}
}

func (l *Lane) write(conn *Conn, stop <-chan struct{}) {
	var batch []byte
	for {
		select {
		case <-l.wake:
		case <-stop:
			return
		}
		// Let every client that is ready to run add its commands: one write then carries them all.
		runtime.Gosched()
		l.mu.Lock()
		batch, l.unsent = l.unsent, Recycle(batch)
		now := clock.Now()
		for _, r := range l.queue[l.written:] {
			r.Written, r.sent = true, now
		}
		l.written = len(l.queue)
		l.mu.Unlock()
		if len(batch) > 0 && conn.Write(batch) != nil {
			return // the reader will learn of it too, after the replies that did come
		}
	}
}

func (l *Lane) read(conn *Conn) error {
	var r *Request // the one being answered
	heard := clock.Now()
	conn.Allow(l.node.opts.Timeout)
	for {
		frame, err := conn.Next()
		switch {
		case err != nil:
			return err
		case frame == nil:
			if err := conn.Fill(); err == nil {
				heard = clock.Now()
			} else if !errors.Is(err, os.ErrDeadlineExceeded) || !l.stayPatient(conn, heard) {
				return err
			}
			continue
		case frame[0] == '>':
			if l.onPush != nil {
				l.onPush(frame)
			}
			continue
		case r == nil:
			if r = l.oldest(); r == nil {
				return errors.New("a reply came that no command asked for")
			}
		}
		if len(r.replies) > keptBuffer && len(r.replies)+len(frame) > cap(r.replies) {
			r.replies = slices.Grow(r.replies, len(r.replies)+len(frame)) // append would copy it at every quarter
		}
		r.replies = append(r.replies, frame...)
		if r.ends = append(r.ends, len(r.replies)); len(r.ends) == r.Count {
			l.complete(r, heard)
			r = nil
		}
	}
}

// stayPatient moves the read deadline on, unless Redis has owed a reply for too long. Looking only
// when the deadline strikes keeps timers off the path of a request.
func (l *Lane) stayPatient(conn *Conn, heard clock.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.queue) == 0 || l.queue[0].Long {
		return conn.Idle(l.node.opts.Timeout)
	}
	return conn.Allow(l.node.opts.Timeout - (clock.Now() - max(heard, l.waiting)))
}

func (l *Lane) oldest() *Request {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.written == 0 {
		return nil
	}
	return l.queue[0]
}

func (l *Lane) complete(r *Request, now clock.Time) {
	l.mu.Lock()
	l.queue[0] = nil
	l.queue, l.written = l.queue[1:], l.written-1
	l.noPing = l.noPing || r.pong != nil && resp.HasCode(r.replies, "NOPERM")
	l.closeIfDrained()
	l.mu.Unlock()
	if r.pong != nil {
		l.ponged(r)
	} else {
		l.node.observe(now - r.sent)
	}
	r.handBack()
}
