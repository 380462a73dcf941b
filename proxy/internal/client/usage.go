package client

import "sync/atomic"

// Usage is what a connection has carried and what it holds, in bytes.
type Usage struct {
	Received, Sent int64
	// Unparsed is the start of a command that is not whole yet, and Room is what its buffer has left.
	Unparsed, Room int64
	// Queued is the replies that the client has not taken. They lie in so many Chunks, which take Held.
	Queued, Chunks, Held int64
}

// intake is the reader's share of a Usage, for other goroutines to see.
type intake struct{ received, unparsed, room atomic.Int64 }

// noteBuffer stores only what has changed, since a load costs less.
func (i *intake) noteBuffer(unparsed, room int) {
	if i.unparsed.Load() != int64(unparsed) || i.room.Load() != int64(room) {
		i.unparsed.Store(int64(unparsed))
		i.room.Store(int64(room))
	}
}

// FD returns the number of the socket's file descriptor.
func (c *Conn) FD() int { return c.outbox.FD() }

// Usage may be called from any goroutine.
func (c *Conn) Usage() Usage {
	o := c.outbox
	o.mu.Lock()
	defer o.mu.Unlock()
	return Usage{
		Received: c.intake.received.Load(), Sent: o.written - o.queued,
		Unparsed: c.intake.unparsed.Load(), Room: c.intake.room.Load(),
		Queued: o.queued, Chunks: int64(len(o.chunks)), Held: o.held.Load(),
	}
}
