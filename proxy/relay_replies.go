package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// delivery is what one read from Redis gave.
type delivery struct {
	out      []byte
	ran      changes
	finished []effects
}

// run passes Redis's bytes on until the connection ends.
func (r *relay) run() {
	var d delivery
	var err error
	defer func() {
		if cause := recover(); cause != nil {
			r.srv.log.Error("panic while serving a client, which is closed", "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
		}
		r.end(&d, err)
	}()
	r.conn.Allow(r.srv.cfg.RedisTimeout)
	for err == nil {
		if err = r.conn.Fill(); errors.Is(err, os.ErrDeadlineExceeded) && r.stayPatient() {
			err = nil
		} else if err == nil {
			err = r.collect(&d)
			r.deliver(&d)
		}
	}
}

// stayPatient moves the read deadline on, unless a reply is overdue or the connection is not needed.
func (r *relay) stayPatient() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	timeout, silent := r.srv.cfg.RedisTimeout, clock.Now()-r.active
	switch {
	case r.leaving, len(r.owed) > 0 && !r.mayTakeLong() && !r.streaming:
		return r.conn.Allow(timeout - silent)
	case len(r.owed) == 0 && r.plain() && !r.pinned && silent > relayLinger:
		r.phase = relayReleased
		return false
	}
	return r.conn.Idle(timeout)
}

// mayTakeLong reports whether the next reply has no timeout. Redis runs all that it has read before it
// answers any of it, unless a command blocks.
func (r *relay) mayTakeLong() bool {
	return r.owed[0].long || slices.ContainsFunc(r.owed, func(o owed) bool { return o.long && !o.spec.Blocks })
}

func (r *relay) collect(d *delivery) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.active = clock.Now()
	for len(r.conn.Unread()) > 0 {
		// Redis does not answer MONITOR from a monitor.
		for r.monitoring && len(r.owed) > 0 && r.owed[0].spec.Verb == command.Monitor {
			r.pop(d)
		}
		if r.streaming || len(r.owed) > 0 && r.owed[0].opaque && r.conn.Unread()[0] != '-' {
			r.stream(d)
			return nil
		}
		frame, err := r.conn.Next()
		if frame == nil {
			return err
		}
		r.take(frame, d)
	}
	return nil
}

// stream passes bytes on unread. Any of them may be the reply to any write that was ever sent.
func (r *relay) stream(d *delivery) {
	r.streaming = true
	for len(r.owed) > 0 {
		if effect := r.owed[0].effects.widest; effect != command.NoEffect {
			r.streamed = max(r.streamed, effect, command.AnyKeys)
		}
		r.pop(d)
	}
	d.ran.note(r.streamed, r.conn.Node)
	d.out = append(d.out, r.conn.Unread()...)
	r.conn.Skip(len(r.conn.Unread()))
}

func (r *relay) pop(d *delivery) owed {
	o := r.owed[0]
	r.owed[0], r.owed, r.passing = owed{}, r.owed[1:], true
	if o.effects.widest != command.NoEffect {
		d.finished = append(d.finished, o.effects)
	}
	return o
}

// take deals with one frame: a reply, or something that Redis sends unasked.
func (r *relay) take(frame []byte, d *delivery) {
	asked := command.Other
	if len(r.owed) > 0 {
		asked = r.owed[0].spec.Verb
	}
	if unasked, confirms := r.unasked(frame, asked); unasked || len(r.owed) == 0 {
		d.out = append(d.out, frame...)
		if confirms == asked && asked.Subscribes() {
			if r.owed[0].left--; r.owed[0].left == 0 || r.owed[0].left < 0 && r.subscriptions(asked) == 0 {
				r.pop(d)
				r.skipping = false
			}
		}
		return
	}
	o := r.pop(d)
	if o.hidden {
		return
	}
	if queued := r.inMulti && bytes.Equal(frame, replyQueued); !queued && !o.spec.Refused(frame) {
		d.ran.note(o.effects.widest, r.conn.Node)
	}
	if frame = r.follow(r.srv, &o.call, frame); frame != nil && r.srv.topology.Kind() == topology.Cluster {
		frame = r.hideCluster(o.spec, frame)
	}
	d.out = append(d.out, frame...)
}

// deliver settles the writes that have run, and only then lets the client hear of them.
func (r *relay) deliver(d *delivery) {
	r.settle(d)
	// The client may answer before this goroutine runs again, and should then find the relay idle.
	r.mu.Lock()
	r.client.write(d.out)
	ahead := r.client.outbox.limit // nobody can slow a publisher down
	if r.passing {
		ahead = softLimit
	}
	r.passing = false
	r.changed.Broadcast()
	r.mu.Unlock()
	if d.out = d.out[:0]; cap(d.out) > 4<<10 {
		d.out = nil
	}
	if !r.srv.pace(r.client, ahead) {
		r.conn.Interrupt()
	}
	r.touch() // the time that the client took does not count against Redis
}

func (r *relay) settle(d *delivery) {
	if d.ran.widest != command.NoEffect {
		r.srv.settle(&d.ran)
	}
	for i := range d.finished {
		d.finished[i].release(r.srv.cache)
	}
	d.ran, d.finished = changes{}, nil
}

// end closes the client too, unless the connection was given up with nothing lost.
func (r *relay) end(d *delivery, err error) {
	r.conn.Interrupt()
	r.mu.Lock()
	lost := r.phase == relayOpen
	if lost {
		r.phase = relayLost
	}
	var last []byte
	for timedOut := errors.Is(err, os.ErrDeadlineExceeded) && !r.leaving; len(r.owed) > 0; {
		o := r.pop(d)
		d.ran.note(o.effects.widest, r.conn.Node)
		if timedOut && !o.hidden && !r.muted() {
			last = append(last, backend.UnknownOutcome(&backend.Error{Addr: r.conn.Node.Addr, Failure: backend.Silent, Cause: err})...)
		}
	}
	r.mu.Unlock()
	r.client.write(last)
	if lost {
		r.client.interrupt(hungUp)
	}
	r.settle(d)
	r.mu.Lock()
	r.passing = false
	r.changed.Broadcast()
	r.mu.Unlock()
	close(r.ended)
}

var (
	replyQueued = []byte("+QUEUED\r\n")
	replyOK     = []byte("+OK\r\n")
)

// hideCluster keeps a reply from giving away that it came from a Cluster.
func (st *connState) hideCluster(spec *command.Spec, reply []byte) []byte {
	switch {
	case spec.Verb == command.Hello:
		return standaloneHello(reply)
	case !isRedirect(reply):
		return reply
	case st.subscribed() && !st.RESP3 && !spec.Verb.Subscribes(): // a Cluster looks at the key first
		return resp.Error("ERR Can't execute '" + spec.Name +
			"': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context")
	}
	return backend.Reply(errSlotMoving)
}
