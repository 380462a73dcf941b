package backend

import (
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// keptBuffer is the most that a buffer keeps from one use to the next.
const keptBuffer = 1 << 20

// Request is commands of one client that travel together, with no other's in between.
type Request struct {
	Commands []byte
	Count    int  // of replies expected
	Long     bool // no timeout applies

	Ordering Ordering // for an ordered lane

	turns   []turn
	trip    cache.Trip
	tracked *cache.Source // that of the fills whose keys are watched singly
	optIns  []optIn
	extra   int  // of Count, the commands that no client sent
	own     bool // no client sent any of it
	// standsIn means that it takes the replies to a request that was dismissed.
	standsIn bool

	// The rest is the pipe's, until it hands the request back.
	Err                 error // why there are fewer replies than Count
	Written             bool  // the commands may have reached Redis
	Company             int   // how many other requests its flush had
	replies             []byte
	ends                []int
	optedIn             int // how many of optIns are answered
	omitted, turnsTaken int // of turns
	flush               *flush
	sent                clock.Time
	turn                clock.Time // Redis reads the request in a turn of its loop that begins after this time
	next                *Request   // in a requestQueue
	done                chan<- *Request
	pong                chan struct{} // in place of done, for a PING of our own
}

// Heartbeat reports whether r, which may be nil, is a request whose reply is the pipe's own business.
func (r *Request) Heartbeat() bool { return r != nil && r.pong != nil }

// SetOwn says whether r is sent for the proxy's own needs.
func (r *Request) SetOwn(own bool) { r.own = own }

// appendTo appends what is to be written.
func (r *Request) appendTo(commands []byte) []byte {
	from := 0
	for i := range r.turns {
		if t := &r.turns[i]; t.omitted {
			commands, from = append(commands, r.Commands[from:t.from]...), t.to
		}
	}
	return append(commands, r.Commands[from:]...)
}

// accept takes the next reply, and reports whether it was the last.
func (r *Request) accept(frame []byte) bool {
	if len(r.replies) > keptBuffer && len(r.replies)+len(frame) > cap(r.replies) {
		r.replies = slices.Grow(r.replies, len(r.replies)+len(frame)) // append would copy it at every quarter
	}
	r.replies = append(r.replies, frame...)
	r.ends = append(r.ends, len(r.replies))
	r.takeOmitted()
	return len(r.ends) == r.Count
}

// Reply returns the i-th reply, or nil if it never came.
func (r *Request) Reply(i int) []byte {
	if i >= len(r.ends) {
		return nil
	}
	start := 0
	if i > 0 {
		start = r.ends[i-1]
	}
	return r.replies[start:r.ends[i]]
}

// Answered returns the number of replies that have come.
func (r *Request) Answered() int { return len(r.ends) }

// Reset makes r ready for another use.
func (r *Request) Reset() {
	clear(r.optIns)
	clear(r.turns)
	*r = Request{Commands: Recycle(r.Commands), replies: Recycle(r.replies), ends: r.ends[:0], optIns: r.optIns[:0], turns: r.turns[:0]}
}

// Recycle empties a buffer, and lets go of it if it has grown large.
func Recycle(b []byte) []byte {
	if cap(b) > keptBuffer {
		return nil
	}
	return b[:0]
}

func (r *Request) handBack() {
	if r.pong != nil {
		close(r.pong)
	} else {
		r.done <- r
	}
}
