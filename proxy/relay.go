package proxy

import (
	"bytes"
	"slices"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

const (
	// relayLinger is how long a dedicated connection that holds no state is kept without use.
	relayLinger = 30 * time.Second
	// maxOwed is the most replies that a dedicated connection may owe before its client must wait.
	maxOwed = 1 << 14
	// writeStep is how much of a large command must go out within the timeout.
	writeStep = 256 << 10
)

var cmdReplyOn = resp.Command("CLIENT", "REPLY", "ON")

// relay is a client's dedicated connection. The session writes commands to it and goes back to
// reading, so it sees the client leave even during a blocking command. The relay's own goroutine
// (relay_replies.go) passes the replies on and follows the connection's state. While replies are owed
// or the state is not plain, every command goes this way, and Redis itself keeps the order.
type relay struct {
	srv    *Server
	client *client
	conn   *backend.Dedicated
	ended  chan struct{}

	// The session's own.
	unsent    []byte
	multi     *queued // since the last MULTI that was sent
	mayStream bool    // an opaque command has been sent

	mu      sync.Mutex // guards the fields below
	changed sync.Cond
	owed    []owed
	passing bool       // replies that were owed are on their way to the client
	active  clock.Time // when Redis last took or sent something
	leaving bool
	phase   relayPhase
	connState
}

type relayPhase int

const (
	relayOpen     relayPhase = iota
	relayReleased            // closed by us, with nothing lost
	relayLost
)

// owed is a command whose reply has not come.
type owed struct {
	call
	effects effects
	long    bool
	hidden  bool // the client did not send it
	opaque  bool // unless it fails, replies can no longer be counted after it
	left    int  // confirmations to come, of a subscription to named channels
}

// queued is what a transaction will do when it runs.
type queued struct {
	keys   [][]byte
	effect command.Effect
	long   bool
	// subscribes means that EXEC's reply may have more elements than it declares.
	subscribes bool
}

func (q *queued) add(spec *command.Spec, keys [][]byte) {
	q.effect, q.long = max(q.effect, spec.Effect), q.long || spec.Long && !spec.Blocks
	q.subscribes = q.subscribes || spec.Verb.Subscribes()
	if spec.Effect != command.NoEffect {
		for _, key := range keys {
			q.keys = append(q.keys, bytes.Clone(key))
		}
	}
}

func (r *relay) idle() bool { return len(r.owed) == 0 && !r.passing }

// blocked reports whether a reply that is owed may never come.
func (r *relay) blocked() bool {
	return slices.ContainsFunc(r.owed, func(o owed) bool { return o.spec.Blocks || o.opaque || !o.spec.Known && o.long })
}

// add queues a command for send, and reports false if the connection has ended.
func (r *relay) add(c *call, hidden bool) bool {
	o := owed{call: call{spec: c.spec, rewrite: c.rewrite}, long: c.spec.Long, hidden: hidden}
	raw, verb, effect := c.raw, c.spec.Verb, c.spec.Effect
	var keys [][]byte
	if effect != command.NoEffect {
		keys = c.spec.Keys(nil, c.args)
	}
	switch {
	case verb == command.Multi && r.multi == nil:
		r.multi = new(queued)
	case verb == command.Exec && r.multi != nil:
		keys, effect, o.long, o.opaque = r.multi.keys, r.multi.effect, r.multi.long, r.multi.subscribes
		r.multi = nil
	case verb == command.Discard, verb == command.Reset:
		r.multi = nil // if it is refused, Redis dooms the transaction
	case r.multi != nil:
		r.multi.add(c.spec, keys)
	}
	switch {
	case verb == command.Stream:
		o.opaque = true
	case verb.Subscribes():
		o.left = len(c.args) - 1
	case c.spec.Class == command.Setting, verb == command.Reply, verb == command.Tracking, verb == command.Pause:
		for _, arg := range c.args {
			o.args = append(o.args, bytes.Clone(arg))
		}
	}
	o.long = o.long || !c.spec.Pure && clock.Now() < clock.Time(r.srv.pausedUntil.Load())

	r.mu.Lock()
	full, stuck := len(r.owed) >= maxOwed, effect == command.Everything && r.blocked()
	r.mu.Unlock()
	if stuck {
		r.await(0) // or it would suspend everyone's hits for as long as the command ahead blocks
	} else if full {
		r.await(maxOwed / 2)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.phase != relayOpen {
		return false
	}
	// A reply is how we know that a write is done, so Redis is never told to keep quiet: we drop the
	// replies here. Redis still decides whether the client may ask.
	if verb == command.Reply && !r.streaming && len(c.args) == 3 && (resp.Is(c.args[2], "off") || resp.Is(c.args[2], "skip")) {
		raw = cmdReplyOn
	}
	if hidden && r.streaming {
		return true
	}
	r.mayStream = r.mayStream || o.opaque
	o.effects.begin(r.srv.cache, effect, keys)
	if len(r.owed) == 0 {
		r.active = clock.Now()
	}
	r.owed, r.unsent = append(r.owed, o), append(r.unsent, raw...)
	return true
}

// send writes the commands that were added.
func (r *relay) send() {
	if r == nil || len(r.unsent) == 0 {
		return
	}
	for step := range slices.Chunk(r.unsent, writeStep) {
		if r.conn.Write(step) != nil {
			break // the reader will learn of it too, after any last words from Redis
		}
		if len(step) == writeStep {
			r.touch()
		}
	}
	if r.unsent = r.unsent[:0]; cap(r.unsent) > 4<<10 {
		r.unsent = nil
	}
}

func (r *relay) touch() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.active = clock.Now()
}

// await waits until no more than so many replies are owed. The session cannot read meanwhile, so if
// that may take long, the client is watched for leaving.
func (r *relay) await(owed int) {
	r.send()
	r.mu.Lock()
	if r.blocked() && !r.client.left {
		defer r.client.watch(r.conn.CloseWrite)()
	}
	for (len(r.owed) > owed || r.passing) && r.phase == relayOpen && !r.streaming {
		r.changed.Wait()
	}
	r.mu.Unlock()
}

// keep makes the relay carry all of the client's commands from now on.
func (r *relay) keep() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sole = true
}

// mutesNext reports whether CLIENT REPLY silences a command that goes another way.
func (r *relay) mutesNext() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	muted := r.muted()
	r.skipping = false
	return muted
}

// lastActive returns when the client last had a reason to be silent.
func (r *relay) lastActive() clock.Time {
	if r == nil {
		return 0
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.idle() || r.subscribed() || r.monitoring || r.streaming {
		return clock.Now()
	}
	return r.active
}

// finish waits for the replies that are owed, and closes the connection. If one may be long in coming,
// it tells Redis that the client has left, so that a blocked pop takes nothing.
func (r *relay) finish() {
	if r == nil {
		return
	}
	r.send()
	r.mu.Lock()
	if r.streaming || r.blocked() {
		r.leaving, r.active = true, clock.Now()
		r.mu.Unlock()
		r.conn.CloseWrite()
	} else {
		for !r.idle() && r.phase == relayOpen && !r.streaming {
			r.changed.Wait()
		}
		if r.phase == relayOpen {
			r.phase = relayReleased
		}
		r.mu.Unlock()
		r.conn.Interrupt()
	}
	<-r.ended
	r.conn.Close()
}
