// Package sock reads and writes sockets with less ceremony than package net.
//
// Go's sockets never block, yet net tells the scheduler of each call as if it might. That wakes the
// runtime's monitor thread, which then polls every 20 µs and hands the processor to another thread
// if a write is slow. `make bench` shows the difference in its workloads without a pipeline.
package sock

import (
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
)

// Conn is a net.Conn. One goroutine at a time may read, and one write.
type Conn struct {
	net.Conn
	raw     syscall.RawConn
	fd      int32
	in, out transfer
	// See unseen.go. looks is odd while the reader may hold bytes that it has not looked at.
	observed bool
	looks    atomic.Uint32
	// Made once, so that a call allocates nothing.
	read, write, try func(fd uintptr) bool
}

type transfer struct {
	buf   []byte
	n     int
	errno syscall.Errno
}

// FD returns the number of the socket's file descriptor.
func (c *Conn) FD() int { return int(c.fd) }

// New wraps a TCP or Unix connection.
func New(conn net.Conn) (*Conn, error) {
	file, ok := conn.(syscall.Conn)
	if !ok {
		return nil, syscall.ENOTSOCK
	}
	raw, err := file.SyscallConn()
	if err != nil {
		return nil, err
	}
	c := &Conn{Conn: conn, raw: raw}
	c.read = func(fd uintptr) bool {
		if c.observed {
			c.beginLook()
		}
		for c.in.errno = syscall.EINTR; c.in.errno == syscall.EINTR; {
			c.in.n, c.in.errno = read(fd, c.in.buf)
		}
		if c.observed && c.in.errno != 0 {
			c.Seen()
		}
		return c.in.errno != syscall.EAGAIN
	}
	c.write = func(fd uintptr) bool {
		for out := &c.out; out.n < len(out.buf); {
			var n int
			n, out.errno = write(fd, out.buf[out.n:])
			if out.errno == 0 {
				out.n += n
			} else if out.errno != syscall.EINTR {
				break
			}
		}
		return c.out.errno != syscall.EAGAIN
	}
	c.try = func(fd uintptr) bool {
		c.write(fd)
		return true
	}
	return c, raw.Control(func(fd uintptr) { c.fd = int32(fd) })
}

func (c *Conn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.in.buf = p
	err := c.raw.Read(c.read)
	c.in.buf = nil
	switch {
	case err != nil:
		return 0, err
	case c.in.errno != 0:
		return 0, os.NewSyscallError("read", c.in.errno)
	case c.in.n == 0:
		return 0, io.EOF
	}
	return c.in.n, nil
}

func (c *Conn) Write(p []byte) (int, error) {
	c.out = transfer{buf: p}
	err := c.raw.Write(c.write)
	c.out.buf = nil
	if err == nil && c.out.errno != 0 {
		err = os.NewSyscallError("write", c.out.errno)
	}
	return c.out.n, err
}

// TryWrite writes what the socket takes at once. Any error is left for Write to meet again.
func (c *Conn) TryWrite(p []byte) int {
	c.out = transfer{buf: p}
	_ = c.raw.Write(c.try)
	c.out.buf = nil
	return c.out.n
}

// Undelivered returns how many written bytes a reset of a TCP connection would lose, or 0 where that is not known.
func (c *Conn) Undelivered() (n int) {
	if _, isTCP := c.Conn.(*net.TCPConn); isTCP {
		_ = c.raw.Control(func(fd uintptr) { n = unacknowledged(fd) })
	}
	return n
}

// CloseWrite tells the peer that nothing more will come.
func (c *Conn) CloseWrite() (err error) {
	if closed := c.raw.Control(func(fd uintptr) { err = syscall.Shutdown(int(fd), syscall.SHUT_WR) }); closed != nil {
		return closed
	}
	return err
}
