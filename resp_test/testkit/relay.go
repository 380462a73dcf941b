package testkit

import (
	"bytes"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

// Direction is one of the two ways through a Relay.
type Direction int

// The directions.
const (
	ToRedis Direction = iota
	FromRedis
)

// Selector picks connections by all that they have sent towards Redis so far, held bytes included.
type Selector func(sent string) bool

// All selects every connection.
func All(string) bool { return true }

// Sent selects the connections that have sent these arguments in a row, in the same letter case.
func Sent(args ...string) Selector {
	needle := encodeRun(args)
	return func(sent string) bool { return strings.Contains(sent, needle) }
}

// Link selects the proxy's invalidation links.
func Link(sent string) bool { return Sent("nearcache-link")(sent) }

// Lanes selects the proxy's lanes.
func Lanes(sent string) bool { return strings.Contains(sent, "\r\nnearcache-lane") }

// OrderedLanes selects the lanes that carry the writes to hot keys.
func OrderedLanes(sent string) bool {
	return Sent("nearcache-lane-ordered")(sent[:min(len(sent), 1024)])
}

func encodeRun(args []string) string {
	_, run, _ := strings.Cut(Encode(args...), "\r\n")
	return run
}

// Relay passes TCP connections on to a Redis, and can delay or cut them.
// It remembers all traffic towards Redis, so it is not for gigabytes.
type Relay struct {
	Addr string

	t        testing.TB
	target   string
	listener net.Listener
	running  sync.WaitGroup
	moves    atomic.Int64 // grows whenever a chunk is read or written, unless it belongs to a witness
	split    atomic.Pointer[[]byte]

	mu       sync.Mutex // guards what follows, and the mutable fields of every relayed and Gate
	changed  *sync.Cond // a gate has opened or a connection has been cut
	conns    []*relayed // closed ones too
	gates    []*Gate
	refusing bool
}

type relayed struct {
	client, redis net.Conn
	sent          strings.Builder
	closed        bool
}

// StartRelay starts a relay to the Redis at target.
func StartRelay(t testing.TB, target string) *Relay {
	t.Helper()
	skipIfGiven(t)
	listener, err := net.Listen("tcp", Loopback(0))
	require.NoError(t, err)
	r := &Relay{Addr: listener.Addr().String(), t: t, target: target, listener: listener}
	r.changed = sync.NewCond(&r.mu)
	r.running.Go(r.accept)
	t.Cleanup(func() {
		_ = listener.Close()
		r.Refuse(true)
		r.Cut(All)
		r.running.Wait()
	})
	return r
}

func (r *Relay) accept() {
	for {
		client, err := r.listener.Accept()
		if err != nil {
			return
		}
		redis, err := net.DialTimeout("tcp", r.target, Patience)
		c := &relayed{client: client, redis: redis}
		r.mu.Lock()
		r.conns = append(r.conns, c)
		if err != nil || r.refusing {
			r.closeLocked(c)
		} else {
			r.running.Go(func() { r.pump(c, ToRedis, client, redis) })
			r.running.Go(func() { r.pump(c, FromRedis, redis, client) })
		}
		r.mu.Unlock()
	}
}

// pump copies one direction. The end of the stream waits at a gate as bytes do, so a closed gate
// also hides that the other side has gone.
func (r *Relay) pump(c *relayed, direction Direction, from, to net.Conn) {
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		chunk := buf[:n]
		if at := r.splitPoint(chunk); at > 0 {
			r.pass(c, direction, chunk[:at])
			_, _ = to.Write(chunk[:at])
			chunk = chunk[at:]
		}
		isWitness := r.pass(c, direction, chunk)
		if err != nil {
			break
		}
		// If this fails, the opposite pump finds the same connection closed and ends both.
		_, _ = to.Write(r.announce(chunk))
		if !isWitness {
			r.moves.Add(1)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closeLocked(c)
}

// SplitBefore makes the relay pass on what comes before a command apart from the rest, so that a gate can stand between them.
func (r *Relay) SplitBefore(command ...string) { r.split.Store(new([]byte(Encode(command...)))) }

func (r *Relay) splitPoint(chunk []byte) int {
	if command := r.split.Load(); command != nil {
		return bytes.Index(chunk, *command)
	}
	return 0
}

// pass records a chunk and returns once no gate holds it.
func (r *Relay) pass(c *relayed, direction Direction, chunk []byte) (isWitness bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if direction == ToRedis {
		c.sent.Write(chunk)
	}
	if c.sent.String() == witness {
		return true
	}
	r.moves.Add(1)
	for !c.closed {
		i := slices.IndexFunc(r.gates, func(g *Gate) bool {
			return g.direction == direction && g.selects(c.sent.String())
		})
		if i < 0 {
			return false
		}
		gate := r.gates[i]
		gate.caught = true
		steps := gate.steps
		for !c.closed && slices.Contains(r.gates, gate) {
			r.changed.Wait()
			if gate.steps != steps {
				return false
			}
		}
	}
	return false
}

func (r *Relay) closeLocked(c *relayed) {
	c.closed = true
	_ = c.client.Close()
	if c.redis != nil {
		_ = c.redis.Close()
	}
	r.changed.Broadcast()
}

// Cut closes the selected connections on both sides, drops what gates held of them, and counts them.
func (r *Relay) Cut(selects Selector) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	selected := r.openLocked(selects)
	for _, c := range selected {
		r.closeLocked(c)
	}
	return len(selected)
}

// Refuse says whether new connections are closed as soon as they are accepted.
func (r *Relay) Refuse(refusing bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.refusing = refusing
}

// Open counts the selected connections that are open now.
func (r *Relay) Open(selects Selector) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.openLocked(selects))
}

