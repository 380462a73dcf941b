package testkit

import (
	"bufio"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Client is a connection to Redis or to the proxy that neither retries nor interprets.
// One goroutine may write while another reads.
type Client struct {
	Conn net.Conn
	// Timeout bounds each read and each write. It starts as Patience.
	Timeout time.Duration
	// ProxyPid is the process that serves the client. Proxy.Dial sets it.
	ProxyPid int

	t  testing.TB
	in *bufio.Reader
}

// Dial connects to a host:port or to the absolute path of a Unix socket.
func Dial(t testing.TB, addr string) *Client {
	t.Helper()
	c, err := TryDial(t, addr)
	require.NoError(t, err)
	return c
}

// TryDial is Dial for any goroutine, and for a dial that may fail.
func TryDial(t testing.TB, addr string) (*Client, error) {
	network := "tcp"
	if filepath.IsAbs(addr) {
		network = "unix"
	}
	conn, err := net.DialTimeout(network, addr, Patience)
	if err != nil {
		return nil, err
	}
	return NewClient(t, conn), nil
}

// NewClient takes over a connection, such as one with TLS, and closes it when the test ends.
func NewClient(t testing.TB, conn net.Conn) *Client {
	c := &Client{Conn: conn, Timeout: Patience, t: t, in: bufio.NewReader(conn)}
	t.Cleanup(c.Close)
	return c
}

// Close closes the connection. It may be called again.
func (c *Client) Close() { _ = c.Conn.Close() }

// TryWrite sends bytes as they are.
func (c *Client) TryWrite(raw string) error {
	if err := c.Conn.SetWriteDeadline(time.Now().Add(c.Timeout)); err != nil {
		return err
	}
	_, err := io.WriteString(c.Conn, raw)
	return err
}

// TryRead returns the next reply or push.
func (c *Client) TryRead() (Reply, error) {
	if err := c.Conn.SetReadDeadline(time.Now().Add(c.Timeout)); err != nil {
		return "", err
	}
	return ReadReply(c.in)
}

// TryDo sends a command and returns the next reply. An error reply is a reply, not an error.
func (c *Client) TryDo(args ...string) (Reply, error) {
	if err := c.TryWrite(Encode(args...)); err != nil {
		return "", err
	}
	return c.TryRead()
}

// Write is TryWrite that must succeed.
func (c *Client) Write(raw string) {
	c.t.Helper()
	require.NoError(c.t, c.TryWrite(raw))
}

// Send sends a command and does not wait for its reply.
func (c *Client) Send(args ...string) {
	c.t.Helper()
	c.Write(Encode(args...))
}

// Read is TryRead that must succeed.
func (c *Client) Read() Reply {
	c.t.Helper()
	reply, err := c.TryRead()
	require.NoError(c.t, err, "after reading %.200q", reply)
	return reply
}

// Do is TryDo that must succeed.
func (c *Client) Do(args ...string) Reply {
	c.t.Helper()
	reply, err := c.TryDo(args...)
	require.NoError(c.t, err, "%.80q", args)
	return reply
}

// OK runs a command that must answer +OK.
func (c *Client) OK(args ...string) {
	c.t.Helper()
	require.Equal(c.t, OK, c.Do(args...), "%.80q", args)
}

// Pipeline sends commands, each a line of words, in one write, and returns one reply for each.
func (c *Client) Pipeline(lines ...string) []Reply {
	c.t.Helper()
	var request strings.Builder
	for _, line := range lines {
		request.WriteString(Encode(strings.Fields(line)...))
	}
	c.Write(request.String())
	replies := make([]Reply, len(lines))
	for i := range replies {
		replies[i] = c.Read()
	}
	return replies
}

// ReadToEnd returns all that arrives until the other side closes the connection, which it must.
func (c *Client) ReadToEnd() string {
	c.t.Helper()
	require.NoError(c.t, c.Conn.SetReadDeadline(time.Now().Add(c.Timeout)))
	rest, err := io.ReadAll(c.in)
	if !errors.Is(err, syscall.ECONNRESET) {
		require.NoError(c.t, err, "the connection stayed open, after %.200q", rest)
	}
	return string(rest)
}

// Silent reports whether the connection stays open for so long with nothing to read.
// That does not prove that nothing is on its way: see Unanswered and Gate.Delays.
func (c *Client) Silent(period time.Duration) bool {
	c.t.Helper()
	require.NoError(c.t, c.Conn.SetReadDeadline(time.Now().Add(period)))
	_, err := c.in.Peek(1)
	return errors.Is(err, os.ErrDeadlineExceeded) && !c.readable()
}

// readable asks the socket itself, since Go does not look at it once a deadline has passed.
func (c *Client) readable() (ready bool) {
	c.t.Helper()
	conn, ok := c.Conn.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := conn.SyscallConn()
	require.NoError(c.t, err)
	require.NoError(c.t, raw.Control(func(fd uintptr) {
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
		ready = !errors.Is(err, syscall.EAGAIN)
	}))
	return ready
}

// ProxyInfo returns INFO nearcache.
func (c *Client) ProxyInfo() Info {
	c.t.Helper()
	reply := c.Do("INFO", "nearcache")
	require.False(c.t, reply.IsError(), "INFO nearcache: %q", reply)
	return ParseInfo(reply.Text())
}
