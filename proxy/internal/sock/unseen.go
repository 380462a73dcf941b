package sock

import (
	"errors"

	"golang.org/x/sys/unix"
)

// This file lets other goroutines tell whether bytes have arrived that the reader has not looked at.

// Observe turns that on or off. It is for the reader.
func (c *Conn) Observe(on bool) {
	c.observed = on
	c.Seen()
}

// Seen says that the reader has looked at what it has read.
func (c *Conn) Seen() {
	if c.looks.Load()%2 == 1 {
		c.looks.Add(1)
	}
}

// beginLook comes before a read, so that there is no moment at which bytes are neither in the socket nor shown here.
func (c *Conn) beginLook() {
	if c.looks.Load()%2 == 0 {
		c.looks.Add(1)
	}
}

// Looks counts how often the reader has looked at the socket.
func (c *Conn) Looks() uint32 { return c.looks.Load() / 2 }

// Unseen returns those of some observed connections that have bytes which their readers have not looked at.
// It takes one system call.
func Unseen(conns []*Conn) (unseen []*Conn) {
	polled := make([]unix.PollFd, len(conns))
	for i, c := range conns {
		polled[i] = unix.PollFd{Fd: c.fd, Events: unix.POLLIN}
	}
	for {
		if _, err := unix.Poll(polled, 0); !errors.Is(err, unix.EINTR) {
			break
		}
	}
	for i, c := range conns {
		if polled[i].Revents&unix.POLLIN != 0 || c.looks.Load()%2 == 1 {
			unseen = append(unseen, c)
		}
	}
	return unseen
}
