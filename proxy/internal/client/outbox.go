package client

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/sock"
)

const (
	// softLimit is how far replies may run ahead of a client that is reading them.
	softLimit = 1 << 20
	// stallTime is how long a client may take nothing before it counts as not reading. It may be
	// writing a long pipeline, and read only afterwards, so from then on it is served regardless.
	stallTime = 200 * time.Millisecond
	// dropTime is how long a client that is over the hard limit may take nothing.
	dropTime = 3 * time.Second
	// crowdedDropTime is how long any client may, while all together are over their limit.
	crowdedDropTime = time.Second
	// retryTime is how often a blocked write is tried again. The kernel wakes a writer only when a
	// third of the socket's buffer is free, which would make a slow reader look like none.
	retryTime = 50 * time.Millisecond
	chunkSize = 64 << 10
)

var errNotReading = errors.New("the client does not read its replies")

// outbox is a connection whose Write never blocks: what the socket does not take at once is queued,
// and sent by a goroutine that lasts as long as the queue. It lies beneath TLS.
type outbox struct {
	*sock.Conn
	owner *Conn
	held  atomic.Int64 // the memory of the chunks, as far as Limits counts it
	// stalled is for how long the client has taken nothing, counted in fruitless writes: a stall of ours is not the client's.
	stalled atomic.Int64

	mu       sync.Mutex // guards the fields below
	chunks   [][]byte
	queued   int64
	written  int64      // in all, whether sent or queued
	progress clock.Time // when the client last took something, or the queue began
	moved    sync.Cond
	err      error
}

func newOutbox(conn *sock.Conn, owner *Conn) *outbox {
	o := &outbox{Conn: conn, owner: owner}
	o.moved.L = &o.mu
	return o
}

func (o *outbox) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.err != nil {
		return 0, o.err
	}
	o.written += int64(len(p))
	rest := p
	if o.queued == 0 {
		rest = p[o.TryWrite(p):]
		if len(rest) == 0 {
			return len(p), nil
		}
		o.progress = clock.Now()
		o.stalled.Store(0)
		o.owner.limits.setBehind(o, true)
		go o.drain()
	}
	o.queued += int64(len(rest))
	for len(rest) > 0 {
		last := len(o.chunks) - 1
		if last < 0 || len(o.chunks[last]) == cap(o.chunks[last]) {
			o.chunks, last = append(o.chunks, make([]byte, 0, chunkSize)), last+1
			o.count(chunkSize)
		}
		n := min(len(rest), cap(o.chunks[last])-len(o.chunks[last]))
		o.chunks[last], rest = append(o.chunks[last], rest[:n]...), rest[n:]
	}
	return len(p), nil
}

func (o *outbox) count(bytes int64) {
	o.held.Add(bytes)
	o.owner.limits.held.Add(bytes)
}

func (o *outbox) stalledFor() time.Duration { return time.Duration(o.stalled.Load()) }

func (o *outbox) drain() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.queued > 0 && o.err == nil {
		chunk := o.chunks[0]
		o.mu.Unlock()
		_ = o.Conn.SetWriteDeadline(time.Now().Add(retryTime))
		n, err := o.Conn.Write(chunk)
		o.mu.Lock()
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) && o.err == nil {
			o.err = err
		}
		o.stalled.Add(int64(retryTime))
		if n > 0 {
			o.progress, o.queued = clock.Now(), o.queued-int64(n)
			o.stalled.Store(0)
		}
		o.chunks[0] = o.chunks[0][n:]
		if len(o.chunks[0]) == 0 {
			o.chunks[0], o.chunks = nil, o.chunks[1:]
			o.count(-chunkSize)
		}
		o.moved.Broadcast()
	}
	o.chunks, o.queued = nil, 0
	o.owner.limits.setBehind(o, false)
	o.owner.limits.held.Add(-o.held.Swap(0))
	_ = o.Conn.SetWriteDeadline(time.Time{})
	o.moved.Broadcast()
}

// SetWriteDeadline ignores TLS's wish for one, since no write waits.
func (o *outbox) SetWriteDeadline(time.Time) error { return nil }

// pace waits while the client is reading and more than ahead bytes are queued for it, or any are and all
// clients together have too many. It fails if the client is gone, or is over the limit and has stopped reading.
func (o *outbox) pace(ahead int64) error {
	limits := o.owner.limits
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.err == nil && o.queued > 0 {
		switch {
		case limits.exceeded():
			o.mu.Unlock()
			limits.makeRoom()
			o.mu.Lock()
			if limits.exceeded() && o.queued > 0 {
				o.moved.Wait()
			}
		case o.queued <= limits.Buffer && (o.queued <= ahead || o.stalledFor() >= stallTime):
			return nil
		case o.stalledFor() > dropTime:
			o.err = errNotReading
		default:
			o.moved.Wait()
		}
	}
	return o.err
}

// empty waits until everything is sent, or the client has taken nothing for so long.
func (o *outbox) empty(patience time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.queued > 0 {
		if o.stalledFor() > patience && o.err == nil {
			o.err = errNotReading
		}
		o.moved.Wait()
	}
}

// lastProgress returns when the client last took queued replies.
func (o *outbox) lastProgress() clock.Time {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.progress
}
