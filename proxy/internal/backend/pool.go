package backend

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/gomodule/redigo/redis"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/sock"
)

const (
	maxChecks   = 4 // connections on which logins and settings are checked at one time
	redialPause = 100 * time.Millisecond
	// A lost SYN is sent again ever more slowly, so a node that is known to be away gets a fresh dial instead.
	redialTimeout = time.Second
)

var (
	cmdReset = resp.Command("RESET")
	cmdPing  = resp.Command("PING")
	cmdHello = resp.Command("HELLO")
)

// gate spares a failing node a storm of dials: after a failure it lets one through per pause, and
// gives everyone else that failure at once.
type gate struct {
	mu      sync.Mutex // guards the fields below
	failure error
	next    clock.Time
}

func (g *gate) admit() (failing bool, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := clock.Now()
	if g.failure == nil || now > g.next+redialTimeout { // old news says nothing of the node
		g.failure = nil
		return false, nil
	}
	if now < g.next {
		return true, turnedAway{g.failure}
	}
	g.next = now + redialPause
	return true, nil
}

func (g *gate) record(err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.failure, g.next = err, clock.Now()+redialPause
}

// turnedAway repeats an earlier failure.
type turnedAway struct{ error }

func (n *Node) newPool() *redis.Pool {
	return &redis.Pool{
		MaxIdle:     maxChecks,
		IdleTimeout: time.Minute,
		DialContext: n.dial,
		TestOnBorrowContext: func(ctx context.Context, c redis.Conn, _ time.Time) error {
			handOver(ctx, c)
			return nil
		},
	}
}

// IsSocket reports whether addr is the path of a Unix socket.
func IsSocket(addr string) bool { return strings.Contains(addr, "/") || !strings.Contains(addr, ":") }

func (n *Node) dial(ctx context.Context) (redis.Conn, error) {
	failing, err := n.gate.admit()
	if err != nil {
		return nil, err
	}
	dialer, network := net.Dialer{}, "tcp"
	if failing {
		dialer.Timeout = redialTimeout
	}
	if IsSocket(n.Addr) {
		network = "unix"
	}
	dialled, err := dialer.DialContext(ctx, network, n.Addr)
	if err != nil {
		return nil, err
	}
	c := pooled{new(Conn)}
	if c.sock, err = sock.New(dialled); err != nil {
		return nil, errors.Join(err, dialled.Close())
	}
	if n.opts.TLS != nil {
		config := n.opts.TLS.Clone()
		if config.ServerName == "" {
			config.ServerName, _, _ = net.SplitHostPort(n.Addr)
		}
		c.sock = tls.Client(c.sock, config)
	}
	c.unwatch = context.AfterFunc(n.ctx, c.Interrupt)
	handOver(ctx, c)
	return c, nil
}

// open borrows a connection in its initial state, runs commands on it and returns their replies.
// They must be harmless if run twice, since an idle connection may turn out to be dead.
func (n *Node) open(deadline time.Time, commands ...[]byte) (*Conn, [][]byte, error) {
	ctx, cancel := context.WithDeadline(n.ctx, deadline)
	defer cancel()
	for {
		var c *Conn
		loan, err := n.pool.GetContext(context.WithValue(ctx, borrowerKey{}, &c))
		if err != nil {
			return nil, nil, n.unreachable(err)
		}
		c.loan = loan
		used := c.used
		replies, err := c.begin(deadline, commands)
		if err == nil {
			if !used {
				n.gate.record(nil)
			}
			return c, replies, nil
		}
		if c.giveBack(); !used {
			err = hintAtTLS(err, n.opts.TLS != nil)
		}
		if !used || errors.Is(err, os.ErrDeadlineExceeded) {
			return nil, nil, n.unreachable(err)
		}
	}
}

