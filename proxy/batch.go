package proxy

import (
	"slices"
	"sync"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
)

// A lane cannot wait for a client, so a batch's replies are all in memory at once. The number of
// commands in a batch therefore follows the size of the replies.
const (
	firstWindow = 64
	maxWindow   = 1024
	windowBytes = 1 << 20
)

// round is the memory that a session needs only while it has commands to serve. Sharing it keeps
// idle clients small, and what busy ones touch in the processor's cache.
type round struct {
	out  []byte
	args [][]byte
	keys [][]byte
	memo command.Memo

	ahead   [32][]byte
	fetched int // commands to come whose keys were prefetched

	ops      []op
	writes   int  // ops up to and including the last that is not a pure read
	long     bool // some op is meant to run long
	effects  effects
	filling  [][]byte // the keys of the fills
	pins     []pin
	wanted   []wanted // the keys of the MGETs
	parts    []*part  // beyond its length, parts to use again
	open     int      // parts from this one on are yet to be submitted
	answers  chan *backend.Request
	abort    <-chan struct{} // closed if the client leaves during a blocking op
	filled   clock.Time      // a time after the part in hand came back, or 0
	stranded error           // why the client's login no longer opens a lane
}

var rounds = sync.Pool{New: func() any { return new(round) }}

func (s *session) beginRound() {
	s.round, _ = rounds.Get().(*round)
	s.fetched = 0
	s.table, s.nodes = s.srv.commands.table.Load(), s.srv.topology.Current()
	s.readClock()
}

func (s *session) endRound() {
	s.srv.counters.Take(s.number, &s.tally)
	if cap(s.args) > maxWindow || cap(s.keys) > maxWindow {
		s.args, s.keys = nil, nil
	}
	rounds.Put(s.round)
	s.round = nil
}

// way is how an op gets its reply.
type way uint8

const (
	forward   way = iota // to be sent as it is
	undecided            // a cacheable read, to be planned
	sent                 // waiting for its reply, and with a fill if it has one
	cached               // expected to hit, once the ops before it are done
	joined               // waiting for the same fill as another read
	behind               // a read to be sent again, once the ops before it are done
	done
)

// op is one command of a batch, or one node's piece of it.
type op struct {
	call
	way    way
	pinned bool        // it is a hit that rests on a pin
	query  cache.Query // Key chooses the node of any op that has one
	reply  []byte
	hit    string // in place of reply

	node    *backend.Node // where it went last
	fixed   bool          // it must go there, whoever owns its key
	prefix  []byte        // commands that go before it, each time it is sent
	hidden  int           // their replies, and those within raw before the last
	asking  bool
	lane    *backend.Lane // if no other will do
	part    *part
	at, end int // its replies within the part's
	fill    *cache.Fill

	from, to int // an MGET's keys within wanted

	// merge makes one reply of those of this op and the next pieces-1.
	merge  func(replies [][]byte) []byte
	pieces int
}

// answered describes an op that needs nothing from Redis.
var answered = command.Spec{Pure: true}

// add puts a command into the batch to be forwarded. A write first holds its keys.
func (s *session) add(c *call) {
	if c.spec.Effect != command.NoEffect {
		s.keys = c.spec.Keys(s.keys[:0], c.args)
		s.hold(c.spec.Effect, s.keys)
	}
	s.stage(c)
	s.flushIfFull()
}

func (s *session) hold(effect command.Effect, keys [][]byte) {
	if effect != command.NoEffect && len(keys) > 0 {
		if ahead := s.lookAhead(keys[0]); ahead != nil {
			s.srv.cache.PrefetchChanges(ahead, false)
		}
	}
	s.effects.begin(s.srv.cache, effect, keys)
}

// stage appends an op for c, to be completed in place: an op is too large to copy for every command.
func (s *session) stage(c *call) *op {
	s.ops = slices.Grow(s.ops, 1)[:len(s.ops)+1] // resetBatch has cleared it
	o := &s.ops[len(s.ops)-1]
	o.raw, o.spec, o.rewrite = c.raw, c.spec, c.rewrite
	s.long = s.long || c.spec.Long
	if len(c.raw) >= largeCommand && s.shards != nil { // before one Redis, it has taken the relay
		s.long, s.shards.alone = true, true
	}
	if !c.spec.Pure {
		s.writes, s.wrote = len(s.ops), true
	}
	return o
}

// stageOp appends an op that was made elsewhere.
func (s *session) stageOp(o *op) { *s.stage(&o.call) = *o }

// push appends an op, and flushes a full batch.
func (s *session) push(o op) {
	s.stageOp(&o)
	s.flushIfFull()
}

