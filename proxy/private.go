package proxy

import (
	"bytes"
	"errors"
	"slices"
	"sync"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

var errRedirectTracking = errors.New("CLIENT TRACKING with REDIRECT cannot span several nodes; use RESP3 without it")

// shardState is what a session needs before a Cluster or a ring. There a client's dedicated
// connections are lanes of its own, one per node, so that batches can use them. Its methods accept nil.
type shardState struct {
	lanes  map[*backend.Node]*backend.Lane
	alone  bool // the batch in hand takes them
	always bool // every batch does, so that WAIT finds the writes there
	muted  bool

	tracking    []byte // the client's own CLIENT TRACKING ON, repeated on each lane
	caching     []byte // its CLIENT CACHING, to go before the next command
	transaction *transaction
	watched     *watched
	delayable   map[string]bool // keys of the batch's commands that have several; true if written

	mu      sync.Mutex // guards the fields below
	holding bool       // an invalidation must not overtake the reply that it outdates
	pushes  []byte
}

func newShardState() *shardState {
	return &shardState{lanes: map[*backend.Node]*backend.Lane{}, delayable: map[string]bool{}}
}

func (sh *shardState) private() bool {
	return sh != nil && (sh.alone || sh.always || sh.tracking != nil)
}

func (sh *shardState) muting() bool { return sh != nil && sh.muted }

func (sh *shardState) batchDone() {
	if sh == nil {
		return
	}
	if sh.alone = false; len(sh.delayable) > 0 {
		sh.delayable = map[string]bool{}
	}
}

func (sh *shardState) closeLanes() {
	if sh != nil {
		for _, l := range sh.lanes {
			l.Close()
		}
		clear(sh.lanes)
	}
}

func (sh *shardState) reset() {
	sh.closeLanes()
	sh.tracking, sh.caching, sh.transaction, sh.watched = nil, nil, nil, nil
}

func (s *session) privateLane(node *backend.Node) *backend.Lane {
	sh, c := s.shards, s.client
	if sh.tracking != nil && s.abort == nil { // a blocked client must go on hearing of changes
		sh.mu.Lock()
		sh.holding = true
		sh.mu.Unlock()
	}
	if l := sh.lanes[node]; l != nil && l.Open() {
		return l
	}
	p := s.Profile
	var onPush func([]byte)
	var onLoss func()
	if sh.tracking != nil {
		p.Extras = append(slices.Clone(p.Extras), sh.tracking)
		onLoss = func() { c.interrupt(hungUp) } // its own cache can no longer be trusted
		onPush = func(frame []byte) {
			sh.mu.Lock()
			defer sh.mu.Unlock()
			switch {
			case !p.RESP3: // it has no way to be told
			case sh.holding:
				sh.pushes = append(sh.pushes, frame...)
			default:
				if c.write(frame); c.outbox.overflowing() {
					c.cut() // a lane waits for nobody
				}
			}
		}
	}
	sh.lanes[node] = node.PrivateLane(p, onPush, onLoss)
	return sh.lanes[node]
}

// releasePushes is called when the replies so far have been written.
func (sh *shardState) releasePushes(c *client) {
	if sh == nil || sh.tracking == nil {
		return
	}
	sh.mu.Lock()
	defer sh.mu.Unlock()
	c.write(sh.pushes)
	sh.holding, sh.pushes = false, nil
}

// alone runs one op as a batch of its own, on the client's own lane.
func (s *session) alone(o *op, effect command.Effect, keys [][]byte) {
	s.flush()
	s.effects.begin(s.srv.cache, effect, keys)
	s.shards.takeCaching(o)
	s.stageOp(o)
	s.flushAlone(o.spec.Blocks)
}

func (s *session) flushAlone(blocks bool) {
	sh := s.shards
	if blocks && s.client != nil {
		if !sh.muted {
			s.send()
		}
		// Should the client leave, Redis must hear of it before it hands out the next element.
		left := make(chan struct{})
		s.abort = left
		defer s.client.watch(func() { close(left) })()
	}
	sh.alone = true
	s.flush()
	s.abort = nil
}

// track repeats the client's own CLIENT TRACKING on a lane to every node.
func (s *session) track(c *call) {
	if slices.ContainsFunc(c.args, func(arg []byte) bool { return resp.Is(arg, "redirect") }) {
		s.reply(backend.Reply(errRedirectTracking))
		return
	}
	s.flush()
	reply, err := s.checkOnAnyNode(backend.Profile{Login: s.Login, RESP3: s.RESP3}, c.raw)
	if err != nil {
		s.refuse(c, err)
		return
	}
	if s.reply(reply); resp.IsError(reply) {
		return
	}
	sh := s.shards
	on := resp.Is(c.args[2], "on")
	if on && bytes.Equal(sh.tracking, c.raw) {
		return
	}
	if on && sh.tracking != nil {
		s.end(nil) // new lanes would forget what the old ones track, and the client must not rely on it
		return
	}
	s.send()
	sh.closeLanes()
	if sh.tracking = nil; on {
		sh.tracking = bytes.Clone(c.raw)
		for _, node := range s.nodes.Nodes { // with BCAST every node reports, asked or not
			if node.Up() {
				s.privateLane(node)
			}
		}
	}
}

// caching keeps CLIENT CACHING for the next command, whose node is not known yet.
func (s *session) caching(c *call) {
	wanted := "optin"
	if resp.Is(c.args[2], "no") {
		wanted = "optout"
	} else if !resp.Is(c.args[2], "yes") {
		wanted = ""
	}
	if wanted == "" || !bytes.Contains(bytes.ToLower(s.shards.tracking), resp.AppendBulk(nil, wanted)) {
		s.push(op{call: *c}) // for Redis to refuse
		return
	}
	if !s.forbidden(c, &s.identity.cachingUntil) {
		s.shards.caching = bytes.Clone(c.raw)
		s.reply(replyOK)
	}
}

// forgoCaching lets o follow ASKING, which Redis forgets at CLIENT CACHING, and the other way round.
// What o reads may then go untracked, so after its reply the client is told to keep nothing.
func (s *session) forgoCaching(o *op) {
	if o.prefix, o.hidden = nil, o.hidden-1; s.RESP3 {
		s.shards.mu.Lock()
		defer s.shards.mu.Unlock()
		s.shards.pushes = append(s.shards.pushes, backend.InvalidateAll...)
	}
}

func (sh *shardState) takeCaching(o *op) {
	if sh.caching != nil {
		o.prefix, o.hidden, sh.caching = append(sh.caching, o.prefix...), o.hidden+1, nil
	}
}
