package backend

import (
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
	redialPause = 100 * time.Millisecond
	// A lost SYN is sent again ever more slowly, so a node that is known to be away gets a fresh dial instead.
	redialTimeout = time.Second
)

var (
	cmdPing  = resp.Command("PING")
	cmdHello = resp.Command("HELLO")
	cmdRESP3 = resp.Command("HELLO", "3")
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

func (t turnedAway) Unwrap() error { return t.error }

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

func dialSocket(ctx context.Context, addr string) (net.Conn, error) {
	network := "tcp"
	if IsSocket(addr) {
		network = "unix"
	}
	// The kernel's probes find a blocked connection that was cut alone, as by a firewall that forgot it.
	dialer := net.Dialer{KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: 15 * time.Second, Interval: 3 * time.Second, Count: 5}}
	dialled, err := dialer.DialContext(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	conn, err := sock.New(dialled)
	if err != nil {
		return nil, errors.Join(err, dialled.Close())
	}
	return conn, nil
}

func (n *Node) dial(ctx context.Context) (redis.Conn, error) {
	failing, err := n.gate.admit()
	if err != nil {
		return nil, err
	}
	if failing {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, redialTimeout)
		defer cancel()
	}
	c, err := n.dialPastGate(ctx)
	if err != nil {
		return nil, err
	}
	handOver(ctx, c)
	return c, nil
}

func (n *Node) dialPastGate(ctx context.Context) (c pooled, err error) {
	c.Conn = &Conn{dialled: clock.Now()}
	c.sock, err = n.opts.Dial(ctx, n.Addr)
	if err != nil {
		return c, err
	}
	if n.opts.TLS != nil {
		config := n.opts.TLS.Clone()
		if config.ServerName == "" {
			config.ServerName, _, _ = net.SplitHostPort(n.Addr)
		}
		c.sock = tls.Client(c.sock, config)
	}
	c.unlist = n.sockets.add(c.sock.LocalAddr().String())
	c.unwatch = context.AfterFunc(n.ctx, c.Interrupt)
	return c, nil
}

// open borrows a connection in its initial state, runs commands on it and returns their replies.
// They must be harmless if run twice, since an idle connection may turn out to be dead.
func (n *Node) open(deadline time.Time, commands ...[]byte) (*Conn, [][]byte, error) {
	if s := n.silence.Load(); s != nil {
		return nil, nil, n.unreachable(turnedAway{s.cause})
	}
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
		c.reusable.Store(false)
		_ = c.sock.SetDeadline(deadline)
		replies, err := n.begin(c, commands)
		_ = c.sock.SetDeadline(time.Time{})
		if err == nil {
			if !used {
				n.gate.record(nil)
			}
			return c, replies, nil
		}
		c.giveBack()
		if !used {
			err = hintAtTLS(err, n.opts.TLS != nil)
		}
		if !used || errors.Is(err, os.ErrDeadlineExceeded) {
			return nil, nil, n.unreachable(err)
		}
	}
}

func (n *Node) unreachable(err error) error {
	_, repeated := errors.AsType[turnedAway](err)
	if _, paused := n.Paused(clock.Now()); !paused && !repeated {
		n.errors.Add(1)
		n.gate.record(err)
	}
	return &Error{Addr: n.Addr, Failure: Unreachable, Cause: err}
}

// connect opens a connection and keeps it if the handshake succeeds.
func (n *Node) connect(h *handshake) (c *Conn, err error) {
	c, h.replies, err = n.open(time.Now().Add(n.patience()), h.commands...)
	if err != nil {
		return nil, err
	}
	n.extraCommands.Add(uint64(len(h.commands)))
	err = h.verdict(n.Addr, h.replies)
	if err != nil {
		c.giveBack()
		if FailureOf(err) == NotReady {
			time.Sleep(redialPause) // whoever waits for this connection would otherwise dial again at once
		}
		return nil, err
	}
	n.checkRole(n.tracker.Load(), roleWait) // this one may be the first to reach a new primary
	return c, nil
}
