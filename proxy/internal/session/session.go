// Package session serves one client: it reads commands, answers hits, and hands the rest to a batch.
//
// A session runs on one goroutine and works in rounds: read once, dispatch every whole command, run the
// batch, write once. What it knows of the client's state comes from Redis's replies, so a command that
// changes that state ends its batch. This file follows one GET from socket to socket.
package session

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/batch"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/client"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/dedicated"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

const (
	// sendSize is how many bytes of replies are gathered before they are written.
	sendSize = 256 << 10
	// largeCommand is the size from which a command does not share a lane. It would hold the others
	// up, and from here on Redis may be set to close the connection over it.
	largeCommand = 1 << 20
	// keptArgs is the most room for arguments that a round keeps from one use to the next.
	keptArgs = 1024
)

// session is one client.
type session struct {
	host   *Host
	conn   *client.Conn // nil if the session is in-process
	seated bool         // guarded by clients.mu
	batch.Sender
	state
	subscriber
	clientInfo clientInfo

	guard    resp.Guard
	first    []byte // the command that redcon read
	ending   bool
	farewell []byte // the last reply, if the session ends with an error
	cut      bool   // a command has got no reply, so none after it may run or be answered

	commands int64 // how many it has run

	*round
	sampleIn, sampleWeight int      // commands until the next sample, and how many that stands for
	keptSamples            []sample // of the reads in kept
}

// round is the memory that a session needs only while it has commands to serve. Sharing it keeps
// idle clients small, and what busy ones touch in the processor's cache.
type round struct {
	batch batch.Batch
	out   []byte
	args  [][]byte
	keys  [][]byte
	room  []byte // for a kept transaction
	memo  command.Memo
	last  *command.Spec // of the latest command
	// pushesHeld means that a dedicated connection has answered since the last write.
	pushesHeld bool
	// subscribing means that the batch holds commands of the SUBSCRIBE family.
	subscribing bool
	caughtUp    bool // see catchUp

	samples   []sample // that wait for the batch
	opsBefore int      // of the batch, before the command that is being sampled
	stopwatch stopwatch

	ahead      [32][]byte
	prefetched int // commands to come whose keys were prefetched
}

var rounds = sync.Pool{New: func() any { return new(round) }}

func (h *Host) newSession(conn *client.Conn) *session {
	s := &session{host: h, conn: conn}
	s.sampleIn, s.sampleWeight = h.Traffic.Next()
	s.Dedicated = dedicated.NewSet(&h.spares, conn, s.resubscribe)
	s.clientInfo.born = clock.Now()
	s.Settings.Arrived = s.clientInfo.born
	s.showState()
	s.guard.LockedOut = s.lockedOut
	return s
}

func (s *session) serve() {
	defer s.close()
	defer func() {
		if cause := recover(); cause != nil {
			s.panicked(fmt.Sprint(cause))
		}
	}()
	for !s.ending {
		s.beginRound()
		for raw := s.next(); raw != nil; raw = s.next() {
			s.dispatch(raw)
			if len(s.out) > sendSize {
				s.send()
			}
		}
		if s.keeping() {
			s.answerKept()
		}
		s.flush()
		s.runTasks()
		s.send()
		company := s.batch.Company()
		s.endRound()
		letOthersAnswer(company)
		if s.ending || !s.receive() {
			return
		}
	}
}

// letOthersAnswer comes before a read that would find nothing yet. If many clients have got their replies from
// Redis together, the others write theirs first, and by then the next command has often come. That spares the
// read and the wait in Go's poller; the benchmark "set" shows what it earns. A round of hits does not yield:
// sessions that never wait would keep the poller, and so invalidations, from their turn.
func letOthersAnswer(company int) {
	const crowd = 8
	if company >= crowd {
		runtime.Gosched()
	}
}

func (s *session) beginRound() {
	s.round, _ = rounds.Get().(*round)
	s.prefetched, s.last, s.caughtUp = 0, nil, false
	s.batch.Begin(&s.host.Shared, &s.Sender)
	s.stopwatch = stopwatch{began: s.batch.Now()}
}

func (s *session) endRound() {
	s.finishSetup()
	if s.tx == nil && !s.listening() {
		s.Dedicated.KeepAlive(s.batch.Now())
	}
	if cap(s.args) > keptArgs || cap(s.keys) > keptArgs {
		s.args, s.keys = nil, nil
	}
	rounds.Put(s.round)
	s.round = nil
}

// receive waits for bytes from the client, and reports false if the session is over.
func (s *session) receive() bool {
	idle := s.host.Settings.Load().IdleTimeout
	if s.listening() {
		idle = 0
	}
	return s.conn.Receive(&s.guard.Buffer, idle)
}

// next returns the next whole command, or nil if there is none yet.
func (s *session) next() []byte {
	if s.ending {
		return nil
	}
	if raw := s.first; raw != nil {
		s.first = nil
		return raw
	}
	raw, err := s.guard.Next()
	if err != nil {
		s.end(resp.Error("ERR " + err.Error()))
	}
	return raw
}

