package backend

import (
	"cmp"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/tracking"
)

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

	node  *Node
	link  *Lane  // where Redis reports changes to what this lane reads, if anywhere
	owns  bool   // Source is proven by this lane's PINGs and ends with it
	owner *Owner // of a private lane
	login Login
	long  bool // it may be held up for any time, so it gets no heartbeat

	// Of a link.
	tracks   bool               // it is an invalidation link
	refused  bool               // Redis refused its login, or tracking
	redirect string             // the id under which Redis knows it, or "" if Redis cannot redirect to it
	prefixes *tracking.Prefixes // what Redis broadcasts to it
	noRole   atomic.Bool        // Redis refuses it HELLO

	// For fills: see fill.go, side.go and touch.go.
	identity              *Identity
	user                  *user // if it may fill
	chooseSource          cache.ChooseSource
	broadcast             *cache.Source // in place of Source, for keys that a prefix covers
	answered              atomic.Int64  // when the last PING that was answered was sent
	untracked             atomic.Bool   // Redis refused it tracking
	noOptIn               atomic.Bool   // its keys are tracked by a side lane
	main                  *Lane         // of a side lane
	side                  atomic.Pointer[Lane]
	sideRefusedUntil      atomic.Int64
	lastPush              clock.Time             // the reader's
	probe                 atomic.Pointer[[]byte] // see probeReads
	probing               atomic.Bool
	touchChecked, noTouch bool // keepTouching's

	state     atomic.Int32 // a laneState, changed under mu
	connected atomic.Bool
	redisID   atomic.Int64
	tunnel    atomic.Bool
	unwrap    atomic.Bool
	wake      chan struct{}
	opened    chan struct{} // closed when it has connected
	closed    chan struct{}

	mu        sync.Mutex // guards the fields below
	conn      *Conn
	unsent    int        // the bytes of the requests that the writer has not taken
	queue     []*Request // sent or to be sent, oldest first
	written   int        // how many of them the writer has taken
	waiting   clock.Time // since when the queue has been owed a reply
	lastPing  *Request
	lastHeard clock.Time // when the last request that was answered was sent
	noPing    bool       // the user may not PING
	lastWrite bool       // see CloseWrite
	aborted   error
	err       error
}

var lanesMade atomic.Uint64

func (n *Node) newLane() *Lane {
	return &Lane{
		ID: lanesMade.Add(1), node: n, Source: n.nowhere,
		wake: make(chan struct{}, 1), opened: make(chan struct{}), closed: make(chan struct{}),
	}
}

func (l *Lane) is(state laneState) bool { return laneState(l.state.Load()) == state }

// Submit queues r, and sends it to done, which must have room, when it is answered or has failed.
func (l *Lane) Submit(r *Request, done chan<- *Request) {
	r.done = done
	l.mu.Lock()
	if len(r.optIns) > 0 && l.noOptIn.Load() {
		l.mu.Unlock()
		go l.submitAside(r, done)
		return
	}
	queued := l.enqueue(r)
	l.mu.Unlock()
	if !queued {
		done <- r
	}
}

func (l *Lane) enqueue(r *Request) bool {
	if !l.is(laneOpen) {
		r.Err = l.err
		if r.Err == nil {
			r.Err = &Error{Addr: l.node.Addr, Failure: Lost, Cause: errRetired}
		}
		return false
	}
	if len(l.queue) == 0 {
		l.waiting = clock.Now()
	}
	if l.unsent == 0 {
		l.wakeWriter()
	}
	l.queue = append(l.queue, r)
	l.unsent += len(r.Commands)
	if r.trip.Lane != 0 {
		r.trip.Queued.Store(true)
	}
	return true
}

func (l *Lane) wakeWriter() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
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

// abort makes a lane that is connected fail, as if it had been lost for this cause.
func (l *Lane) abort(cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conn != nil {
		l.aborted = cause
		l.conn.Interrupt()
	}
}

// run is the lane's life.
func (l *Lane) run(connect func() (*Conn, error)) {
	conn, err := connect()
	if err != nil {
		l.fail(err)
		return
	}
	l.connected.Store(true)
	close(l.opened)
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
	_ = conn.sock.SetWriteDeadline(time.Now())
	close(stop)
	writer.Wait()
	l.mu.Lock()
	l.conn, failure.Cause = nil, cmp.Or(l.aborted, failure.Cause)
	l.mu.Unlock()

	if errors.Is(failure.Cause, os.ErrDeadlineExceeded) {
		failure.Failure = Silent
		l.node.gate.record(failure.Cause)
	}
	if failure.Failure == Silent && l.prefixes != nil {
		l.node.running.Go(func() { l.node.awaitSignOfLife(conn) })
	} else {
		conn.giveBack()
	}
	if l.is(laneOpen) {
		l.node.errors.Add(1)
		l.node.opts.Logger.Debug("a lane was lost", "error", failure)
	}
	if l.owner != nil && !l.is(laneClosed) {
		defer l.owner.Notify(LaneLost)
	}
	l.fail(failure)
}

func (l *Lane) fail(err error) {
	l.disown()
	l.mu.Lock()
	l.state.Store(int32(laneClosed))
	queue := l.queue
	l.queue, l.err = nil, err
	l.mu.Unlock()
	for _, r := range queue {
		r.Err = err
		r.handBack()
	}
	close(l.closed)
}