func (s *session) flushIfFull() {
	if len(s.ops) >= s.window {
		s.flush()
	}
}

// settleBatch runs when the batch's writes are done, and before the client hears of them.
func (s *session) settleBatch() {
	if s.effects.widest > command.NamedKeys {
		var ran changes
		for i := range s.ops {
			if o := &s.ops[i]; !o.spec.Refused(o.reply) {
				ran.note(o.spec.Effect, o.node)
			}
		}
		s.srv.settle(&ran)
	}
	s.effects.release(s.srv.cache)
}

// resolve gives the cached and joined ops their replies. They were not answered when they were
// planned, because a read must see what happened before the commands ahead of it ran:
//
//	this client's pipeline      another client, who has the lock
//	                            (data is cached)
//	                            SET data, DEL lock
//	SET lock NX succeeds
//	GET data                    must not be the value cached before
//
// An entry that has stood since the batch was planned is right at any point in between. If one has
// not, that read and all after it, which are reads too, must be forwarded, and resolve reports false.
func (s *session) resolve(planned clock.Time) bool {
	for i := s.writes; i < len(s.ops); i++ {
		if o := &s.ops[i]; o.way == done || o.way != behind && s.resolveOne(o, i == 0, planned) {
			continue
		}
		for ; i < len(s.ops); i++ {
			if o := &s.ops[i]; o.raw != nil {
				o.again()
			}
		}
		return false
	}
	return true
}

func (s *session) resolveOne(o *op, first bool, planned clock.Time) bool {
	if o.to > o.from {
		return s.resolveMany(o, planned)
	}
	fill := o.fill
	if o.fill = nil; fill != nil {
		// Nothing ran before the first op, so the fill serves it even if it has been outdated since.
		reply, ok := s.srv.cache.Await(fill, planned, planned-(s.now-s.since))
		if ok && first {
			o.way, o.hit = done, reply
			return true
		}
		s.readClock()
	}
	hit, ok := s.recall(&o.query)
	inTime := hit.Filled <= planned
	if fill != nil {
		inTime = fill.Gave(hit)
	}
	if !ok || !inTime {
		return false
	}
	if o.way == cached {
		s.tally.Hits++
	}
	o.way, o.hit = done, hit.Reply
	return true
}

// emit moves the replies to out, and empties the batch.
func (s *session) emit() {
	size := -len(s.out)
	for i := 0; i < len(s.ops); i++ {
		if len(s.out) > sendSize && s.client != nil && !s.shards.muting() {
			size += len(s.out)
			s.write()
		}
		o := &s.ops[i]
		if s.stranded != nil && slices.ContainsFunc(s.ops[i:i+max(1, o.pieces)], unanswered) {
			s.rescue(s.ops[i:])
			break
		}
		if o.merge == nil && o.rewrite == nil {
			s.out = append(append(s.out, o.reply...), o.hit...)
			continue
		}
		reply := o.result()
		if o.merge != nil {
			replies := make([][]byte, o.pieces)
			for j := range replies {
				replies[j] = s.ops[i+j].result()
			}
			reply, i = o.merge(replies), i+o.pieces-1
		}
		if o.rewrite != nil {
			reply = o.rewrite(reply)
		}
		s.out = append(s.out, reply...)
	}
	if size += len(s.out); size > windowBytes {
		s.window = max(1, len(s.ops)*windowBytes/size)
	} else if len(s.ops) >= s.window && size < windowBytes/2 {
		s.window = min(2*s.window, maxWindow)
	}
	s.resetBatch()
}

func unanswered(o op) bool { return o.reply == nil && o.hit == "" }

func (o *op) result() []byte {
	if o.reply == nil {
		return []byte(o.hit)
	}
	return o.reply
}

func (s *session) resetBatch() {
	for _, p := range s.parts {
		p.Reset()
		p.node, p.lane = nil, nil
	}
	clear(s.ops)
	clear(s.wanted)
	s.filling = s.filling[:0]
	s.ops, s.wanted, s.parts = s.ops[:0], s.wanted[:0], s.parts[:0]
	if cap(s.ops) > 4*maxWindow {
		s.ops = nil
	}
	s.writes, s.open, s.long, s.stranded = 0, 0, false, nil
	s.shards.batchDone()
}

// abandonBatch lets go of what other clients may be waiting for, after a panic. The round is not
// used again, since a lane may still be writing into it.
func (s *session) abandonBatch() {
	for i := range s.ops {
		if o := &s.ops[i]; o.way != joined {
			s.finishFills(o, nil)
		}
	}
	s.unpin(nil)
	if s.effects.widest != command.NoEffect {
		s.srv.cache.Flush()
	}
	s.effects.release(s.srv.cache)
	s.round = nil
}
