// Package dedicated lends a client connections of its own, one per node, for what cannot share a lane:
// open transactions, WATCH, blocking commands, subscriptions, its own tracking and administration.
//
// A client holds a connection only while it has state there. A connection that is lost is never
// replaced, since its state would be gone: the client is closed, as if it had lost Redis itself.
// Commands and replies pair up as on any lane; what Redis sends unasked is passed on in its place among them.
package dedicated

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/client"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// conn is one connection. It belongs to a Set or to the Pool.
type conn struct {
	node   *backend.Node
	pipe   *backend.Dedicated
	holder atomic.Pointer[Set] // nil in the Pool

	// The holder's own, or the Pool's.
	profile   backend.Profile
	idleSince clock.Time
	spoiled   bool // it may have state that nobody follows, so no other client gets it

	// Guarded by the holder's mu.
	subscriptions
	wait     *wait
	replaced bool // another node has taken over from its node, and the client can go on without it
	leaving  bool // it is part of a handover
}

// Set is the connections of one client. Its methods are for the one goroutine that serves the client.
type Set struct {
	pool   *Pool
	client *client.Conn // nil for an in-process client, which gets no pushes
	moved  func(channel []byte)
	kept   backend.Login // see KeepLogin

	ownSetups atomic.Int32 // see BeginSetup

	mu      sync.Mutex // guards the fields below against the lanes' readers; the client's goroutine reads them freely
	conns   []*conn
	mode    Mode
	pushes  pushQueue
	awaited confirmations
	// awaitedNext is for the commands behind the one that Redis is answering.
	awaitedNext []confirmations
	// shardChannels are those that the client has subscribed to, and where.
	shardChannels map[string]*backend.Node
	// topics are its other subscriptions, and keyTopics those of them that may bring keyspace notifications.
	topics, keyTopics map[topic]bool
	feeds             []*feed
	handover          *handover
	transacts         bool // see SetTransacts
	// beforeTunnelBytes is set once replies no longer pair with commands.
	beforeTunnelBytes func()
}

// Mode is the client's state, as far as its connections depend on it.
type Mode struct {
	access.Settings
	// Tracking is the client's CLIENT TRACKING ON commands, to be repeated on a new connection.
	Tracking [][]byte
	// Monitoring means that Redis sends a line for every command that it runs.
	Monitoring bool
	// Hides reports whether such a line is to be left out.
	Hides func(line []byte) bool
	// Sticky means that a command may have left state on a connection that the proxy does not follow.
	Sticky bool
}

// spoils reports whether a connection that was used in this mode is unfit for any other client.
func (m *Mode) spoils() bool { return !m.Admitted || m.Sticky || m.Monitoring || m.Tracking != nil }

// NewSet returns a Set that has no connection yet. moved is told, on any goroutine, of each shard channel
// that Redis has unsubscribed because its slot has left the node.
func NewSet(pool *Pool, c *client.Conn, moved func(channel []byte)) *Set {
	return &Set{pool: pool, client: c, moved: moved}
}

// SetMode follows a change that every connection of the set has seen.
func (s *Set) SetMode(mode Mode) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mode = mode
	s.dropUnwantedLines()
	for _, c := range s.conns {
		c.profile = mode.Profile
		c.spoiled = c.spoiled || mode.spoils()
	}
}

// SetTransacts says whether the client has a watch or an open transaction, which cannot follow a failover.
func (s *Set) SetTransacts(transacts bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.transacts = transacts
	for _, c := range s.conns {
		if transacts && c.replaced {
			c.pipe.Close()
			s.client.HangUp()
		}
	}
}

// portable reports whether a new connection can do all that the client's own do. The caller holds mu.
func (s *Set) portable() bool { return !s.mode.spoils() && !s.transacts }

// Nodes returns the nodes to which the client holds a connection.
func (s *Set) Nodes() (nodes []*backend.Node) {
	for _, c := range s.conns {
		nodes = append(nodes, c.node)
	}
	return nodes
}

// RedisIDs returns the id under which each node knows the client's connection. Any goroutine may call it.
func (s *Set) RedisIDs() map[*backend.Node]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	ids := map[*backend.Node]string{}
	for _, c := range s.conns {
		if id := c.pipe.RedisID(); id != "" {
			ids[c.node] = id
		}
	}
	return ids
}

func (s *Set) find(node *backend.Node) *conn {
	for _, c := range s.conns {
		if c.node == node {
			return c
		}
	}
	return nil
}