func (c *Conn) begin(deadline time.Time, commands [][]byte) (replies [][]byte, err error) {
	c.reusable.Store(false)
	_ = c.sock.SetDeadline(deadline)
	defer func() { _ = c.sock.SetDeadline(time.Time{}) }()
	skip := 0
	if c.used {
		// The last borrower's RESET, which Redis knows from 6.2 on, must have taken its rights away.
		if frame, err := redis.Bytes(c.loan.Receive()); err != nil || resp.IsError(frame) {
			return nil, cmp.Or(err, errSpent)
		}
		// Whether a connection starts out logged in is decided when it is reset, so that must be now.
		commands, skip = append([][]byte{cmdReset}, commands...), 1
	}
	c.used = true
	for _, command := range commands {
		err = errors.Join(err, c.loan.Send("", command))
	}
	if err = errors.Join(err, c.loan.Flush()); err != nil {
		return nil, err
	}
	for range commands {
		frame, err := redis.Bytes(c.loan.Receive())
		if err != nil {
			return nil, err
		}
		if resp.HasCode(frame, "ERR max number of clients", "DENIED") {
			return nil, errors.New(string(resp.Text(frame)))
		}
		replies = append(replies, bytes.Clone(frame))
	}
	return replies[skip:], nil
}

func (n *Node) unreachable(err error) error {
	var again turnedAway
	if errors.As(err, &again) {
		err = again.error
	} else {
		n.errors.Add(1)
		n.gate.record(err)
	}
	return &Error{Addr: n.Addr, Failure: Unreachable, Cause: err}
}

// Check runs one command on a pooled connection that is set up for p, and leaves no trace of it.
// The command may be run twice.
func (n *Node) Check(p Profile, command []byte) ([]byte, error) {
	deadline := time.Now().Add(n.opts.Timeout)
	timer := time.NewTimer(n.opts.Timeout)
	defer timer.Stop()
	select {
	case n.checks <- struct{}{}:
		defer func() { <-n.checks }()
	case <-timer.C:
		return nil, &Error{Addr: n.Addr, Failure: Unreachable, Cause: os.ErrDeadlineExceeded}
	}
	var h handshake
	h.adopt(p)
	c, replies, err := n.open(deadline, append(h.commands, command)...)
	if err != nil {
		return nil, err
	}
	// RESET goes only now, because Redis closes a connection that has no login and much left to read.
	c.reusable.Store(c.Write(cmdReset) == nil)
	c.giveBack()
	return replies[len(replies)-1], h.verdict(n.Addr, replies)
}

// Ask runs one command with the proxy's own rights. The command may be run twice.
func (n *Node) Ask(args ...string) ([]byte, error) {
	return n.Check(Profile{Login: n.opts.Login}, resp.Command(args...))
}

// Dedicated is a connection that belongs to one client.
type Dedicated struct {
	*Conn
	Node *Node
}

// Dedicate opens a connection that is set up for p, and that is logged in if the client has been
// admitted. The caller must Close it.
func (n *Node) Dedicate(p Profile, admitted bool) (*Dedicated, error) {
	var h handshake
	h.adopt(p)
	if admitted {
		h.add(cmdHello, loggedIn)
	} else {
		h.add(cmdHello, optional) // something must be asked to learn that Redis has taken the connection
	}
	c, err := n.connect(&h)
	if err != nil {
		return nil, err
	}
	d := &Dedicated{Conn: c, Node: n}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dedicated[d] = struct{}{}
	return d, nil
}

// Close closes the connection, which nobody may be using any more.
func (d *Dedicated) Close() {
	d.giveBack()
	d.Node.mu.Lock()
	defer d.Node.mu.Unlock()
	delete(d.Node.dedicated, d)
}

// Dismiss interrupts the dedicated connections, so that their clients connect again and find the
// node that has taken over.
func (n *Node) Dismiss() {
	n.mu.RLock()
	defer n.mu.RUnlock()
	for d := range n.dedicated {
		d.Interrupt()
	}
}

// connect opens a connection and keeps it if the handshake succeeds.
func (n *Node) connect(h *handshake) (c *Conn, err error) {
	if c, h.replies, err = n.open(time.Now().Add(n.opts.Timeout), h.commands...); err != nil {
		return nil, err
	}
	if err = h.verdict(n.Addr, h.replies); err != nil {
		c.giveBack()
		if FailureOf(err) == NotReady {
			time.Sleep(redialPause) // whoever waits for this connection would otherwise dial again at once
		}
		return nil, err
	}
	return c, nil
}