// dispatch sends one command on its way.
func (s *session) dispatch(raw []byte) {
	var c command.Call
	s.args = command.Parse(raw, s.args)
	c.Raw, c.Args = raw, s.args
	c.Spec = s.memo.Lookup(s.batch.Table, c.Args)
	s.last = c.Spec
	if s.subscribing && !s.joinsSubscribing(&c) {
		s.flush()
	}
	if c.Spec.Verb >= command.DSet {
		s.unalias(&c)
	}
	if s.overseen() {
		s.oversee(&c)
	} else if s.Identity != nil || s.identify(&c) {
		s.serveCall(&c)
	}
	if s.batch.Full() {
		s.flush()
	}
}

func (s *session) serveCall(c *command.Call) {
	s.sampleIn--
	if s.sampleIn == 0 {
		s.serveSampled(c)
		return
	}
	if s.onLookout {
		s.lookAt(c.Spec)
	}
	if s.usesCache(c) {
		s.read(c)
	} else {
		s.catchUp(c.Spec)
		s.route(c)
	}
	s.commands++
}

func (s *session) usesCache(c *command.Call) bool {
	return c.Spec.Class == command.Cacheable && len(c.Args) > 1 && len(c.Raw) < largeCommand && s.mayHit()
}

// read answers from the cache if nothing is waiting before it. Otherwise the read joins the batch,
// which decides whether it is a hit, a fill or a wait for another's fill.
func (s *session) read(c *command.Call) {
	key := c.Args[1]
	if keys := s.lookAhead(key); keys != nil {
		s.host.Cache.Prefetch(keys)
	}
	if c.Spec.Form != command.OneEntry {
		s.readSnapshot(c)
		return
	}
	s.Tally.Reads++
	var q cache.Query // a literal would be built aside and copied
	q.Key, q.Variant = key, cache.NewVariant(s.Identity.Number, c.Spec.CacheID)
	q.Tail = c.Tail()
	if !s.batch.Empty() {
		s.keepOrder(c.Args[1:2], true)
	} else if hit, ok := s.batch.Recall(&q); ok {
		s.out = append(s.out, hit.Reply()...)
		s.Tally.Hits++
		if q.Noted {
			s.reread(c, &q)
		}
		return
	}
	s.reread(c, &q)
	s.batch.AddRead(c, &q)
}

func (s *session) readSnapshot(c *command.Call) {
	s.rereadEach(c)
	if s.batch.Empty() {
		var ok bool
		s.out, ok = s.batch.RecallSnapshot(s.out, c)
		if ok {
			s.Tally.Hits++
			return
		}
	}
	s.place(c)
}

// lookAhead returns, now and then, key and the keys that follow it in a pipeline. Prefetching them
// together lets their waits for memory overlap.
func (s *session) lookAhead(key []byte) [][]byte {
	s.prefetched--
	if s.prefetched >= 0 {
		return nil
	}
	s.ahead[0] = key
	s.prefetched = s.guard.Peek(s.ahead[1:])
	if s.prefetched == 0 {
		return nil
	}
	return s.ahead[:1+s.prefetched]
}

// send writes the gathered replies, and waits if the client is slow to read them.
func (s *session) send() {
	s.host.Traffic.Counters.Take(s.Number, &s.Tally) // before the client can ask for them
	if s.last != nil {
		s.noteUse(s.last)
		s.stopTiming()
	}
	switch {
	case s.conn == nil:
		return
	case s.pushesHeld:
		s.Dedicated.Write(s.out)
	default:
		s.conn.Write(s.out)
	}
	s.pushesHeld = false
	s.sent()
}

func (s *session) sent() {
	long := len(s.out) > sendSize
	s.out = backend.Recycle(s.out)
	if !s.conn.Pace() {
		s.end(nil)
	}
	if long {
		s.batch.ReadClock()
	}
}

// end closes the session once the commands before this point are answered.
func (s *session) end(farewell []byte) {
	if !s.ending {
		s.ending, s.farewell = true, farewell
	}
}

func (s *session) panicked(cause string) {
	s.host.Logger.Error("panic while serving a client, which is closed", "panic", cause, "stack", string(debug.Stack()))
	s.end(nil)
	s.abandonRound()
	s.conn.Cut()
}

func (s *session) abandonRound() {
	if s.round != nil {
		s.batch.Abandon()
		s.round = nil
	}
}

func (s *session) close() {
	s.host.oversight.removeMonitor(s)
	s.leaveLookout()
	s.closeTunnel()
	s.Dedicated.Close()
	s.forgetIdentity()
	s.host.Traffic.Counters.Take(s.Number, &s.Tally)
	s.host.clients.unseat(s)
	if s.conn != nil {
		if s.muted() {
			s.farewell = nil
		}
		s.conn.Close(s.farewell)
		s.host.clients.leave(s)
	}
}
