package dedicated

import (
	"bytes"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// invalidateAll is what Redis pushes to a client that tracks, after a flush.
var invalidateAll = []byte(">2\r\n$10\r\ninvalidate\r\n_\r\n")

// pushQueue holds pushes back while replies are on their way to the client. An invalidation must not
// overtake the reply that it outdates, nor a message the confirmation of its channel.
type pushQueue struct {
	holding bool
	held    []push
	bytes   int
}

// push is a frame that Redis sent unasked, and its place among the replies.
type push struct {
	frame   []byte
	request *backend.Request // nil if none was being answered
	before  int              // the index of a reply within it
}

// takePush is the lane's question about every frame.
func (c *conn) takePush(frame []byte, r *backend.Request) bool {
	s := c.holder.Load()
	if s == nil || r.Heartbeat() && frame[0] != '>' {
		return false
	}
	s.mu.Lock()
	if c.holder.Load() != s {
		s.mu.Unlock()
		return false
	}
	if before := s.beforeTunnelBytes; before != nil {
		s.mu.Unlock()
		before()
		s.client.Write(frame)
		s.client.Pace()
		return true
	}
	if c.wait != nil && Demoted(frame) {
		c.wait.dismissed = true
	}
	if c.leaving {
		_, _, isMessage := parseMessage(frame)
		if isMessage {
			s.deliverMessage(frame, nil, c.node, true)
		}
		s.mu.Unlock()
		return isMessage || frame[0] == '>'
	}
	push, isReply := s.classify(c, frame, r != nil)
	if push != nil {
		s.deliverMessage(push, r, c.node, false)
	}
	if isReply && len(s.awaitedNext) > 0 {
		s.awaited, s.awaitedNext = s.awaitedNext[0], s.awaitedNext[1:]
	}
	s.pushes.holding = s.pushes.holding || isReply
	written := !s.pushes.holding && s.client != nil
	s.mu.Unlock()
	if written {
		s.client.PacePushes()
	}
	return !isReply
}

// classify returns what the client is to get as a push, if anything, and whether frame is a reply. A
// command's last confirmation is both. In RESP2 a message is a plain array, but a subscriber can ask for
// no other array than PING's, which has two elements.
func (s *Set) classify(c *conn, frame []byte, asked bool) (push []byte, isReply bool) {
	subscriber := !s.mode.RESP3 && (c.subscribed() || s.awaited.verb.Subscribes())
	switch {
	case s.mode.Monitoring && isMonitorLine(frame):
		if s.mode.Hides(frame) {
			return nil, false
		}
		return frame, false
	case asked && s.awaited.verb == command.Exec && resp.IsError(frame) && bytes.Contains(frame, []byte(endOfExec)):
		return nil, true
	case frame[0] == '>', s.awaited.verb == command.Exec, subscriber && frame[0] == '*' && !bytes.HasPrefix(frame, []byte("*2\r\n")):
		return s.followSubscriptions(c, frame, asked)
	case asked:
		return nil, true
	}
	return frame, false
}

// deliver passes a push on, now or in its turn. The caller holds mu.
func (s *Set) deliver(frame []byte, r *backend.Request) {
	q := &s.pushes
	switch {
	case s.client == nil:
	case !q.holding:
		s.client.Write(frame)
	default:
		p := push{frame: bytes.Clone(frame), request: r}
		if r != nil {
			p.before = r.Answered()
		}
		q.held = append(q.held, p)
		q.bytes += len(frame)
		s.client.Limit(q.bytes)
	}
}

func (c *conn) notify(event backend.Event) {
	s := c.holder.Load()
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
	}
	if s == nil || s.client == nil || c.holder.Load() != s {
		if event == backend.NodeLeft {
			c.pipe.Retire()
		}
		return
	}
	outlived := event == backend.NodeReplaced || event == backend.NodeLeft
	c.replaced = c.replaced || outlived && s.portable()
	tracking := s.mode.Tracking != nil
	switch {
	case c.leaving:
	case c.wait != nil && c.followWait(event):
	case outlived && s.portable(): // it closes when it is given back, or at the end of a handover
	case event == backend.ConnectionLost && c.replaced && !c.subscribed(): // it had no state
	case event == backend.NodeLeft:
		c.pipe.Retire()
	case event == backend.ConnectionLost:
		s.client.HangUp()
	case event == backend.KeysMoved:
		s.invalidate()
	case event == backend.NodeReplaced, tracking: // with BCAST it would hear nothing of a new node's keys
		if slices.Contains(s.conns, c) { // otherwise it is still being opened
			c.pipe.Close()
		}
		s.client.HangUp()
	}
}

// Invalidate tells a client that tracks for itself to drop everything, after the replies in hand.
func (s *Set) Invalidate() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.invalidate()
}

func (s *Set) invalidate() {
	if s.mode.Tracking != nil && s.mode.RESP3 {
		s.deliver(invalidateAll, nil)
	}
}

// HoldPushes keeps pushes back until Write, as the arrival of any reply does.
func (s *Set) HoldPushes() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pushes.holding = true
}

// AppendPushes appends the pushes that came before a request's i-th reply. Without a request it appends all.
func (s *Set) AppendPushes(out []byte, r *backend.Request, i int) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.takePushes(out, r, i)
}

// takePushes needs mu. A push that came with no reply to r may outdate one, and so waits. A batch that subscribes
// has no such reply, and there it must not wait, or a refusal would overtake the confirmations behind it.
func (s *Set) takePushes(out []byte, r *backend.Request, i int) []byte {
	q := &s.pushes
	for len(q.held) > 0 {
		p := &q.held[0]
		if r != nil && (p.request == r && p.before > i || p.request != r && !s.awaited.verb.Subscribes()) {
			break
		}
		out = append(out, p.frame...)
		q.bytes -= len(p.frame)
		q.held = q.held[1:]
	}
	return out
}

// Write sends the client its replies, and then lets pushes through again.
func (s *Set) Write(replies []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.client.Write(s.takePushes(replies, nil, 0))
	s.pushes = pushQueue{}
}

// Tunnel makes the connection to a node a plain pipe, for a client whose replies can no longer be
// counted. before is called each time that bytes from Redis are about to be passed on.
func (s *Set) Tunnel(node *backend.Node, before func()) *backend.Dedicated {
	pipe := s.Pipe(node)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.beforeTunnelBytes = before
	pipe.Tunnel()
	return pipe
}
