package proxy

import (
	"errors"
	"os"
	"sync"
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
	limit int64

	mu       sync.Mutex // guards the fields below
	chunks   [][]byte
	queued   int64
	progress clock.Time    // when the client last took something, or the queue began
	stalled  time.Duration // since then, counted in fruitless writes: a stall of ours is not the client's
	moved    sync.Cond
	err      error
}

func newOutbox(conn *sock.Conn, limit int64) *outbox {
	o := &outbox{Conn: conn, limit: limit}
	o.moved.L = &o.mu
	return o
}

func (o *outbox) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.err != nil {
		return 0, o.err
	}
	rest := p
	if o.queued == 0 {
		if rest = p[o.TryWrite(p):]; len(rest) == 0 {
			return len(p), nil
		}
		o.progress, o.stalled = clock.Now(), 0
		go o.drain()
	}
	for o.queued += int64(len(rest)); len(rest) > 0; {
		last := len(o.chunks) - 1
		if last < 0 || len(o.chunks[last]) == cap(o.chunks[last]) {
			o.chunks, last = append(o.chunks, make([]byte, 0, chunkSize)), last+1
		}
		n := min(len(rest), cap(o.chunks[last])-len(o.chunks[last]))
		o.chunks[last], rest = append(o.chunks[last], rest[:n]...), rest[n:]
	}
	return len(p), nil
}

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
		if o.stalled += retryTime; n > 0 {
			o.progress, o.stalled, o.queued = clock.Now(), 0, o.queued-int64(n)
		}
		if o.chunks[0] = o.chunks[0][n:]; len(o.chunks[0]) == 0 {
			o.chunks[0], o.chunks = nil, o.chunks[1:]
		}
		o.moved.Broadcast()
	}
	o.chunks, o.queued = nil, 0
	_ = o.Conn.SetWriteDeadline(time.Time{})
	o.moved.Broadcast()
}

// SetWriteDeadline ignores TLS's wish for one, since no write waits.
func (o *outbox) SetWriteDeadline(time.Time) error { return nil }

// pace waits while the client is reading and more than ahead bytes are queued for it. It fails if
// the client is gone, or is over the limit and has stopped reading.
func (o *outbox) pace(ahead int64) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.err == nil && o.queued > min(ahead, o.limit) {
		switch {
		case o.queued <= o.limit && o.stalled >= stallTime:
			return nil
		case o.stalled > dropTime:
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
		if o.stalled > patience && o.err == nil {
			o.err = errNotReading
		}
		o.moved.Wait()
	}
}

// overflowing reports whether more than the limit is queued.
func (o *outbox) overflowing() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.queued > o.limit
}

// lastProgress returns when the client last took queued replies.
func (o *outbox) lastProgress() clock.Time {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.progress
}
