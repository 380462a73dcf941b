package dedicated

import (
	"bytes"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// subscriptions counts those of one connection, as Redis's confirmations have shown them.
type subscriptions struct{ channels, patterns, shardChannels int64 }

func (s *subscriptions) subscribed() bool { return *s != subscriptions{} }

// of returns the counter that a command of the SUBSCRIBE family changes.
func (s *subscriptions) of(verb command.Verb) *int64 {
	switch verb {
	case command.Subscribe, command.Unsubscribe:
		return &s.channels
	case command.PSubscribe, command.PUnsubscribe:
		return &s.patterns
	default:
		return &s.shardChannels
	}
}

var confirmedVerbs = map[string]command.Verb{
	"subscribe": command.Subscribe, "psubscribe": command.PSubscribe, "ssubscribe": command.SSubscribe,
	"unsubscribe": command.Unsubscribe, "punsubscribe": command.PUnsubscribe, "sunsubscribe": command.SUnsubscribe,
}

// followSubscriptions is classify for a frame that may be a confirmation. The caller holds mu.
func (s *Set) followSubscriptions(c *conn, frame []byte, asked bool) (push []byte, isReply bool) {
	parts := resp.Elements(frame)
	if len(parts) != 3 {
		return frame, false
	}
	verb, found := confirmedVerbs[string(resp.Text(parts[0]))]
	if !found {
		return frame, false
	}
	counter, count, channel := c.of(verb), resp.Int(parts[2]), resp.Text(parts[1])
	if !verb.Shards() { // Redis counts channels and patterns together
		count -= c.channels + c.patterns - *counter
	}
	*counter = count
	s.noteTopic(verb, string(channel))
	awaited, last := false, false
	if asked {
		awaited, last = s.awaited.take(verb, channel, count)
	}
	switch {
	case awaited && !s.awaited.shown && !verb.Shards():
		return nil, last
	case !verb.Shards():
		return frame, last
	case verb == command.SSubscribe:
		if s.shardChannels == nil {
			s.shardChannels = map[string]*backend.Node{}
		}
		s.shardChannels[string(channel)] = c.node
	case awaited:
		delete(s.shardChannels, string(channel))
	default:
		s.moved(bytes.Clone(channel))
	}
	if !awaited || !s.awaited.shown {
		return nil, last
	}
	return resp.AppendHeader(bytes.Clone(frame[:len(frame)-len(parts[2])]), ':', len(s.shardChannels)), last
}

// noteTopic follows a confirmation. The caller holds mu.
func (s *Set) noteTopic(verb command.Verb, name string) {
	t := topic{name: name, pattern: verb == command.PSubscribe || verb == command.PUnsubscribe}
	switch verb {
	case command.Subscribe, command.PSubscribe:
		if s.topics == nil {
			s.topics, s.keyTopics = map[topic]bool{}, map[topic]bool{}
		}
		s.topics[t] = true
		if t.concernsKeys() {
			s.keyTopics[t] = true
		}
	case command.Unsubscribe, command.PUnsubscribe:
		delete(s.topics, t)
		delete(s.keyTopics, t)
	default:
	}
}

// confirmations is what Redis owes for a command of the SUBSCRIBE family. It confirms channel by
// channel, and the last confirmation is taken for the command's reply.
type confirmations struct {
	verb     command.Verb
	channels [][]byte // none if the command ends all subscriptions of its kind
	shown    bool     // the client has sent the command
}

// take reports whether a confirmation, which leaves so many subscriptions of its kind, is owed, and is the last.
func (c *confirmations) take(verb command.Verb, channel []byte, left int64) (awaited, last bool) {
	switch {
	case verb != c.verb:
		return c.verb == command.Exec, false
	case len(c.channels) == 0:
		return true, left == 0
	case !bytes.Equal(channel, c.channels[0]):
		return false, false
	case len(c.channels) == 1: // it stays, since the command may go to several nodes
		return true, true
	}
	c.channels = c.channels[1:]
	return true, false
}

// Expect announces a command of the SUBSCRIBE family, and whether the client is to see its confirmations.
// The next batch must hold just the commands announced, and go to one node if they are several.
func (s *Set) Expect(verb command.Verb, channels [][]byte, shown bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := confirmations{verb: verb, channels: channels, shown: shown}
	if s.awaited.verb == command.Other {
		s.awaited = next
	} else {
		s.awaitedNext = append(s.awaitedNext, next)
	}
}

// ExpectNothing comes when that batch has run.
func (s *Set) ExpectNothing() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.awaited, s.awaitedNext = confirmations{}, nil
}

// endOfExec is a command that no Redis has.
const endOfExec = "nearcache-end-of-exec"

// ExpectExec readies the connection to a node for the EXEC of a transaction that subscribes. The reply has
// more elements than it declares, so it is passed on in pieces, as pushes. ExpectExec returns a command to
// send with the EXEC, whose refusal marks the end and is taken for the reply.
func (s *Set) ExpectExec(node *backend.Node) (marker []byte, done func()) {
	pipe := s.Pipe(node)
	pipe.Unwrap(true)
	s.Expect(command.Exec, nil, true)
	return resp.Command(endOfExec), func() {
		pipe.Unwrap(false)
		s.ExpectNothing()
	}
}

// Subscribed returns the nodes on which the client has subscriptions of the kind that verb changes:
// to shard channels, or to channels and patterns. For any other verb it returns those with either.
func (s *Set) Subscribed(verb command.Verb) (nodes []*backend.Node) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.conns {
		if c.shardChannels > 0 && (verb.Shards() || !verb.Subscribes()) || c.channels+c.patterns > 0 && !verb.Shards() {
			nodes = append(nodes, c.node)
		}
	}
	return nodes
}

// Subscriptions counts the client's subscriptions of each kind. Any goroutine may call it.
func (s *Set) Subscriptions() (channels, patterns, shardChannels int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.conns {
		channels += int(c.channels)
		patterns += int(c.patterns)
	}
	return channels, patterns, len(s.shardChannels)
}

// WantsShardChannel reports whether the client takes itself for subscribed to a shard channel.
func (s *Set) WantsShardChannel(channel []byte) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, wanted := s.shardChannels[string(channel)]
	return wanted
}

// ForgetSubscriptions follows a RESET, which ends them without a confirmation.
func (s *Set) ForgetSubscriptions() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.shardChannels, s.topics, s.keyTopics = nil, nil, nil
	s.closeFeeds(func(*feed) bool { return true })
	for _, c := range s.conns {
		c.subscriptions = subscriptions{}
	}
}