// Pipe returns the client's connection to a node, borrowing one if it has none.
func (s *Set) Pipe(node *backend.Node) *backend.Dedicated {
	if c := s.find(node); c != nil {
		c.pipe.AwaitKeepAlive()
		return c.pipe
	}
	c := s.borrow(node)
	if c == nil {
		c = s.open(node)
		if s.LoginKept() && backend.FailureOf(c.pipe.AwaitOpen()) == backend.Refused {
			c = cmp.Or(s.awaitSpare(node), c)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns = append(s.conns, c)
	return c.pipe
}

func (s *Set) borrow(node *backend.Node) *conn {
	if !s.mode.Admitted || s.mode.Tracking != nil {
		return nil
	}
	c := s.pool.take(node, &s.mode.Profile)
	if c == nil || !c.adapt(&s.mode.Profile) {
		return nil
	}
	c.spoiled = s.mode.spoils()
	c.holder.Store(s)
	return c
}

func (s *Set) open(node *backend.Node) *conn {
	c := &conn{node: node, profile: s.mode.Profile, spoiled: s.mode.spoils()}
	c.holder.Store(s)
	profile := c.profile
	profile.Extras = slices.Concat(profile.Extras, s.mode.Tracking)
	c.connect(profile, s.mode.Admitted)
	return c
}

func (c *conn) connect(p backend.Profile, admitted bool) {
	c.pipe = c.node.Dedicate(p, admitted, backend.Holder{TakePush: c.takePush, Notify: c.notify})
}

// adapt gives a spare a profile, or closes it. One that Redis's timeout may be closing is tried first.
func (c *conn) adapt(want *backend.Profile) bool {
	changes := changesTo(&c.profile, want)
	ok := c.pipe.AwaitOpen() == nil
	if len(changes) == 0 {
		c.pipe.KeepAlive(clock.Now())
	} else {
		r := c.pipe.Do(slices.Concat(changes...), len(changes))
		ok = ok && !resp.IsError(r.Reply(0)) && !resp.IsError(r.Reply(len(changes)-1))
	}
	c.pipe.AwaitKeepAlive()
	if !ok || !c.pipe.Open() {
		c.pipe.Close()
		return false
	}
	c.profile = *want
	return true
}

// changesTo returns the commands, two at most, that give a connection another database, protocol and name.
func changesTo(have, want *backend.Profile) (commands [][]byte) {
	if have.DB != want.DB {
		commands = append(commands, want.Select())
	}
	if have.Name != want.Name || have.RESP3 != want.RESP3 {
		protocol := "2"
		if want.RESP3 {
			protocol = "3"
		}
		// Every user may run HELLO, unlike CLIENT SETNAME.
		commands = append(commands, resp.Command("HELLO", protocol, "SETNAME", want.Name))
	}
	return commands
}

// Undo sends a command that ends some state, such as DISCARD, without a word to the client.
// If Redis refuses, the connection is closed, which ends all of its state.
func (s *Set) Undo(node *backend.Node, command []byte) {
	r := s.Pipe(node).Do(command, 1)
	if r.Err != nil || resp.IsError(r.Reply(0)) {
		s.Discard(node)
		s.Invalidate()
	}
}

// Discard closes the connection to a node, if there is one, and leaves the client open.
func (s *Set) Discard(node *backend.Node) {
	if c := s.find(node); c != nil {
		c.spoiled = true
	}
	s.remove(func(c *conn) bool { return c.node == node })
}

// GiveBack returns the connections that the client does not need: those without a subscription, unless
// its mode or hasState says otherwise.
func (s *Set) GiveBack(hasState func(*backend.Node) bool) {
	if !s.mode.spoils() {
		s.remove(func(c *conn) bool { return !c.subscribed() && !hasState(c.node) })
	}
}

// KeepAlive is for a client that is active, and neither in a transaction nor listening. Redis's timeout
// setting must not end it just because its commands are hits, or go to other nodes.
func (s *Set) KeepAlive(now clock.Time) {
	for _, c := range s.conns {
		c.pipe.KeepAlive(now)
	}
}

// Close closes all connections, and takes the client's name off the spares that would go on showing it in Redis.
func (s *Set) Close() {
	s.releaseLogin()
	s.ForgetSubscriptions()
	if s.mode.Name != "" {
		for _, c := range s.pool.takeWhere(func(c *conn) bool { return c.profile.Name == s.mode.Name }) {
			nameless := c.profile
			nameless.Name = ""
			if c.adapt(&nameless) {
				s.pool.put(c)
			}
		}
	}
	for _, node := range s.Nodes() {
		s.Discard(node)
	}
}

func (s *Set) remove(match func(*conn) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns = slices.DeleteFunc(s.conns, func(c *conn) bool {
		if !match(c) {
			return false
		}
		c.holder.Store(nil)
		if c.spoiled || c.replaced {
			c.pipe.Close()
		} else {
			s.pool.put(c)
		}
		return true
	})
}
