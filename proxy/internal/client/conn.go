// Package client is the socket to one client.
//
// Writing never blocks: what the socket does not take is queued, and the writer calls Pace to be held
// back. Any goroutine may write whole frames or interrupt the connection; only one reads.
package client

import (
	"cmp"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/sock"
)

const (
	// closePatience is how long the last replies are kept for a client that takes none of them.
	closePatience = 30 * time.Second
	// handshakePatience is how long a client that is turned away may take over TLS, to be told why.
	handshakePatience = 3 * time.Second
	// lingerTime is the least time for which a closed client's further bytes are read. Closing a
	// socket with unread bytes resets it, and the client might lose its last replies.
	lingerTime = 200 * time.Millisecond
	// At shutdown, what has been received is what comes without a gap of drainQuiet, within drainTime.
	drainQuiet = 10 * time.Millisecond
	drainTime  = 100 * time.Millisecond
	// While a client waits for a blocking command, smallStash is read from it at once. More is read only
	// if the wait outlasts stashPause, so that a steady pipeline stays in flat memory.
	smallStash = 1 << 20
	stashPause = 200 * time.Millisecond
)

// interruption is why a session must stop waiting for commands. A later one outranks an earlier.
type interruption int32

const (
	undisturbed interruption = iota
	draining                 // answer what was received, and close
	hungUp                   // close
)

var longAgo = time.Unix(1, 0)

// Conn is the connection to one client.
type Conn struct {
	conn        net.Conn // TLS, or the outbox itself
	outbox      *outbox
	limits      *Limits
	interrupted atomic.Int32
	woken       atomic.Bool
	intake      intake

	// The reader's own.
	stash   []byte // read by Watch, and not yet by Receive
	left    bool   // the client has closed its side
	drained bool
}

// New takes over a socket. With a config, it speaks TLS.
func New(socket *sock.Conn, config *tls.Config, limits *Limits) *Conn {
	c := &Conn{limits: limits}
	c.outbox = newOutbox(socket, c)
	c.conn = c.outbox
	if config != nil {
		c.conn = tls.Server(c.outbox, config)
	}
	return c
}

// LocalAddr returns the address that the client connected to.
func (c *Conn) LocalAddr() net.Addr { return c.conn.LocalAddr() }

// RemoteAddr returns the client's address.
func (c *Conn) RemoteAddr() net.Addr { return c.conn.RemoteAddr() }

// Write sends whole frames. A failure shows in Pace.
func (c *Conn) Write(frames []byte) {
	if len(frames) > 0 {
		_, _ = c.conn.Write(frames)
	}
}

func (c *Conn) interruption() interruption { return interruption(c.interrupted.Load()) }

// Drain makes Receive return what has arrived, and then the end.
func (c *Conn) Drain() {
	c.interrupted.CompareAndSwap(int32(undisturbed), int32(draining))
	_ = c.conn.SetReadDeadline(longAgo)
}

// Wake makes Receive return, with or without bytes.
func (c *Conn) Wake() {
	c.woken.Store(true)
	_ = c.conn.SetReadDeadline(longAgo)
}

// HangUp makes Receive return the end. What was written is still sent.
func (c *Conn) HangUp() {
	c.interrupted.Store(int32(hungUp))
	_ = c.conn.SetReadDeadline(longAgo)
}

// Cut closes the connection at once.
func (c *Conn) Cut() {
	c.HangUp()
	_ = c.outbox.Close()
}

// Pace waits while replies run too far ahead of a client that is reading them. It reports false,
// having cut the client off, if it is gone or has stopped reading.
func (c *Conn) Pace() bool { return c.pace(softLimit) }

// PacePushes is Pace for what Redis sends unasked. Nobody can slow a publisher down, so it waits only at the limit.
func (c *Conn) PacePushes() bool { return c.pace(c.limits.Buffer) }

func (c *Conn) pace(ahead int64) bool {
	err := c.outbox.pace(ahead)
	if errors.Is(err, errNotReading) {
		c.drop("--client-buffer-limit")
	} else if err != nil {
		c.Cut()
	}
	return err == nil
}

// Limit drops the client if so many bytes, kept for it elsewhere, are more than it may leave unread.
func (c *Conn) Limit(kept int) {
	if int64(kept) > c.limits.Buffer {
		c.drop("--client-buffer-limit")
	}
}

