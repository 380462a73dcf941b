package backend

import (
	"cmp"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

type pipeState int32

const (
	pipeOpen     pipeState = iota // it takes requests, even while it is still dialling
	pipeRetiring                  // it closes after the last reply
	pipeClosed
)

var errRetired = errors.New("it was being replaced")

// pipeOwner gives a Pipe its purpose: a lane, a tracker or a dedicated connection. The methods are
// called on the pipe's own goroutines.
type pipeOwner interface {
	// connect returns a connection that is ready for the first request.
	connect() (*Conn, error)
	// beforeWrite sees the requests of each flush, in their order, and returns those to be written.
	beforeWrite(flush []*Request) []*Request
	// take is shown every frame, with the request that is being answered, if any. It reports false for
	// a frame that is that request's next reply.
	take(frame []byte, r *Request) bool
	// answered gets a request that has all its replies, and must hand it back.
	answered(r *Request, now clock.Time)
	// ended comes when no more replies will, before the requests that are left fail.
	ended(e ending)
}

// ending is how a pipe has ended.
type ending struct {
	conn *Conn // for the owner to dispose of; nil if there never was one
	err  error
	was  pipeState
}

// pipeOptions are the settings of a Pipe.
type pipeOptions struct {
	addr    string
	timeout time.Duration
	shared  bool // many clients use it, so a flush waits for those that are ready
	long    bool // it may be held up for any time, and so may its PINGs
	// pausedUntil, if set, is the time from which the timeout runs at the earliest.
	pausedUntil *atomic.Int64
}

// Pipe is one pipelined connection. Replies come in the order of the commands, so a queue pairs them;
// after any doubt about that order the pipe closes. It never waits for a client: replies are copied
// into their request.
type Pipe struct {
	pipeOptions
	owner pipeOwner

	state   atomic.Int32 // a pipeState, changed under mu
	framing atomic.Int32 // a framing
	writing atomic.Bool  // a flush is on its way into the socket
	wake    chan struct{}
	opened  chan struct{} // closed when it has connected
	closed  chan struct{}

	mu          sync.Mutex // guards the fields below
	conn        *Conn
	unsent      []*Request // that the writer has not taken
	unsentBytes int
	taking      bool         // the writer has requests that are in neither queue
	inFlight    requestQueue // written, oldest first
	waiting     clock.Time   // since when a reply has been owed
	lastHeard   clock.Time   // when the last request that was answered was sent
	pings       pings
	stall       stall
	lastWrite   bool  // see CloseWrite
	aborted     error // why it was ended from outside
	err         error
}

// requestQueue is linked through its requests, so that it allocates nothing.
type requestQueue struct{ first, last *Request }

func (q *requestQueue) push(r *Request) {
	r.next = nil
	if q.first == nil {
		q.first = r
	} else {
		q.last.next = r
	}
	q.last = r
}

func (q *requestQueue) pop() *Request {
	r := q.first
	q.first, r.next = r.next, nil
	return r
}

func newPipe(opts pipeOptions, owner pipeOwner) *Pipe {
	return &Pipe{
		pipeOptions: opts, owner: owner,
		wake: make(chan struct{}, 1), opened: make(chan struct{}), closed: make(chan struct{}),
	}
}

func (p *Pipe) is(state pipeState) bool { return pipeState(p.state.Load()) == state }

// Open reports whether the pipe takes requests.
func (p *Pipe) Open() bool { return p.is(pipeOpen) }

func (p *Pipe) hasConnected() bool {
	select {
	case <-p.opened:
		return true
	default:
		return false
	}
}

// AwaitOpen returns when the pipe has connected, or else why it has failed.
func (p *Pipe) AwaitOpen() error {
	select {
	case <-p.opened:
		return nil
	case <-p.closed:
		return p.err
	}
}

// Closed is closed when the pipe is.
func (p *Pipe) Closed() <-chan struct{} { return p.closed }

// Submit queues r, and sends it to done, which must have room, when it is answered or has failed.
func (p *Pipe) Submit(r *Request, done chan<- *Request) {
	r.done = done
	p.mu.Lock()
	queued := p.enqueue(r)
	p.mu.Unlock()
	if !queued {
		done <- r
	}
}

// Do sends commands of the proxy's own, and waits until so many replies have come or the pipe has failed.
func (p *Pipe) Do(commands []byte, replies int) *Request {
	done := make(chan *Request, 1)
	p.Submit(&Request{Commands: commands, Count: replies, own: true}, done)
	return <-done
}

// enqueue needs mu.
func (p *Pipe) enqueue(r *Request) bool {
	if !p.Open() {
		r.Err = p.err
		if r.Err == nil {
			r.Err = &Error{Addr: p.addr, Failure: Lost, Cause: errRetired}
		}
		return false
	}
	if p.stall.refusal != nil {
		r.Err = p.stall.refusal
		return false
	}
	if p.idle() {
		p.waiting = clock.Now()
	}
	if len(p.unsent) == 0 {
		p.wakeWriter()
	}
	p.unsent = append(p.unsent, r)
	p.unsentBytes += len(r.Commands)
	if r.trip.Lane != 0 {
		r.trip.Queued.Store(true)
	}
	return true
}

// idle needs mu.
func (p *Pipe) idle() bool { return p.inFlight.first == nil && len(p.unsent) == 0 && !p.taking }

// retire takes the pipe out of use without failing what is under way.
func (p *Pipe) retire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state.CompareAndSwap(int32(pipeOpen), int32(pipeRetiring))
	p.closeIfDrained()
}

