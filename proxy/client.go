package proxy

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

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

// client is the connection to one client. Any goroutine may write to it or interrupt it; only the
// session reads.
type client struct {
	conn        net.Conn // TLS, or the outbox itself
	outbox      *outbox
	interrupted atomic.Int32

	stash []byte // read by watch, and not yet by the session
	left  bool   // the client has closed its side
}

func newClient(conn *sock.Conn, config *tls.Config, limit int64) *client {
	c := &client{outbox: newOutbox(conn, limit)}
	if c.conn = c.outbox; config != nil {
		c.conn = tls.Server(c.outbox, config)
	}
	return c
}

// write sends whole frames. A failure shows in the outbox's pace.
func (c *client) write(frames []byte) {
	if len(frames) > 0 {
		_, _ = c.conn.Write(frames)
	}
}

func (c *client) interruption() interruption { return interruption(c.interrupted.Load()) }

func (c *client) interrupt(why interruption) {
	if why == hungUp {
		c.interrupted.Store(int32(why))
	} else {
		c.interrupted.CompareAndSwap(int32(undisturbed), int32(why))
	}
	_ = c.conn.SetReadDeadline(longAgo)
}

// cut closes the connection at once.
func (c *client) cut() {
	c.interrupt(hungUp)
	_ = c.outbox.Close()
}

// read reads once into b. It reports false at the deadline, at an interruption, and at the end.
func (c *client) read(b *resp.Buffer) bool {
	if len(c.stash) > 0 {
		n := copy(b.Space(), c.stash)
		b.Commit(n)
		if c.stash = c.stash[n:]; len(c.stash) == 0 {
			c.stash = nil
		}
		return true
	}
	n, err := c.conn.Read(b.Space())
	b.Commit(n)
	if n == 0 && !errors.Is(err, os.ErrDeadlineExceeded) {
		c.left = true
	}
	return n > 0
}

// readRest reads what is on its way, without waiting for more.
func (c *client) readRest(b *resp.Buffer) {
	for end := time.Now().Add(drainTime); time.Now().Before(end) && len(b.Unread()) < 16<<20; {
		_ = c.conn.SetReadDeadline(time.Now().Add(drainQuiet))
		if !c.read(b) {
			return
		}
	}
}

// watch calls gone if the client leaves before stop is called. Meanwhile the session must not read.
func (c *client) watch(gone func()) (stop func()) {
	stopping, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		buf := make([]byte, 512)
		for paused := false; int64(len(c.stash)) < max(c.outbox.limit, smallStash); {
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

// close sends what is queued and any last words, and closes the connection.
func (c *client) close(farewell []byte) {
	_ = c.conn.SetReadDeadline(time.Now().Add(handshakePatience))
	c.write(farewell)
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
func (c *client) linger() {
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
