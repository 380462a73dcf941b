package proxy

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/tidwall/redcon"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

const (
	// sendSize is how many bytes of replies are gathered before they are written.
	sendSize = 256 << 10
	// largeCommand is the size from which a command does not share a lane. It would hold the others
	// up, and from here on Redis may be set to close the connection over it.
	largeCommand = 1 << 20
)

// session serves one client, on one goroutine. It works in rounds: read once, dispatch every whole
// command, exchange the batch with Redis, write once.
type session struct {
	srv    *Server
	client *client // nil if the session is in-process
	number int
	seated bool // guarded by clients.mu

	guard    resp.Guard
	first    []byte // the command that redcon read
	drained  bool
	ending   bool
	farewell []byte // the last reply, if the session ends with an error
	skipped  bool   // a command has got no reply, so none after it may run or be answered

	standing
	identity *identity // nil until it is needed, and after the standing has changed
	relay    *relay    // the dedicated connection, if there is one
	relaying bool      // the relay owed replies or held state when we last looked
	pinned   bool      // it must get every command that is not a cacheable read
	wrote    bool      // a lane has carried a write that WAIT has to account for
	shards   *shardState

	*round
	table      *command.Table
	nodes      *topology.Map
	now, since clock.Time // a hit must not have expired by now, and must be proven since then
	window     int        // the most commands in one batch

	tally          stats.Tally
	sampleIn, step int
}

func (s *Server) newSession(c *client) *session {
	ss := &session{srv: s, client: c, window: firstWindow, sampleIn: 1, step: 1}
	ss.arrived, ss.guard.LockedOut = clock.Now(), ss.lockedOut
	return ss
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
			if s.dispatch(raw); len(s.out) > sendSize {
				s.send()
				s.readClock()
			}
		}
		s.flush()
		s.send()
		s.endRound()
		if s.ending || !s.receive() {
			return
		}
	}
}

