package session

import (
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/writes"
)

var errOtherNode = errors.New("this connection streams from one node, and the command's keys are on another")

// tunnel is a dedicated connection whose replies no longer pair with commands: after SYNC, in the Lua
// debugger, or after a transaction that both subscribes and changes a setting. Bytes pass both ways unread, for good.
type tunnel struct {
	node   *backend.Node
	pipe   *backend.Dedicated
	effect atomic.Uint32 // the widest of any command sent; what comes from Redis may be the reply to it
}

func (s *session) openTunnel(node *backend.Node, effect command.Effect) {
	s.flush()
	s.send()
	t, keeper := &tunnel{node: node}, s.host.Writes
	t.widen(effect)
	s.sticky, s.tunnel, s.tx = true, t, nil
	s.shareMode()
	t.pipe = s.Dedicated.Tunnel(node, func() {
		var pending writes.Pending
		pending.Ran(command.Effect(t.effect.Load()), node)
		keeper.Settle(&pending)
	})
}

func (t *tunnel) widen(effect command.Effect) {
	if effect != command.NoEffect {
		t.effect.Store(max(t.effect.Load(), uint32(effect), uint32(command.AnyKeys)))
	}
}

func (s *session) pipe(c *command.Call) {
	t := s.tunnel
	s.keys = c.Spec.Keys(s.keys[:0], c.Args)
	if slices.ContainsFunc(s.keys, func(key []byte) bool { return s.batch.Nodes.Owner(key) != t.node }) {
		s.end(backend.Reply(errOtherNode))
		return
	}
	t.widen(c.Spec.Effect)
	s.Tally.Forwarded++
	if sent := t.pipe.Do(c.Raw, 1); sent.Err != nil {
		s.end(nil)
	}
}

// closeTunnel tells Redis that the client has left, and gives it time for its last words.
func (s *session) closeTunnel() {
	if s.tunnel == nil {
		return
	}
	s.tunnel.pipe.CloseWrite()
	select {
	case <-s.tunnel.pipe.Closed():
	case <-time.After(s.host.Timeout):
	}
}
