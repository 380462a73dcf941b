package backend

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/gomodule/redigo/redis"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Conn is a connection to Redis that deals in raw frames. redigo's own would decode them, which
// loses RESP3 and the difference between the two kinds of null.
// One goroutine may read while another writes.
type Conn struct {
	resp.Scanner
	sock    net.Conn
	unwatch func() bool // takes it off the list of what the node closes

	unlist  func() // takes it out of the node's sockets
	dialled clock.Time
	lastTry bool // the reader's: see Allow

	loan     redis.Conn // the pool's handle, while it is borrowed
	unsent   []byte
	used     bool        // it has been borrowed before
	undo     [][]byte    // what its last borrower sent to undo its settings
	reusable atomic.Bool // that has been sent, so the pool may keep it
}

// Fill reads once from Redis, outdating the frames returned so far.
func (c *Conn) Fill() error {
	n, err := c.sock.Read(c.Space())
	c.Commit(n)
	if n > 0 {
		c.lastTry = false
		return nil
	}
	return err
}

// Write sends encoded commands.
func (c *Conn) Write(commands []byte) error {
	_, err := c.sock.Write(commands)
	return err
}

// CloseWrite tells Redis that no more commands will come, as a client that leaves does.
func (c *Conn) CloseWrite() {
	if half, ok := c.sock.(interface{ CloseWrite() error }); !ok || half.CloseWrite() != nil {
		c.Interrupt()
	}
}

// lastTryTime is the end of a wait, which gets a read of its own.
const lastTryTime = 20 * time.Millisecond

// Allow makes Fill fail within the time that Redis has left, and reports false if it has none. One
// more read is always allowed: if it was this process that stalled, the reply is in the socket.
func (c *Conn) Allow(left time.Duration) bool {
	if left <= lastTryTime && c.lastTry {
		return false
	}
	c.lastTry = left <= lastTryTime
	if c.lastTry {
		left = 2 * lastTryTime
	}
	_ = c.sock.SetReadDeadline(time.Now().Add(left - lastTryTime))
	return true
}

// Idle is Allow while nothing is overdue or can be. It always reports true.
func (c *Conn) Idle(timeout time.Duration) bool {
	c.lastTry = false
	return c.Allow(timeout)
}

// Interrupt makes every read and write fail, from any goroutine.
func (c *Conn) Interrupt() {
	if tls, ok := c.sock.(interface{ NetConn() net.Conn }); ok {
		_ = tls.NetConn().Close() // closing TLS itself would wait for a hung peer to take its farewell
		return
	}
	_ = c.sock.Close()
}

// giveBack returns the connection to the pool, which closes it unless it is reusable.
func (c *Conn) giveBack() { _ = c.loan.Close() }

// pooled is a Conn as redigo's pool sees it. Send takes commands that are already encoded, and
// Receive returns a frame.
type pooled struct{ *Conn }

var (
	errSpent  = errors.New("the connection carries a client's state")
	errNotRaw = errors.New("only encoded commands can be sent")
)

func (p pooled) Send(_ string, commands ...any) error {
	for _, command := range commands {
		raw, ok := command.([]byte)
		if !ok {
			return errNotRaw
		}
		p.unsent = append(p.unsent, raw...)
	}
	return nil
}

func (p pooled) Flush() error {
	unsent := p.unsent
	p.unsent = nil
	return p.Write(unsent)
}

func (p pooled) Receive() (any, error) {
	for {
		frame, err := p.Next()
		if frame != nil || err != nil {
			return frame, err
		}
		if err := p.Fill(); err != nil {
			return nil, err
		}
	}
}

// Do is called only by the pool, with no name, to collect replies that nobody read. The next
// borrower sees to those.
func (p pooled) Do(name string, _ ...any) (any, error) {
	if name != "" {
		return nil, errNotRaw
	}
	return nil, nil
}

func (p pooled) Err() error {
	if !p.reusable.Load() {
		return errSpent
	}
	return nil
}

func (p pooled) Close() error {
	p.unwatch()
	p.unlist()
	p.Interrupt()
	return nil
}

// The pool hides a connection behind its handle, so its hooks leave it in the borrower's context.
type borrowerKey struct{}

func handOver(ctx context.Context, c redis.Conn) {
	if p, ok := c.(pooled); ok {
		if borrower, ok := ctx.Value(borrowerKey{}).(**Conn); ok {
			*borrower = p.Conn
		}
	}
}
