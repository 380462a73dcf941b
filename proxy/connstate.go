package proxy

import (
	"bytes"

	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// connState is the state of a dedicated connection, as its replies have shown it.
type connState struct {
	standing
	inMulti, watching, tracking, monitoring bool
	silenced, skipping                      bool // by CLIENT REPLY
	channels, patterns, shardChannels       int64
	queue                                   []call // the open transaction

	pinned    bool // it may hold state that is not followed here
	sole      bool // the client may use no lane
	streaming bool // replies are no longer counted
	streamed  command.Effect
}

func (st *connState) subscribed() bool { return st.channels+st.patterns+st.shardChannels > 0 }
func (st *connState) muted() bool      { return st.silenced || st.skipping }

// exclusive reports whether the state changes what any command means.
func (st *connState) exclusive() bool {
	return st.inMulti || st.streaming || st.monitoring || st.subscribed() && !st.RESP3
}

// plain reports whether a command does the same on a lane as it would here.
func (st *connState) plain() bool {
	return !st.exclusive() && !st.subscribed() && !st.muted() && !st.watching && !st.tracking && !st.sole
}

func (st *connState) subscriptions(verb command.Verb) int64 {
	switch verb {
	case command.Subscribe, command.Unsubscribe:
		return st.channels
	case command.PSubscribe, command.PUnsubscribe:
		return st.patterns
	default:
		return st.shardChannels
	}
}

var confirmations = map[string]command.Verb{
	"subscribe": command.Subscribe, "psubscribe": command.PSubscribe, "ssubscribe": command.SSubscribe,
	"unsubscribe": command.Unsubscribe, "punsubscribe": command.PUnsubscribe, "sunsubscribe": command.SUnsubscribe,
}

// unasked reports whether frame is no ordinary reply, and which command of the SUBSCRIBE family it
// confirms, if any. In RESP2 such frames are plain arrays, but a subscriber can ask for no other
// array than PING's.
func (st *connState) unasked(frame []byte, asked command.Verb) (unasked bool, confirms command.Verb) {
	if st.monitoring && frame[0] == '+' && frame[1]-'0' < 10 { // a time stamp
		return true, command.Other
	}
	if frame[0] != '>' && (frame[0] != '*' || st.RESP3 || !st.subscribed() && !asked.Subscribes()) {
		return false, command.Other
	}
	parts := resp.Elements(frame)
	if len(parts) != 3 {
		return frame[0] == '>' || len(parts) != 2, command.Other
	}
	confirms = confirmations[string(resp.Text(parts[0]))]
	switch count := resp.Int(parts[2]); confirms {
	case command.Subscribe, command.Unsubscribe:
		st.channels = count - st.patterns
	case command.PSubscribe, command.PUnsubscribe:
		st.patterns = count - st.channels
	case command.SSubscribe, command.SUnsubscribe:
		st.shardChannels = count
	default:
	}
	return true, confirms
}

// follow takes in the reply to c, and returns what the client is to get: nil if it asked for silence.
func (st *connState) follow(srv *Server, c *call, reply []byte) []byte {
	skipped := st.skipping
	st.skipping = false
	switch verb := c.spec.Verb; {
	case st.inMulti && bytes.Equal(reply, replyQueued):
		st.queue = append(st.queue, *c)
	case st.inMulti && verb == command.Exec:
		reply = st.exec(srv, reply)
	case resp.IsError(reply):
		st.applyFailed(srv.commands.table.Load(), c, reply)
	case verb == command.Reply:
		on := resp.Is(c.args[2], "on")
		st.silenced = !on && (st.silenced || resp.Is(c.args[2], "off"))
		st.skipping, skipped = !on && !st.silenced, !on
	default:
		reply = st.succeeded(srv, c, reply)
	}
	if skipped || st.silenced {
		return nil
	}
	return reply
}

func (st *connState) exec(srv *Server, reply []byte) []byte {
	queue := st.queue
	st.inMulti, st.watching, st.queue = false, false, nil
	results := resp.Elements(reply)
	if len(results) == 0 || len(results) != len(queue) {
		return reply
	}
	rewritten := false
	for i := range queue {
		if resp.IsError(results[i]) {
			st.applyFailed(srv.commands.table.Load(), &queue[i], results[i])
		} else {
			results[i] = st.succeeded(srv, &queue[i], results[i])
			rewritten = rewritten || queue[i].rewrite != nil
		}
	}
	if rewritten {
		return resp.Array(results...)
	}
	return reply
}

func (st *connState) succeeded(srv *Server, c *call, reply []byte) []byte {
	st.pinned = st.pinned || c.spec.Pins
	st.apply(c.spec.Verb, c.args)
	srv.notePause(c.spec.Verb, c.args)
	switch c.spec.Verb {
	case command.Multi:
		st.inMulti = true
	case command.Discard:
		st.inMulti, st.watching, st.queue = false, false, nil
	case command.Watch, command.Unwatch:
		st.watching = c.spec.Verb == command.Watch
	case command.Tracking:
		st.tracking = resp.Is(c.args[2], "on")
	case command.Monitor:
		st.monitoring = true
	case command.Reset:
		*st = connState{standing: st.standing, pinned: st.pinned}
	default:
	}
	if c.rewrite != nil {
		return c.rewrite(reply)
	}
	return reply
}