func (r *Relay) openLocked(selects Selector) []*relayed {
	return slices.DeleteFunc(slices.Clone(r.conns), func(c *relayed) bool {
		return c.closed || !selects(c.sent.String())
	})
}

// Accepted counts all connections so far, refused ones too.
func (r *Relay) Accepted() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.conns)
}

// Count returns how often the selected connections, open or closed, have sent these arguments
// in a row, in the same letter case. What a gate holds counts as sent.
func (r *Relay) Count(selects Selector, args ...string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	count := 0
	for _, c := range r.conns {
		if sent := c.sent.String(); selects(sent) {
			count += strings.Count(sent, encodeRun(args))
		}
	}
	return count
}

// Gate holds back one direction of some connections.
type Gate struct {
	relay     *Relay
	direction Direction
	selects   Selector
	caught    bool
	steps     int
}

// Hold closes a gate. It applies to a connection, present or future, from the moment that it is
// selected: Hold(FromRedis, Sent("GET", "k")) lets that GET reach Redis and keeps its reply back.
func (r *Relay) Hold(direction Direction, selects Selector) *Gate {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := &Gate{relay: r, direction: direction, selects: selects}
	r.gates = append(r.gates, g)
	return g
}

// WaitCaught waits until the gate has stopped something, which may be a heartbeat.
func (g *Gate) WaitCaught() {
	g.relay.t.Helper()
	Eventually(g.relay.t, "something reaches the gate", func() bool {
		g.relay.mu.Lock()
		defer g.relay.mu.Unlock()
		return g.caught
	})
}

// Step lets through the one read of each connection that waits at the gate, and holds what follows.
func (g *Gate) Step() {
	g.relay.mu.Lock()
	defer g.relay.mu.Unlock()
	g.steps++
	g.caught = false
	g.relay.changed.Broadcast()
}

// Release opens the gate for good, and lets what it held go on in order.
func (g *Gate) Release() {
	r := g.relay
	r.mu.Lock()
	defer r.mu.Unlock()
	r.gates = slices.DeleteFunc(r.gates, func(other *Gate) bool { return other == g })
	r.changed.Broadcast()
}
