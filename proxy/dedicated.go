package proxy

import (
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
)

// This file decides when a session's commands take its dedicated connection, and when they may leave it.

// toRelay sends a command over the client's dedicated connection, opening one if need be.
func (s *session) toRelay(c *call) { s.toRelayAt(s.nodes.Home(), c) }

func (s *session) toRelayAt(node *backend.Node, c *call) {
	if s.client == nil {
		s.check(c)
		return
	}
	if s.flush(); len(s.out) > 0 {
		s.send()
	}
	if !c.spec.Known {
		s.srv.commands.outdated.Store(true)
	}
	s.tally.Forwarded++
	for !s.ending {
		if s.relay == nil {
			conn, err := node.Dedicate(s.Profile, s.admitted)
			if s.readClock(); err != nil {
				s.relaying = false
				s.refuse(c, err)
				return
			}
			s.relay = s.newRelay(conn)
		}
		s.relaying = true
		if s.relay.mayStream && (c.spec.Verb == command.Wait || c.spec.Verb == command.Reply) {
			s.relay.await(0) // what we send for these depends on whether a reply can still be taken out
		}
		if c.spec.Verb == command.Wait && s.wrote && s.relay.multi == nil {
			s.wrote = !s.relay.add(&call{raw: s.table.Nudge(), spec: &answered}, true)
		}
		if s.relay.add(c, false) {
			if c.spec.Verb == command.Quit {
				s.end(nil)
			}
			return
		}
		// A Setting came this way only for the relay's sake, and may be the login that replaces a lapsed one.
		if s.dropRelay(); c.spec.Class == command.Setting && !s.ending {
			s.check(c)
			return
		}
	}
}

func (s *session) newRelay(conn *backend.Dedicated) *relay {
	r := &relay{srv: s.srv, client: s.client, conn: conn, ended: make(chan struct{}), active: clock.Now()}
	r.changed.L, r.standing = &r.mu, s.standing
	go r.run()
	return r
}

// dropRelay lets go of a relay that has ended. Losing it is, to the client, losing Redis.
func (s *session) dropRelay() {
	<-s.relay.ended
	if s.relay.phase == relayLost {
		s.end(nil)
	}
	s.relay.conn.Close()
	s.relay, s.relaying, s.pinned = nil, false, false
}

// staysOnRelay deals with a command if the relay is not yet free of replies and state.
func (s *session) staysOnRelay(c *call) bool {
	if c.spec.Verb == command.HTTP || c.spec.Verb.Subscribes() && s.shards != nil && s.identity != nil {
		return false
	}
	// What the proxy answers itself, or takes to another node, or what follows a login, must wait its turn.
	aside := c.spec.Class == command.Local && c.spec.Verb != command.Quit || s.nodes.Sharded() || !s.admitted
	if aside {
		s.relay.await(0)
	}
	st, idle := s.syncRelay()
	switch {
	case s.ending:
		return true
	case !s.relaying:
		return false
	case !idle || !aside || st.exclusive() || st.muted() && !s.nodes.Sharded():
		s.toRelay(c)
		return true
	}
	return false
}

// syncRelay takes over the relay's state, if it owes nothing.
func (s *session) syncRelay() (st connState, idle bool) {
	r := s.relay
	r.mu.Lock()
	st, idle, open := r.connState, r.idle(), r.phase == relayOpen
	r.mu.Unlock()
	if idle {
		s.adopt(st.standing)
		s.pinned, s.relaying = st.pinned, !st.plain()
		if !st.inMulti {
			r.multi = nil
		}
		s.readClock()
	}
	if !open {
		s.dropRelay()
	}
	return st, idle
}
