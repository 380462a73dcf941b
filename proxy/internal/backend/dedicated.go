package backend

import (
	"maps"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Event is news for the holder of a dedicated connection.
type Event int

// The events.
const (
	ConnectionLost Event = iota // it has closed, and not by Close
	KeysMoved                   // its node has lost keys to another, which does not know who had read them
	NodeJoined                  // another node has joined the topology
	NodeReplaced                // another node has taken over from its node, as the primary or for pub/sub
	NodeLeft                    // its node has left the topology, and waits a while for the holder to let go
)

// Holder is how a dedicated connection reaches the one client that it serves.
type Holder struct {
	// TakePush is shown every frame, with the request that is being answered, if any. It reports
	// false for a frame that is that request's next reply. It may wait for the client.
	TakePush func(frame []byte, r *Request) bool
	// Notify may be called from any goroutine, and must not wait.
	Notify func(Event)
}

// Dedicated is a pipe for one client at a time. It fills nothing, and gets no heartbeat.
type Dedicated struct {
	*Pipe
	node     *Node
	holder   Holder
	profile  Profile
	admitted bool
	redisID  atomic.Int64
	finished atomic.Bool // CloseWrite has been called
}

// Dedicate opens a dedicated connection, which the caller must Close. If the client has been admitted,
// the connection fails unless it is logged in too.
func (n *Node) Dedicate(p Profile, admitted bool, holder Holder) *Dedicated {
	d := &Dedicated{node: n, holder: holder, profile: p, admitted: admitted}
	d.Pipe = newPipe(pipeOptions{addr: n.Addr, timeout: n.opts.Timeout, long: true}, d)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dedicated[d] = struct{}{}
	n.start(d.Pipe)
	return d
}

func (d *Dedicated) connect() (*Conn, error) {
	var h handshake
	h.adopt(d.profile)
	need, protocol := optional, "2" // something must be asked to learn that Redis has taken the connection
	if d.admitted {
		need = loggedIn
	}
	if d.profile.RESP3 {
		protocol = "3"
	}
	hello := h.add(resp.Command("HELLO", protocol), need)
	conn, err := d.node.connect(&h)
	if err == nil {
		d.redisID.Store(resp.Int(resp.Field(h.replies[hello], "id")))
	}
	return conn, err
}

func (d *Dedicated) beforeWrite(flush []*Request) []*Request { return flush }

func (d *Dedicated) take(frame []byte, r *Request) bool {
	// The holder may pass the frame on at once, and a message can tell of any write.
	d.node.opts.Cache.Expose(nil)
	if d.holder.TakePush(frame, r) {
		return true
	}
	if frame[0] == '-' {
		d.node.noteError(frame, d.Pipe, d.profile.Login)
	}
	return false
}

func (d *Dedicated) answered(r *Request, _ clock.Time) {
	d.node.countExtra(r)
	r.handBack()
}

func (d *Dedicated) ended(e ending) {
	n := d.node
	lost := e.conn != nil && e.was != pipeClosed
	if d.finished.Load() {
		e.was = pipeRetiring // Redis has done as it was told
	}
	n.pipeEnded(e)
	if lost {
		d.holder.Notify(ConnectionLost)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.dedicated, d)
}

// CloseWrite tells Redis, after the commands so far, that nothing more will come. Redis then closes the connection.
func (d *Dedicated) CloseWrite() {
	d.finished.Store(true)
	d.Pipe.CloseWrite()
}

// Retire closes the connection after the last reply. To the holder it is then lost.
func (d *Dedicated) Retire() { d.retire() }

// RedisID returns the id under which Redis knows the connection, or "" if that is not known.
func (d *Dedicated) RedisID() string {
	if id := d.redisID.Load(); id != 0 {
		return strconv.FormatInt(id, 10)
	}
	return ""
}

// Waits reports whether Redis owes the connection a reply.
func (d *Dedicated) Waits() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.inFlight.first != nil
}

// Tunnel ends the pairing of replies with commands, which must all have been answered. From now on
// the holder is given Redis's bytes as they come, and a request is done when it has been written.
func (d *Dedicated) Tunnel() { d.framing.Store(int32(plainBytes)) }

// Unwrap makes the next array that comes a frame of its header alone, and each of its elements another.
func (d *Dedicated) Unwrap(on bool) {
	from, to := unwrapArray, wholeFrames
	if on {
		from, to = to, from
	}
	d.framing.CompareAndSwap(int32(from), int32(to))
}

// openDedicated returns the dedicated connections that take requests.
func (n *Node) openDedicated() []*Dedicated {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return slices.DeleteFunc(slices.Collect(maps.Keys(n.dedicated)), func(d *Dedicated) bool { return !d.Open() })
}

// DedicatedIDs returns the RedisID of each dedicated connection.
func (n *Node) DedicatedIDs() map[string]bool {
	ids := map[string]bool{}
	for _, d := range n.openDedicated() {
		ids[d.RedisID()] = true
	}
	return ids
}

// Notify tells the holders of the node's dedicated connections.
func (n *Node) Notify(event Event) {
	for _, d := range n.openDedicated() {
		d.holder.Notify(event)
	}
}
