package dedicated

import (
	"maps"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// A node tells only its own subscribers of changes to its keys. So a client that may get keyspace
// notifications has a feed on each node other than the one that holds its subscriptions.

// notificationPrefixes begin the channels on which a node reports on its own keys.
var notificationPrefixes = []string{"__keyspace@", "__keyevent@", "__subkey"}

func isNotification(channel string) bool {
	return slices.ContainsFunc(notificationPrefixes, func(prefix string) bool { return strings.HasPrefix(channel, prefix) })
}

func mayMatchNotifications(pattern string) bool {
	wild := strings.IndexAny(pattern, `*?[\`)
	return isNotification(pattern) || wild >= 0 &&
		slices.ContainsFunc(notificationPrefixes, func(prefix string) bool { return strings.HasPrefix(prefix, pattern[:wild]) })
}

// topic is a channel, or a pattern of channels.
type topic struct {
	name    string
	pattern bool
}

func (t topic) concernsKeys() bool {
	return isNotification(t.name) || t.pattern && mayMatchNotifications(t.name)
}

// command returns the command of the SUBSCRIBE family that has this name for a channel.
func (t topic) command(table *command.Table, name string) []byte {
	if t.pattern {
		name = "P" + name
	}
	return resp.Command(table.NameOf(name), t.name)
}

// feed is a connection that the client never sees: it only brings notifications. It speaks RESP2.
type feed struct {
	set    *Set
	node   *backend.Node
	pipe   *backend.Dedicated
	topics map[topic]bool // the client's goroutine's

	// Guarded by the set's mu.
	leaving, closed bool
}

// HearsOfKeys reports whether the client has, or needs, feeds.
func (s *Set) HearsOfKeys() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.keyTopics) > 0 || len(s.feeds) > 0
}

// SyncFeeds has the client get the notifications of these nodes and no others. It returns when they
// have confirmed that, and reports false if some could not.
func (s *Set) SyncFeeds(nodes []*backend.Node, table *command.Table) (complete bool) {
	s.mu.Lock()
	wanted := maps.Clone(s.keyTopics)
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(node *backend.Node) bool {
		c := s.find(node)
		return len(wanted) == 0 || c != nil && c.channels+c.patterns > 0
	})
	s.closeFeeds(func(f *feed) bool { return !slices.Contains(nodes, f.node) })
	s.mu.Unlock()

	complete = true
	for _, node := range nodes { // all are dialled before any is waited for
		switch {
		case slices.ContainsFunc(s.feeds, func(f *feed) bool { return f.node == node }):
		case node.Up():
			s.openFeed(node)
		default:
			complete = false
		}
	}
	for _, f := range slices.Clone(s.feeds) {
		if !f.subscribe(wanted, table) {
			complete = false
			s.mu.Lock()
			s.closeFeeds(func(other *feed) bool { return other == f })
			s.mu.Unlock()
		}
	}
	return complete
}

func (s *Set) openFeed(node *backend.Node) {
	f := &feed{set: s, node: node}
	f.pipe = node.Dedicate(backend.Profile{Login: s.mode.Login}, true, backend.Holder{TakePush: f.takePush, Notify: f.notify})
	s.mu.Lock()
	defer s.mu.Unlock()
	s.feeds = append(s.feeds, f)
}

// closeFeeds needs mu.
func (s *Set) closeFeeds(match func(*feed) bool) {
	s.feeds = slices.DeleteFunc(s.feeds, func(f *feed) bool {
		if match(f) {
			f.closed = true
			f.pipe.Close()
		}
		return f.closed
	})
}

// subscribe changes the feed's topics to these, and reports whether the node has accepted that.
func (f *feed) subscribe(wanted map[topic]bool, table *command.Table) bool {
	var commands [][]byte
	for t := range wanted {
		if !f.topics[t] {
			commands = append(commands, t.command(table, "SUBSCRIBE"))
		}
	}
	for t := range f.topics {
		if !wanted[t] {
			commands = append(commands, t.command(table, "UNSUBSCRIBE"))
		}
	}
	f.topics = wanted
	if len(commands) == 0 {
		return true
	}
	r := f.pipe.Do(slices.Concat(commands...), len(commands))
	for i := range r.Answered() {
		if resp.IsError(r.Reply(i)) {
			return false
		}
	}
	return r.Err == nil
}

func (f *feed) takePush(frame []byte, _ *backend.Request) bool {
	about, channel, ok := parseMessage(frame)
	if !ok {
		return false
	}
	if !isNotification(channel) { // a Cluster gives other messages to every node
		return true
	}
	s := f.set
	s.mu.Lock()
	if !f.closed && s.keyTopics[about] { // nothing may follow the confirmation of an UNSUBSCRIBE
		if s.mode.RESP3 {
			frame = append([]byte{'>'}, frame[1:]...)
		}
		s.deliverMessage(frame, nil, f.node, f.leaving)
	}
	written := !s.pushes.holding
	s.mu.Unlock()
	if written {
		s.client.PacePushes()
	}
	return true
}

// notify closes the client if the feed is lost, since that is how a subscriber learns that it may have missed something.
func (f *feed) notify(event backend.Event) {
	f.set.mu.Lock()
	defer f.set.mu.Unlock()
	if event == backend.ConnectionLost && !f.leaving && !f.closed {
		f.set.client.HangUp()
	}
}

// parseMessage returns the subscription and the channel that a message has come by.
func parseMessage(frame []byte) (about topic, channel string, ok bool) {
	parts := resp.Elements(frame)
	if len(parts) < 3 {
		return about, "", false
	}
	kind := string(resp.Text(parts[0]))
	about = topic{name: string(resp.Text(parts[1])), pattern: kind == "pmessage"}
	return about, string(resp.Text(parts[len(parts)-2])), kind == "message" || kind == "smessage" || about.pattern
}
