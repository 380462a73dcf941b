package backend

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
)

// This file is a Request's side of an ordered lane.

// Ordering is what an ordered lane needs to know for the refills behind a request.
type Ordering struct {
	Table    *command.Table
	Identity uint64
	// AbsentLife is how long the absence of a key may be cached.
	AbsentLife time.Duration
}

// turn is a write or a read of a hot key, in its place within a request.
type turn struct {
	hot   *cache.Hot
	write bool

	// Of a read.
	query    cache.Query
	index    int // of its reply
	from, to int // its bytes in Commands
	// If it is omitted, its reply is hit, or else the reply with the number at of source.
	omitted bool
	hit     string
	source  *Request
	at      int
}

// NoteOrderedWrite says that the command which is added next, or one after it with no ordered read in between, writes a hot key.
func (r *Request) NoteOrderedWrite(hot *cache.Hot) {
	r.turns = append(r.turns, turn{hot: hot, write: true})
}

// AddOrderedRead adds a read of a hot key, which the lane sends only if it cannot tell the reply. The
// returned number is for Omitted.
func (r *Request) AddOrderedRead(hot *cache.Hot, q *cache.Query, command []byte) int {
	from := len(r.Commands)
	r.Commands = append(r.Commands, command...)
	r.turns = append(r.turns, turn{hot: hot, query: *q, index: r.Count, from: from, to: len(r.Commands)})
	r.Count++
	return len(r.turns)
}

// Omitted reports whether an ordered read was answered without being sent.
func (r *Request) Omitted(number int) bool { return r.turns[number-1].omitted }

func (r *Request) omit(t *turn, hit string, source *Request, at int) {
	t.omitted, t.hit, t.source, t.at = true, hit, source, at
	r.omitted++
}

// takeOmitted adds the replies to the omitted reads that come next.
func (r *Request) takeOmitted() {
	for ; r.turnsTaken < len(r.turns); r.turnsTaken++ {
		switch t := &r.turns[r.turnsTaken]; {
		case !t.omitted:
			continue
		case t.index != len(r.ends):
			return
		case t.source != nil:
			r.replies = append(r.replies, t.source.Reply(t.at)...)
		default:
			r.replies = append(r.replies, t.hit...)
		}
		r.ends = append(r.ends, len(r.replies))
	}
}