// receive waits for bytes from the client, and reports false if the session is over.
func (s *session) receive() bool {
	c, idle, heard := s.client, s.srv.cfg.IdleTimeout, clock.Time(0)
	for wait := idle; ; {
		if idle > 0 {
			heard = max(heard, clock.Now()+wait-idle)
			_ = c.conn.SetReadDeadline(time.Now().Add(wait))
		}
		switch c.interruption() { // after the deadline is set, which could undo an interruption
		case undisturbed:
		case draining:
			if s.drained {
				return false
			}
			s.drained = true
			c.readRest(&s.guard.Buffer)
			return true
		case hungUp:
			return false
		}
		if c.read(&s.guard.Buffer) {
			return true
		}
		if c.left {
			return false
		}
		if c.interruption() == undisturbed {
			if wait = max(heard, c.outbox.lastProgress(), s.relay.lastActive()) + idle - clock.Now(); wait <= 0 {
				return false
			}
		}
	}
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

// readClock is called once per round and after each wait, not per command. Every command that it
// serves had arrived by then.
func (s *session) readClock() {
	s.now = clock.Now()
	if s.since = s.now; s.srv.cfg.Consistency != Strict {
		s.since -= s.srv.cfg.Lease
	}
}

func (s *session) parse(raw []byte) [][]byte {
	_, s.args, _, _, _ = redcon.ReadNextCommand(raw, s.args) // the guard has made sure of it
	return s.args
}

// dispatch sends one command on its way.
func (s *session) dispatch(raw []byte) {
	var c call
	c.raw, c.args = raw, s.parse(raw)
	c.spec = s.memo.Lookup(s.table, c.args)
	if c.spec.Verb >= command.DSet {
		s.unalias(&c)
	}
	if s.relaying && s.staysOnRelay(&c) || s.identity == nil && !s.identify(&c) {
		return
	}
	if s.shards != nil {
		s.routeSharded(&c)
	} else {
		s.route(&c)
	}
}

// call is the command being dispatched. Its args last until the next one, its raw until the round ends.
type call struct {
	raw  []byte
	args [][]byte
	spec *command.Spec
	// rewrite, if set, changes the reply.
	rewrite func(reply []byte) []byte
}

func (s *session) route(c *call) {
	switch class := c.spec.Class; {
	case class == command.Local:
		s.answer(c)
	case class == command.Setting && s.relay == nil, class == command.Urgent && !s.pinned:
		s.check(c)
	case len(c.raw) >= largeCommand:
		s.toRelay(c)
	case class == command.Cacheable:
		s.read(c)
	case class == command.Plain && !s.pinned:
		s.add(c)
	default:
		s.toRelay(c)
	}
}

// read answers from the cache if nothing is waiting before it. Otherwise the read joins the batch,
// where plan decides whether it is a hit, a fill or a joined fill.
func (s *session) read(c *call) {
	if len(c.args) < 2 {
		s.add(c)
		return
	}
	key := c.args[1]
	if s.sampleIn--; s.sampleIn == 0 {
		s.step = s.srv.hotKeys.Sample(key, s.step)
		s.sampleIn = s.step
	}
	if keys := s.lookAhead(key); keys != nil {
		s.srv.cache.Prefetch(keys)
	}
	if c.spec.Verb == command.MGet {
		s.readMany(c)
		return
	}
	var q cache.Query // a literal would be built aside and copied
	q.Key, q.Variant = key, cache.NewVariant(s.identity.number, c.spec.CacheID)
	q.Tail = c.raw[cap(c.raw)-cap(key)+len(key)+len("\r\n"):] // key is a slice of raw
	if len(s.ops) == 0 {
		if hit, ok := s.recall(&q); ok {
			s.out = append(s.out, hit.Reply...)
			s.tally.Hits++
			return
		}
	}
	o := s.stage(c)
	o.query, o.way = q, undecided
	s.flushIfFull()
}

// lookAhead returns, now and then, key and the keys that follow it in a pipeline. Prefetching them
// together lets their waits for memory overlap.
func (s *session) lookAhead(key []byte) [][]byte {
	if s.fetched--; s.fetched >= 0 {
		return nil
	}
	s.ahead[0] = key
	if s.fetched = s.guard.Peek(s.ahead[1:]); s.fetched == 0 {
		return nil
	}
	return s.ahead[:1+s.fetched]
}

// recall returns the cached reply to q, if it is recent enough. In strict mode that takes a fence,
// which then serves the rest of the round too.
func (s *session) recall(q *cache.Query) (cache.Hit, bool) {
	hit, ok := s.srv.cache.Lookup(q, s.now)
	if ok && hit.Proven < s.since && s.leased(hit) {
		hit.Source.Fence(s.since)
		hit, ok = s.srv.cache.Lookup(q, s.now)
	}
	return hit, ok && hit.Proven >= s.since
}

func (s *session) leased(hit cache.Hit) bool { return hit.Proven >= s.now-s.srv.cfg.Lease }

// flush takes the batch to Redis and gathers its replies, in order. Until it returns the client has
// nothing else in flight, which is what keeps its commands in order whichever lanes they take.
func (s *session) flush() {
	if len(s.ops) == 0 {
		return
	}
	if s.skipped {
		s.effects.release(s.srv.cache)
		s.resetBatch()
		return
	}
	s.readClock()
	planned := s.now
	s.exchange()
	s.settleBatch()
	s.readClock()
	for !s.resolve(planned) {
		s.exchange()
	}
	s.emit()
	s.readClock()
}

// reply adds a reply of our own after those of the batch.
func (s *session) reply(frame []byte) {
	if len(s.ops) == 0 {
		s.out = append(s.out, frame...)
	} else {
		s.push(op{call: call{spec: &answered}, way: done, reply: frame})
	}
}

// send writes the gathered replies, and waits if the client is slow to read them.
func (s *session) send() {
	if s.client == nil {
		return
	}
	s.relay.send()
	s.write()
	s.shards.releasePushes(s.client)
}

func (s *session) write() {
	s.srv.counters.Take(s.number, &s.tally) // before the client can ask for them
	if !s.skipped {
		s.client.write(s.out)
	}
	s.out = backend.Recycle(s.out)
	if !s.srv.pace(s.client, softLimit) {
		s.end(nil)
	}
}

// pace reports false, having cut the client off, if it is gone or has stopped reading.
func (s *Server) pace(c *client, ahead int64) bool {
	err := c.outbox.pace(ahead)
	if err == nil {
		return true
	}
	if errors.Is(err, errNotReading) && c.interruption() != hungUp {
		s.clients.dropped.Add(1)
		s.log.Warn("dropped a client that does not read its replies; see --client-buffer-limit",
			"client", c.conn.RemoteAddr().String())
	}
	c.cut()
	return false
}

// end closes the session once the commands before this point are answered.
func (s *session) end(farewell []byte) {
	if !s.ending {
		s.ending, s.farewell = true, farewell
	}
}

// cutShort closes the session in the middle of a batch, after the replies so far and a last one.
func (s *session) cutShort(last []byte) {
	s.farewell = slices.Concat(s.out, last)
	s.ending, s.skipped, s.out = true, true, s.out[:0]
}

func (s *session) panicked(cause string) {
	s.srv.log.Error("panic while serving a client, which is closed", "panic", cause, "stack", string(debug.Stack()))
	s.end(nil)
	if s.round != nil {
		s.abandonBatch()
	}
	s.client.cut()
}

func (s *session) close() {
	if s.relaying && !s.client.left && s.client.interruption() != hungUp {
		s.relay.await(0)
	}
	s.relay.finish()
	s.shards.closeLanes()
	s.forgetIdentity()
	s.srv.counters.Take(s.number, &s.tally)
	s.srv.clients.unseat(s)
	if s.client != nil {
		s.client.close(s.farewell)
		s.srv.clients.leave(s)
	}
}