func (c *Conn) drop(flag string) {
	if interruption(c.interrupted.Swap(int32(hungUp))) != hungUp {
		c.limits.Dropped.Add(1)
		c.limits.Logger.Warn("dropped a client that does not read its replies; see "+flag, "client", c.RemoteAddr().String())
	}
	c.Cut()
}

// Receive waits for bytes and adds them to b. It reports false at the end, or if the client has neither
// sent nor taken anything for the idle time, unless that is 0.
func (c *Conn) Receive(b *resp.Buffer, idle time.Duration) bool {
	var start clock.Time
	for wait := idle; ; {
		if idle > 0 {
			start = cmp.Or(start, clock.Now())
			_ = c.conn.SetReadDeadline(time.Now().Add(wait))
		}
		switch c.interruption() { // after the deadline is set, which could undo an interruption
		case undisturbed:
		case draining:
			if c.drained {
				return false
			}
			c.drained = true
			c.readRest(b)
			return true
		case hungUp:
			return false
		}
		switch {
		case c.woken.Load():
			c.woken.Store(false)
			return true
		case c.read(b):
			return true
		case c.left:
			return false
		case idle == 0:
			_ = c.conn.SetReadDeadline(time.Time{}) // one that an earlier call has set
		case c.interruption() == undisturbed:
			wait = max(start, c.outbox.lastProgress()) + idle - clock.Now()
			if wait <= 0 {
				return false
			}
		}
	}
}

// read reads once into b. It reports false at the deadline, at an interruption, and at the end.
func (c *Conn) read(b *resp.Buffer) bool {
	if len(c.stash) > 0 {
		n := copy(b.Space(), c.stash)
		b.Commit(n)
		c.stash = c.stash[n:]
		if len(c.stash) == 0 {
			c.stash = nil
		}
		return true
	}
	space := b.Space()
	c.intake.noteBuffer(len(b.Unread()), len(space))
	n, err := c.conn.Read(space)
	b.Commit(n)
	c.intake.received.Add(int64(n))
	if n == 0 && !errors.Is(err, os.ErrDeadlineExceeded) {
		c.left = true
	}
	return n > 0
}

// readRest reads what is on its way, without waiting for more.
func (c *Conn) readRest(b *resp.Buffer) {
	for end := time.Now().Add(drainTime); time.Now().Before(end) && len(b.Unread()) < 16<<20; {
		_ = c.conn.SetReadDeadline(time.Now().Add(drainQuiet))
		if !c.read(b) {
			return
		}
	}
}

// Watch calls gone if the client leaves before stop is called. Meanwhile nobody may call Receive.
func (c *Conn) Watch(gone func()) (stop func()) {
	stopping, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		buf := make([]byte, 512)
		for paused := false; int64(len(c.stash)) < max(c.limits.Buffer, smallStash); {
			if !paused && len(c.stash) >= smallStash {
				paused = true
				select {
				case <-stopping:
				case <-time.After(stashPause):
				}
			}
			_ = c.conn.SetReadDeadline(time.Time{}) // before the flags are read, or it could undo their wake-up
			select {
			case <-stopping:
				return
			default:
			}
			n, err := 0, net.ErrClosed
			if c.interruption() != hungUp {
				n, err = c.conn.Read(buf)
			}
			c.stash = append(c.stash, buf[:n]...)
			c.intake.received.Add(int64(n))
			if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
				gone()
				return
			}
		}
	}()
	return func() {
		close(stopping)
		_ = c.conn.SetReadDeadline(longAgo)
		<-done
		_ = c.conn.SetReadDeadline(time.Time{})
	}
}

// Close sends what is queued and any last words, and closes the connection.
func (c *Conn) Close(farewell []byte) {
	_ = c.conn.SetReadDeadline(time.Now().Add(handshakePatience))
	c.Write(farewell)
	if secure, ok := c.conn.(*tls.Conn); ok {
		_ = secure.CloseWrite()
	}
	c.outbox.empty(closePatience)
	if !c.left && c.outbox.CloseWrite() == nil {
		c.linger()
	}
	_ = c.outbox.Close()
}

// linger throws the client's further bytes away, until it leaves or has taken all that the kernel held for it.
func (c *Conn) linger() {
	held, progress := 0, time.Now()
	for time.Since(progress) < closePatience {
		_ = c.outbox.SetReadDeadline(time.Now().Add(lingerTime))
		_, err := io.Copy(io.Discard, c.outbox)
		left := c.outbox.Undelivered()
		if left == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
		if left != held {
			held, progress = left, time.Now()
		}
	}
}