// closeIfDrained needs mu.
func (p *Pipe) closeIfDrained() {
	if p.is(pipeRetiring) && p.idle() && p.conn != nil {
		p.conn.Interrupt()
	}
}

// Close fails what is under way. It does not wait.
func (p *Pipe) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state.Store(int32(pipeClosed))
	if p.conn != nil {
		p.conn.Interrupt()
	}
}

// abort makes a pipe that is connected fail, as if it had been lost for this cause.
func (p *Pipe) abort(cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conn != nil {
		p.aborted = cause
		p.conn.Interrupt()
	}
}

// run is the pipe's life.
func (p *Pipe) run() {
	conn, err := p.owner.connect()
	if err != nil {
		p.fail(nil, err)
		return
	}
	close(p.opened)
	p.mu.Lock()
	p.conn, p.waiting = conn, clock.Now()
	if p.is(pipeClosed) {
		conn.Interrupt()
	}
	p.closeIfDrained()
	p.mu.Unlock()

	var stop atomic.Bool
	var writer sync.WaitGroup
	writer.Go(func() { p.write(conn, &stop) })
	failure := &Error{Addr: p.addr, Failure: Lost, Cause: p.read(conn)}
	_ = conn.sock.SetWriteDeadline(time.Now())
	stop.Store(true)
	p.wakeWriter()
	writer.Wait()
	p.mu.Lock()
	p.conn, failure.Cause = nil, cmp.Or(p.aborted, failure.Cause)
	p.mu.Unlock()
	if errors.Is(failure.Cause, os.ErrDeadlineExceeded) {
		failure.Failure = Silent
	}
	p.fail(conn, failure)
}

func (p *Pipe) fail(conn *Conn, err error) {
	p.mu.Lock()
	was := pipeState(p.state.Swap(int32(pipeClosed)))
	left := p.inFlight
	for _, r := range p.unsent {
		left.push(r)
	}
	p.inFlight, p.unsent, p.err = requestQueue{}, nil, err
	p.mu.Unlock()
	p.owner.ended(ending{conn: conn, err: err, was: was})
	for left.first != nil {
		r := left.pop()
		r.Err = err
		r.handBack()
	}
	close(p.closed)
}
